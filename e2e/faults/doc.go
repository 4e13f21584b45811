// Package faults tests the built binary on its bad days: with what is behind
// it failing, under floods, past its limits, and on data that an earlier
// release stored. docs/internals/guarantees.md has the promises, and the results
// of the long runs.
//
// In the tests of a fleet, three processes serve readers and writers, with real
// Redis and S3, an HTTP origin or none, and a stand-in for Cloudflare. Each of
// those is refused, frozen, slow and reset in mid-reply. Redis is also flushed,
// restarted empty, full, read-only and cut off from one node; each tier is
// corrupted; state_dir is full and read-only; a node restarts with everything
// down, is killed in a write, and is reloaded 100 times. No known team may get an
// error or a wrong body, and no node may go backwards. After each fault the nodes,
// the disks, S3 and the CDN must have every acknowledged write. At the end no
// goroutine or descriptor may have leaked. A connection that a reload drops before
// any handler sees it is counted, and asked again.
//
// By default each fault is made once, and a flood has 20,000 tokens. Only a run
// with -length uses the default timeouts, and fails if the nodes take over 5 s to
// agree; -only <regexp> picks faults. The long runs are:
//
//	go test ./e2e/faults -v -timeout 1h -run Fleet -length 3m -seed 2
//	go test ./e2e/faults -v -timeout 1h -run FloodIsRationed -tokens 1000000
//	go test ./e2e/faults -run '^$' -bench 'Flood|TenTimes' -benchtime 9x
//	go test ./e2e/faults -run '^$' -bench FrozenRedis -benchtime 1000x
//
// The tests read /proc and run util-linux's prlimit and setpriv, so they are
// built only on Linux.
package faults
