// Package rules holds every decision of the cache, as pure functions. It knows
// nothing of I/O, clocks or locks: times are arguments, in microseconds.
//
// The promises rest on these:
//
//	the source is shielded       [Policy.Assess], [Serve], [Fetch], [Policy.TrustsValidator]
//	known good beats nothing     [Weigh], [Conclude]
//	never backwards              [Compare], [Store], [Announce], [Restore], [Trust]
//	a revocation is final        [Serve], [Conclude], [Archive], [RollsBack]
//	an operator can stop it      [Keep], [HoldOnPublish]
//	a purge is never lost        [Differ], [PurgeOnWrite], [PurgeOnAdopt]
//
// Here and in package hypercache, these words have one meaning each:
//
//	collection   a kind of document, once it is registered
//	record       what a tier stores for a key
//	entry        a record as a node holds it, with its decoded value
//	packed       a document as its ready reply, compressed, with whatever was
//	             kept out of that; memory holds only this form
//	revision     orders a key's records: Redis's clock, or one more than the
//	             highest seen
//	standing     published, and not yet to be overruled by the source
//	hold         a pin or a revert, which keeps one document from following the
//	             source; a freeze does so for a whole kind
//	local        written while Redis was out of reach, so in no order with the
//	             fleet's records
//	foreign      fetched from another source than this node's
//	doubted      kept through a 404 that is not confirmed
//	cross-check  the fetch of another key, which shows whether the source works
//	final        not to be undone by the rollback of a cache version
//	due          to be checked on the next read
//	stale        answered with only seconds of life in the CDN
//	operation    one piece of work on one key, with what it found in the tiers
//	lease        the right to write a key: a lock on this node, and one in Redis
//	adopt        take a tier's record if it is ahead
//	install      make an entry this node's
//	restore      give a record back to a tier that lost it
//	home         where a publish must be before it is acknowledged: S3, else
//	             Redis, else the disk
//	owed work    a task in the queue that must be done; a note is its record on disk
//	probe        a try of an ability: writing to a tier, or listening to it or the
//	             source; a node on which one keeps failing is impaired
//	gap          a time in which messages or notices may have been lost
//	scan         the pass over all known keys that follows a gap
package rules

import "github.com/configshield/configshield/internal/envelope"

// A Record is what a node or a tier knows of one key.
type Record = envelope.Record

// A Copy is the kind of record that this node holds.
type Copy uint8

const (
	// NoCopy says nothing of what other nodes, or the CDN, hold.
	NoCopy Copy = iota
	// Missing is a "not found" from a node that knew of no document.
	Missing
	// Cleared is an operator's tombstone.
	Cleared
	// Removed is the source's.
	Removed
	// Expired is a document past its TTL.
	Expired
	// Fetched is the source's document.
	Fetched
	// Published is an operator's.
	Published
)

// IsDocument reports whether c has a body that may be served.
func (c Copy) IsDocument() bool { return c == Fetched || c == Published }

func (c Copy) isTombstone() bool { return c == Cleared || c == Removed }

// A Holding is what a shared tier has, beside this node's copy.
type Holding uint8

const (
	// NoTier is one that is not configured.
	NoTier Holding = iota
	// Unasked also stands for a tier that would not say.
	Unasked
	// Failed could not be asked.
	Failed
	// NewerRelease is a value that this release must neither read nor replace.
	NewerRelease
	// Empty has nothing usable.
	Empty
	// Behind has an earlier record.
	Behind
	// Same has the same revision.
	Same
	// Ahead has a record that replaces this node's.
	Ahead
	// Conflicting has another record, and only the source can say which is right.
	Conflicting
	// Foreign has a later record from another source, which says nothing of this one.
	Foreign
)

// Lacks reports whether the tier would take this node's copy.
func (h Holding) Lacks() bool { return h == Empty || h == Behind }

// Unwritable reports whether a write has to go on without the tier.
func (h Holding) Unwritable() bool { return h == Failed || h == NewerRelease }

func (h Holding) differs() bool { return h.Lacks() || h == Conflicting || h == Foreign }

// A Trigger is why a key is fetched or written.
type Trigger uint8

const (
	// Read has a reader waiting.
	Read Trigger = iota
	// Revalidation is in the background, and gives way to any other.
	Revalidation
	// CatchUp checks a copy after changes may have been missed.
	CatchUp
	// CrossCheck only wants to know what the source says.
	CrossCheck
	// Warm restarts a TTL.
	Warm
	// Repair also writes every tier again.
	Repair

	// Notice is the source's word that the document has changed.
	Notice
	// Refresh is an operator's.
	Refresh
	// Retry is either of them again, after it failed.
	Retry
	// Publish is an operator's own document, or a clear.
	Publish
)

// Announced reports whether somebody has said that the document changed.
func (t Trigger) Announced() bool { return t >= Notice }

// Rank says who gives way: a higher one takes a key's lease from a lower one,
// whose result is thrown away.
func (t Trigger) Rank() int {
	switch {
	case t == Publish:
		return 2
	case t.Announced():
		return 1
	}
	return 0
}

// SameContent reports whether a reader could not tell a from b.
func SameContent(a, b *Record) bool {
	if a.State == envelope.Document || b.State == envelope.Document {
		return a.State == b.State && a.Hash == b.Hash
	}
	return true
}
