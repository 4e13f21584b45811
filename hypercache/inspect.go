package hypercache

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/configshield/configshield/hypercache/internal/rules"
	"github.com/configshield/configshield/internal/envelope"
)

// A Copy is what one tier holds under a key.
type Copy struct {
	// Tier is memory, flags_redis, redis, s3 or disk.
	Tier string
	// State is document, missing, removed, cleared or expired; absent if the
	// tier holds nothing; or error, with Err saying why.
	State string
	Err   error

	ETag     string
	Size     int
	Revision uint64
	Version  uint64
	// Age is the time since the source last confirmed this copy; SinceWritten,
	// since its revision was made.
	Age, SinceWritten time.Duration
	// TimeLeft is zero for a copy that never expires.
	TimeLeft time.Duration
	// Published copies come from Set or Clear; Standing ones, as immutable ones
	// are too, are not yet or never to be overruled by a revalidation.
	Published, Standing bool
	// Doubted copies have outlived a weak 404.
	Doubted bool
	// HeldBy is set while the source cannot replace the copy, which is then Standing.
	HeldBy      HoldReason
	PinnedUntil time.Time
}

// Inspect returns what each tier holds under key, and changes nothing.
func (c *Collection) Inspect(ctx context.Context, key string) ([]Copy, error) {
	if !c.kind.ValidKey(key) {
		return nil, ErrInvalidKey
	}
	s := c.store
	copies := []Copy{{Tier: "memory", State: "absent"}}
	if e := s.memory.Peek(docID{c, key}); e != nil {
		copies[0] = c.describe("memory", key, &e.Record)
	}
	for _, t := range configured(c.dedicated, s.redis, s.s3, s.disk) {
		var record envelope.Record
		value, err := t.get(ctx, c.path(LivePrefix, key))
		if err == nil {
			record, err = c.fromStored(value)
		}
		switch {
		case err == nil:
			copies = append(copies, c.describe(t.Name, key, &record))
		case errors.Is(err, ErrAbsent):
			copies = append(copies, Copy{Tier: t.Name, State: "absent"})
		default:
			copies = append(copies, Copy{Tier: t.Name, State: "error", Err: err})
		}
	}
	return copies, nil
}

func (c *Collection) describe(tier, key string, r *envelope.Record) Copy {
	whole, err := c.withBody(r)
	if err != nil {
		return Copy{Tier: tier, State: "error", Err: fmt.Errorf("%w: %w", envelope.ErrCorrupt, err)}
	}
	now := c.store.clock.Now()
	cp := Copy{
		Tier: tier, State: r.State.String(), ETag: etagOf(r), Size: len(whole.Body), Revision: r.Revision, Version: r.Version,
		Age:          time.Duration(max(0, now-r.Checked)) * time.Microsecond,
		SinceWritten: time.Duration(max(0, now-r.Written)) * time.Microsecond,
		Published:    r.Published && !c.kind.Internal, Standing: c.policy.Stands(r, now) || c.policyFor(key, r).IsFixed(r), Doubted: r.Doubted != 0,
	}
	if r.State == envelope.Document && c.HasSource() && c.holdable() {
		cp.HeldBy = holdReasons[rules.Keep(rules.HoldOf(r, now), c.store.holds.current().freezes(c.Name(), c.store.now()), rules.Repeats)]
		cp.Standing = cp.Standing || cp.HeldBy != ""
	}
	cp.PinnedUntil = pinnedUntil(r, now)
	if expiry := c.policy.Expiry(r); expiry <= now {
		cp.State = "expired"
	} else if expiry != rules.Never {
		cp.TimeLeft = time.Duration(expiry-now) * time.Microsecond
	}
	return cp
}

// SourceETag asks the source for a document and returns the ETag that it would
// be stored under, or the source's error. It changes nothing.
func (c *Collection) SourceETag(ctx context.Context, key string) (string, error) {
	if !c.kind.ValidKey(key) {
		return "", ErrInvalidKey
	}
	if !c.HasSource() {
		return "", ErrNoSource
	}
	record, err := c.fetch(ctx, key, nil, request{trigger: rules.CrossCheck})
	if err != nil {
		return "", err
	}
	return etagOf(&record), nil
}

// FindPrivate returns the key of some document in memory that its source has marked as
// private. It looks at all of memory.
func (c *Collection) FindPrivate() (key string, found bool) {
	for id, e := range c.store.memory.Documents() {
		if id.c == c && e.Private {
			return id.key, true
		}
	}
	return "", false
}

// Evict drops the documents in scope from this node's memory, and returns how
// many there were. One whose only copy is in memory stays.
func (s *Store) Evict(scope Change) (evicted int) {
	for id, e := range s.memory.All() {
		if id.c.internal() || scope.Document != "" && scope.Document != id.c.Name() || scope.Key != "" && scope.Key != id.key {
			continue
		}
		if e.Published && s.diskIsHome() && s.disk == nil {
			continue
		}
		s.memory.Remove(id)
		evicted++
	}
	return evicted
}
