// Package simulation runs three nodes of the cache through random histories of
// changes and faults under testing/synctest, and checks the promises of
// docs/internals/guarantees.md after each step. It uses only the cache's exported API.
//
// The nodes run with and without Redis, S3 and a source, behind a CDN that fills
// from any of them. The tiers and the outbox are stand-ins, since no real server
// can follow the simulated clock; the tiers pass the test suite of the real ones.
// A history is 10 to 80 steps: reads, slow fetches, publishes, clears, refreshes,
// deletions, revocations, bumps, rollbacks, reverts, pins, freezes, eviction from
// each tier, flushes, lost messages and replies, cut links, restarts and kills.
//
//   - After each step, no node serves anything from before an acknowledged write
//     that it has made, served or been told of. No revoked key or deleted team has
//     come back, or outlives revalidate while the source works.
//   - While a pin, revert or freeze is in force, every node serves the held
//     document once all are in the fleet. Teams are never held.
//   - Once the faults have ended, with Redis, the CDN has nothing from before the
//     last announced change, even before any read.
//   - After some reads, the nodes and the CDN agree with the truth, and no work is
//     owed. Without a source, warm is run where only disks have the document.
//
// The exceptions are those listed under promises 4 and 5. A run has 200 histories
// by default, and a failure prints its seed and its shortest history.
//
//	go test ./internal/testing/simulation -timeout 0 -histories 10000
//	go test ./internal/testing/simulation -seed 1234 -histories 1
//
// A seed fixes the steps, but not the order of goroutines within one instant.
package simulation
