// Package simulation runs three nodes of the cache through random histories of
// changes and faults under testing/synctest, and checks the promises of
// docs/internals/guarantees.md after each step. It uses only the cache's exported API.
//
//	go test ./internal/testing/simulation -timeout 0 -histories 10000
//	go test ./internal/testing/simulation -seed 1234 -histories 1
//
// A seed fixes the steps, but not the order of goroutines within one instant.
package simulation
