package rules

import (
	"time"

	"github.com/configshield/configshield/internal/envelope"
)

// onTime is how long after a write a node may go on serving the earlier copy.
// The writer's second purge comes well after that.
const onTime = time.Second

// A Purging is why the CDN is purged, or why not.
type Purging uint8

// The reasons not to purge come first.
const (
	NoPurgeSameContent Purging = iota
	// NoPurgeFirstLoad keeps a cold start from purging every key. A node that
	// served an earlier copy purges when it adopts this one.
	NoPurgeFirstLoad
	// NoPurgeOfAbsence is for a 404, which the CDN keeps only for seconds.
	NoPurgeOfAbsence
	NoPurgeWriterDid
	PurgeChanged
	// PurgeUnknown is for the CDN that remembers what every tier has forgotten.
	PurgeUnknown
	PurgeWriterDidNot
	PurgeServedLate
)

// Needed reports whether a purge is recorded.
func (p Purging) Needed() bool { return p >= PurgeChanged }

// PurgeOnWrite decides for the node that makes a new revision.
func PurgeOnWrite(t Trigger, d Difference) Purging {
	switch {
	case d == Changed, d == MadePrivate:
		return PurgeChanged
	case d == Unknown && t.Announced():
		return PurgeUnknown
	case d == Unknown:
		return NoPurgeFirstLoad
	}
	return NoPurgeSameContent
}

// PurgeOnAdopt decides for a node that now replaces held by another node's record.
// Each node answers for what it may have given the CDN, unless it knows that the
// writer's purge covers that.
func PurgeOnAdopt(found, held *Record, now int64) Purging {
	switch {
	case held == nil, held.State != envelope.Document:
		return NoPurgeOfAbsence
	case SameContent(found, held) && !becomesPrivate(held, found):
		return NoPurgeSameContent
	case !found.Purged:
		return PurgeWriterDidNot
	case now-found.Written > onTime.Microseconds():
		return PurgeServedLate
	}
	return NoPurgeWriterDid
}
