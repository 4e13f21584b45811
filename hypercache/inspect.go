package hypercache

import (
	"context"
	"errors"
	"time"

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
	// Published copies come from Set or Clear; Standing ones are not yet, or
	// never, to be overruled by a revalidation.
	Published, Standing bool
	// Doubted copies have outlived a weak 404.
	Doubted bool
}

// Inspect returns what each tier holds under key, and changes nothing.
func (c *Collection) Inspect(ctx context.Context, key string) ([]Copy, error) {
	if !c.validKey(key) {
		return nil, ErrInvalidKey
	}
	s := c.store
	copies := []Copy{{Tier: "memory", State: "absent"}}
	if e := s.memory.peek(docID{c, key}); e != nil {
		copies[0] = c.describe("memory", &e.Record)
	}
	for _, t := range s.tiers() {
		if t == s.dedicated && !c.dedicated {
			continue
		}
		var record envelope.Record
		value, err := t.get(ctx, c.path(LivePrefix, key))
		if err == nil {
			record, err = c.open(value)
		}
		switch {
		case err == nil:
			copies = append(copies, c.describe(t.name, &record))
		case errors.Is(err, ErrAbsent):
			copies = append(copies, Copy{Tier: t.name, State: "absent"})
		default:
			copies = append(copies, Copy{Tier: t.name, State: "error", Err: err})
		}
	}
	return copies, nil
}

func (c *Collection) describe(tier string, r *envelope.Record) Copy {
	now := c.store.clock.now()
	cp := Copy{
		Tier: tier, State: r.State.String(), ETag: etagOf(r), Size: len(r.Body), Revision: r.Revision, Version: r.Version,
		Age:          time.Duration(max(0, now-r.Checked)) * time.Microsecond,
		SinceWritten: time.Duration(max(0, now-r.Written)) * time.Microsecond,
		Published:    r.Published, Standing: now < c.standsUntil(r), Doubted: r.Doubted != 0,
	}
	if expiry := c.expiry(r); expiry <= now {
		cp.State = "expired"
	} else if expiry != never {
		cp.TimeLeft = time.Duration(expiry-now) * time.Microsecond
	}
	return cp
}

// SourceETag asks the source for a document and returns the ETag that it would
// be stored under, or the source's error. It changes nothing.
func (c *Collection) SourceETag(ctx context.Context, key string) (string, error) {
	if !c.validKey(key) {
		return "", ErrInvalidKey
	}
	if c.source == nil {
		return "", ErrNoSource
	}
	record, err := c.fetch(ctx, key, nil, job{})
	if err != nil {
		return "", err
	}
	return etagOf(&record), nil
}

// Evict drops the documents in scope from this node's memory, and returns how
// many there were. One whose only copy is in memory stays.
func (s *Store) Evict(scope Change) (evicted int) {
	for id, e := range s.memory.all() {
		if id.c.internal || scope.Document != "" && scope.Document != id.c.name || scope.Key != "" && scope.Key != id.key {
			continue
		}
		if e.Published && len(s.tiers()) == 0 {
			continue
		}
		s.memory.remove(id)
		evicted++
	}
	return evicted
}

// Status is a store's state, as known without I/O.
type Status struct {
	Dependencies []Dependency
	// Doubting means that the source answers "not found" for known documents
	// and has found none since. They are still served.
	Doubting bool
	// Rejected lists up to 100 documents that were bad when this node last
	// fetched them, oldest first.
	Rejected []Rejection
	// Unfinished counts the keys whose refresh, copy or purge waits for
	// something to come back.
	Unfinished int
	// Documents and Misses count the entries in memory.
	Documents, Misses        int
	MemoryBytes, MemoryLimit int64
}

// A Dependency is the state of the source or of a tier.
type Dependency struct {
	// Name is flags_redis, redis, s3, disk or source.
	Name string
	// Breaker is closed, half-open or open.
	Breaker string
	// Err is the last call's failure, and Since when the failures began.
	Err   error
	Since time.Time
}

// Status returns the store's state.
func (s *Store) Status() Status {
	status := Status{
		Dependencies: s.Dependencies(),
		Doubting:     s.doubting.Load(),
		Rejected:     s.rejected.list(),
		Unfinished:   s.notes.count(),
		Documents:    s.memory.documents.Load().EstimatedSize(),
		Misses:       s.memory.misses.EstimatedSize(),
		MemoryBytes:  int64(s.memory.documents.Load().WeightedSize() + s.memory.misses.WeightedSize()),
		MemoryLimit:  s.opts.Memory,
	}
	if e := s.memory.peek(docID{s.versionDoc.Collection, versionsKey}); e.isDocument() {
		status.Documents--
	} else if e != nil {
		status.Misses--
	}
	return status
}

// Dependencies returns that part of [Store.Status], for much less.
func (s *Store) Dependencies() []Dependency {
	all := make([]Dependency, 0, 5)
	for _, t := range s.tiers() {
		all = append(all, t.status())
	}
	if s.opts.Source != nil {
		all = append(all, s.source.status())
	}
	return all
}

func (g *guard) status() Dependency {
	d := Dependency{Name: g.name, Breaker: g.breaker.State().String()}
	if f := g.failure.Load(); f != nil {
		d.Err, d.Since = f.err, f.since
	}
	return d
}
