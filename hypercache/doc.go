// Package hypercache keeps documents close to their readers, and keeps
// answering when everything behind it is down.
//
// A [Store] owns the tiers: memory, then Redis, S3 and the disk, in front of a
// [Source]. [Register] adds a [Kind] of document to it and returns a typed
// [Cache]. The package knows nothing of HTTP, of Caddy or of what a document
// says.
//
// Callers may rely on these:
//
//   - A hit in memory does no I/O, takes no lock and allocates nothing.
//   - One fetch of a document runs at a time, across all stores that share a
//     Redis, and lookups of keys that do not exist are rationed.
//   - An error never replaces a document; only [ErrNotFound] does.
//   - Once a write has returned, no load that began before it can undo it.
//   - The [Purger] hears of a change before it is made.
//
// Inside, a read begins in read.go, and every write ends in write.go. Each works
// through an operation on one key, asks package rules what to do, and leaves what
// fails to the queue whose tasks are in repairs.go.
package hypercache
