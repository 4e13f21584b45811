package hypercache

import (
	"errors"
	"time"

	"github.com/configshield/configshield/hypercache/internal/rules"
	"github.com/configshield/configshield/internal/envelope"
)

// retryRevalidation is the longest that reads leave a revalidation alone once it
// has been started or has failed.
const retryRevalidation = 3 * time.Second

// retryAfter returns how long to leave a revalidation alone that failed with err.
func retryAfter(err error) time.Duration {
	switch {
	case errors.Is(err, errBusy):
		return retryRevalidation / 10
	case errors.Is(err, ErrInvalidDocument):
		return 4 * retryRevalidation
	}
	return retryRevalidation
}

func (c *Collection) policyFor(key string, r *envelope.Record) rules.Policy {
	p := c.policy
	p.Immutable = c.kind.Immutable != nil && c.kind.Immutable(key, r.Validator)
	return p
}

func (c *Collection) classify(e *entry) rules.Copy {
	return c.policy.Classify(e.record(), c.store.clock.Now())
}

// usable reports whether a read may be answered with e.
func (c *Collection) usable(e *entry) bool {
	if c.policy.GrantsAccess && c.isRivals(e.record()) {
		return false
	}
	return c.policy.Usable(c.classify(e))
}

// assess returns the freshness of e, given what Redis was found to hold.
func (c *Collection) assess(key string, e *entry, redis rules.Holding) rules.Freshness {
	if e == nil {
		return rules.Unusable
	}
	s := c.store
	facts := rules.Circumstances{Now: s.clock.Now(), Version: s.versions.current().freshness(c.Name(), key, e.Version), Redis: redis, Foreign: c.isForeign(&e.Record)}
	if gap := time.Duration(s.sourceGap.Load()); gap > 0 || e.origin == rules.EarlierRun || !s.isOwnSource(e.Source) {
		facts.VerifiedSince = s.clock.At(gap)
	}
	return c.policyFor(key, &e.Record).Assess(key, &e.Record, facts)
}

func (op *operation) freshness(e *entry) rules.Freshness {
	return op.assess(op.id.key, e, op.redis.beside(e))
}

// schedule sets when a read must next look at e, and from when it is stale.
func (c *Collection) schedule(key string, e *entry) {
	s := c.store
	e.epoch.Store(s.epoch.Load())
	due, stale := c.policyFor(key, &e.Record).Deadlines(key, &e.Record)
	if c.assess(key, e, rules.Unasked).Stale() {
		due, stale = 0, 0
	}
	// Even what the source is not asked about is compared with the shared tiers.
	due = min(due, c.policy.Expiry(&e.Record), s.clock.Now()+c.policy.Revalidate.Microseconds())
	e.staleAt.Store(int64(s.clock.UptimeAt(stale)))
	e.due.Store(int64(s.clock.UptimeAt(due)))
}

// postpone lets reads answer with e for a while, though it is due.
func (c *Collection) postpone(e *entry, wait time.Duration) {
	if clock := c.store.clock; c.usable(e) {
		e.due.Store(int64(min(clock.Uptime()+min(wait, c.policy.Revalidate), clock.UptimeAt(c.policy.Expiry(&e.Record)))))
	}
}
