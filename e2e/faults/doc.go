// Package faults tests the built binary on its bad days: with what is behind
// it failing, under floods, past its limits, and on data that an earlier
// release stored. docs/internals/guarantees.md has the commands for the long runs.
//
// The tests read /proc and run util-linux's prlimit and setpriv, so they are
// built only on Linux.
package faults
