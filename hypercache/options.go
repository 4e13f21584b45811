package hypercache

import (
	"cmp"
	"errors"
	"log/slog"
	"time"
)

// Defaults for the zero fields of [Options].
const (
	DefaultMemory        = 256 << 20
	DefaultMaxDocument   = 16 << 20
	DefaultRevalidate    = time.Minute
	DefaultUnknownRate   = 100
	DefaultRefillRate    = 200
	DefaultSourceTimeout = 5 * time.Second
	DefaultRedisTimeout  = 250 * time.Millisecond
	DefaultS3Timeout     = 2 * time.Second
)

// Options configure a [Store]. Every field is optional.
type Options struct {
	// Source is where documents come from. Without one they are only
	// published, and never expire.
	Source Source
	// SourceID names the source. A document that was fetched under another ID is served
	// only while this source cannot answer.
	SourceID string
	// FormerSourceID is another ID of the same source, which stored documents may carry.
	FormerSourceID string
	// CheckSources, if set, returns an error while a store with another source is known to
	// share the tiers. Whatever an operator writes then fails with it. It must do no I/O.
	CheckSources func() error

	// Redis is shared by the fleet and orders its writes.
	Redis Coordinator
	// DedicatedRedis is read before Redis for kinds that are [Kind.Dedicated].
	DedicatedRedis Coordinator
	// S3 is shared by the fleet and outlives Redis's data.
	S3 Tier
	// Disk has the last copy of whatever this node has served. After a restart,
	// only [Collection.Repair] gives its documents to shared tiers that have none.
	Disk Tier

	// The deadline of each call to the source and to each shared tier.
	SourceTimeout, RedisTimeout, DedicatedRedisTimeout, S3Timeout time.Duration

	// Memory bounds the bytes that all kinds together keep in memory.
	Memory int64
	// MaxDocument bounds the bytes of one document.
	MaxDocument int64
	// Validate may refuse a body of any kind, from the source or a publisher. It is
	// given what [Kind.Normalize] returned. Stored documents are not checked again.
	Validate func(document string, body []byte) error
	// Revalidate is the default for [Timing.Revalidate].
	Revalidate time.Duration
	// UnknownRate is how many lookups a second may go past Redis and find
	// nothing. A lookup that finds a document costs nothing.
	UnknownRate int
	// Listed reports whether the source is thought to have a key. Such keys
	// have a budget apart, so that made-up ones cannot starve them.
	Listed func(document, key string) bool
	// RefillRate is how many documents a second this node fetches again after
	// a version bump, or to catch up after an outage.
	RefillRate int

	// History returns how many replaced copies to keep for each key of a kind. If
	// it is nil, none are.
	History func(document string) int
	// Node names this node in histories.
	Node string

	// Purger is told of each change before it is made.
	Purger Purger
	// Observer is told of each event, on the goroutine where it happens, hits
	// included. It must be quick and safe for concurrent use.
	Observer func(Event)
	// Logger defaults to [slog.Default].
	Logger *slog.Logger
}

func (o Options) withDefaults() (Options, error) {
	if min(o.SourceTimeout, o.RedisTimeout, o.DedicatedRedisTimeout, o.S3Timeout, o.Revalidate) < 0 ||
		min(o.Memory, o.MaxDocument) < 0 || min(o.UnknownRate, o.RefillRate) < 0 {
		return o, errors.New("durations, sizes and rates cannot be negative")
	}
	o.SourceTimeout = cmp.Or(o.SourceTimeout, DefaultSourceTimeout)
	o.RedisTimeout = cmp.Or(o.RedisTimeout, DefaultRedisTimeout)
	o.DedicatedRedisTimeout = cmp.Or(o.DedicatedRedisTimeout, o.RedisTimeout)
	o.S3Timeout = cmp.Or(o.S3Timeout, DefaultS3Timeout)
	o.Memory = cmp.Or(o.Memory, DefaultMemory)
	o.MaxDocument = cmp.Or(o.MaxDocument, DefaultMaxDocument)
	o.Revalidate = cmp.Or(o.Revalidate, DefaultRevalidate)
	o.UnknownRate = cmp.Or(o.UnknownRate, DefaultUnknownRate)
	o.RefillRate = cmp.Or(o.RefillRate, DefaultRefillRate)
	o.Logger = cmp.Or(o.Logger, slog.Default())
	return o, nil
}
