package hypercache

import (
	"hash/fnv"
	"math"
	"strings"
	"time"

	"github.com/configshield/configshield/internal/envelope"
)

const (
	// publishGrace is how long a publish stands before a revalidation may
	// overrule it with what the source says.
	publishGrace = 5 * time.Minute
	// maxRetry is the longest wait before a failed revalidation is tried again.
	maxRetry = 3 * time.Second
	// maxSkew is how far in the future a record's date is still believed.
	maxSkew = time.Minute
	// renewals is how often in a TTL an unchanged document is written through
	// again. In between, only Redis and memory learn that it was confirmed.
	renewals = 16

	never = math.MaxInt64
)

// ttl returns how long r is kept after it was checked, or zero for ever.
// A tombstone lasts as long as any copy that it has to keep out.
func (c *Collection) ttl(r *envelope.Record) time.Duration {
	switch {
	case r.Published && c.source == nil:
		return 0
	case r.State == envelope.Missing:
		return c.timing.MissTTL
	default:
		return c.timing.TTL
	}
}

func (c *Collection) expiry(r *envelope.Record) int64 {
	if ttl := c.ttl(r); ttl > 0 {
		return r.Checked + ttl.Microseconds()
	}
	return never
}

// answers reports whether a read may be answered with e.
func (c *Collection) answers(e *entry) bool {
	return e != nil && (e.State != envelope.Cleared || c.source == nil) && c.store.clock.now() < c.expiry(&e.Record)
}

// standsUntil returns until when r is not to be compared with the source.
func (c *Collection) standsUntil(r *envelope.Record) int64 {
	switch {
	case c.source == nil:
		return never
	case r.Published && r.State == envelope.Document:
		return r.Written + publishGrace.Microseconds()
	default:
		return 0
	}
}

// fetchDue returns the fleet time at which the source should be asked again.
func (c *Collection) fetchDue(key string, e *entry) int64 {
	s := c.store
	if until := c.standsUntil(&e.Record); until != 0 {
		return until
	}
	// Another node's source may differ for as long as a roll-out takes, so a
	// foreign fingerprint only counts against what is older than this store.
	if (e.unconfirmed || e.Source != s.sourceID) && e.Checked < s.clock.at(0) {
		return 0
	}
	if missed := time.Duration(s.missedAt.Load()); missed > 0 && e.Checked < s.clock.at(missed) {
		return 0
	}
	if e.Checked > s.clock.now()+maxSkew.Microseconds() || s.versions.Load().outdates(c.name, key, e.Version) {
		return 0
	}
	return e.Checked + c.timing.Revalidate.Microseconds() - c.jitter(key, &e.Record)
}

// jitter returns how much early to revalidate, in microseconds: up to a tenth
// of the period the first time, to spread documents that were loaded together,
// and little after that, since they stay spread. Every node draws the same.
func (c *Collection) jitter(key string, r *envelope.Record) int64 {
	span := c.timing.Revalidate.Microseconds() / 200
	if r.Checked == r.Written {
		span *= 20
	}
	h := fnv.New64a()
	_, _ = h.Write([]byte(key))
	return int64((h.Sum64() ^ uint64(r.Checked)*0x9e3779b97f4a7c15) % uint64(span+1))
}

// plan sets when a read must next look at e, and from when it is stale.
func (c *Collection) plan(key string, e *entry) {
	s := c.store
	e.epoch.Store(s.epoch.Load())
	due := c.fetchDue(key, e)
	// What is due for a cause other than its age is stale at once, so that a CDN
	// which was just purged does not keep it for long.
	var staleAt int64
	if due != 0 {
		staleAt = max(due, e.Checked+c.timing.Revalidate.Microseconds())
	}
	e.staleAt.Store(int64(s.clock.uptimeAt(staleAt)))
	due = min(due, c.expiry(&e.Record), s.clock.now()+c.timing.Revalidate.Microseconds())
	if !c.answers(e) {
		due = 0
	}
	e.due.Store(int64(s.clock.uptimeAt(due)))
}

// postpone spares the source further attempts at e for a while.
func (c *Collection) postpone(e *entry, wait time.Duration) {
	clock := c.store.clock
	if c.answers(e) {
		e.due.Store(int64(min(clock.uptime()+min(wait, c.timing.Revalidate), clock.uptimeAt(c.expiry(&e.Record)))))
	}
}

// stillServes deals with an entry that a read found due, and reports whether
// it is still the answer. A document is, while it is revalidated in the
// background. An absence is not: browsers ask once, so a new team's first
// visitor had better wait for the truth than get an old 404.
func (c *Collection) stillServes(key string, e *entry, now time.Duration) bool {
	if e.epoch.Load() != c.store.epoch.Load() {
		wasDue := now >= time.Duration(e.due.Load())
		c.plan(key, e)
		if !wasDue && now < time.Duration(e.due.Load()) {
			return true
		}
	}
	if !e.isDocument() || !c.answers(e) {
		return false
	}
	c.postpone(e, maxRetry)
	c.store.revalidations.push(docID{c, strings.Clone(key)})
	return true
}
