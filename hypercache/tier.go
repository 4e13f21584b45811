package hypercache

import (
	"context"
	"iter"
	"time"

	"github.com/configshield/configshield/internal/envelope"
)

// A Tier keeps opaque values outside of memory. Keys are slash-separated
// paths, which the tier puts under a prefix of its own.
type Tier interface {
	// Get returns the value under key, or [ErrAbsent]. It may return one that
	// has outlived its TTL.
	Get(ctx context.Context, key string) ([]byte, error)
	// Put stores an item if the key is free or [Supersedes] allows it, as one
	// atomic step. Otherwise it returns [ErrSuperseded].
	Put(ctx context.Context, key string, item Item) error
	// Delete removes a key. One that is absent is no error.
	Delete(ctx context.Context, key string) error
	// Keys yields the keys that begin with prefix, in any order and possibly
	// more than once. An error ends the sequence.
	Keys(ctx context.Context, prefix string) iter.Seq2[string, error]
}

// An Item is a value on its way into a tier.
type Item struct {
	Value []byte
	// TTL is how long the value is needed. Zero is for ever: it may be the
	// only copy, and must not be evicted.
	TTL time.Duration
	// Durable values must survive a power cut once Put returns.
	Durable bool
	// Renewable values are worth fetching again before they expire.
	Renewable bool
}

// Supersedes reports whether a tier may replace the value stored with next.
func Supersedes(next, stored []byte) bool { return envelope.Supersedes(next, stored) }

// A Coordinator is the tier that orders the writes of a fleet and carries its
// messages. Package redistier has the implementation.
type Coordinator interface {
	Tier

	// GetMany reads keys in one round trip; an absent value is nil. With a
	// positive limit it returns only that many leading bytes of each.
	GetMany(ctx context.Context, keys []string, limit int) ([][]byte, error)
	// Acquire tries once to take the key's lease. It succeeds if the lease is
	// free, overdue, or held at a lower rank.
	Acquire(ctx context.Context, key string, lease Lease) (Grant, error)
	// Commit applies a write and frees its lease as one atomic step. It
	// returns [ErrSuperseded] if the lease was lost or a later value is stored.
	Commit(ctx context.Context, key string, write Write) error
	// Pulse returns the coordinator's clock, and a string that changes
	// whenever it may have lost data or messages.
	Pulse(ctx context.Context) (now time.Time, incarnation string, err error)
	// Subscribe passes each committed message to hear until ctx is done. It
	// calls gap each time that it starts to listen, since messages sent before
	// then are lost.
	Subscribe(ctx context.Context, hear func(message string), gap func())
}

// A Lease is the right to write one key.
type Lease struct {
	Token string
	Rank  int
	// Term is how long others of the same rank wait for the holder.
	Term time.Duration
	// Bulk calls, which no reader waits for, may wait to share a round trip.
	Bulk bool
}

// A Grant is the answer to [Coordinator.Acquire].
type Grant struct {
	Granted bool
	// Now is the coordinator's clock.
	Now time.Time
	// Head is the start of the stored value, or nil.
	Head []byte
}

// A Write ends a lease. With a Value it stores that; with only Checked it
// marks the stored value as confirmed then and restarts its TTL; with neither
// it changes nothing.
type Write struct {
	Item
	// Token is that of the lease. If empty, the write needs none.
	Token   string
	Checked time.Time
	// Message, if any, goes to every subscriber once the value is stored.
	Message string
	// Bulk is as for a [Lease].
	Bulk bool
}
