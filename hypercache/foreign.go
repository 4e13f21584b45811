package hypercache

import (
	"time"

	"github.com/configshield/configshield/internal/envelope"
)

// A record is foreign if it was fetched from another source than this store's. That happens
// after the source has been changed, and when two deployments share their tiers by mistake.
// The store cannot tell which, so one rule serves both:
//
//   - A node that has its own source's answer keeps that, whatever the tiers have.
//   - A node that has only a foreign record asks its own source before it answers, and serves
//     the record only if that fails.
//
// What an operator has published belongs to no source, and is never foreign.
//
// While the other deployment is known to be running, the store is stricter. It refuses to
// publish, since both would serve that. It believes its own source's weak 404 over a foreign
// document, and lets nobody in with a foreign credential.

// otherSourceRemembered is how long [Status.OtherSource] stays set.
const otherSourceRemembered = 10 * time.Minute

func (s *Store) isOwnSource(id uint64) bool { return id == s.sourceID || id == s.formerSourceID }

// isForeign takes a nil record too.
func (c *Collection) isForeign(r *envelope.Record) bool {
	return r != nil && c.HasSource() && !r.Published && !c.store.isOwnSource(r.Source)
}

// yieldsTo reports whether r is a foreign record and e a copy of this store's own, which
// stands whatever their revisions. Both may be nil.
func (c *Collection) yieldsTo(r *envelope.Record, e *entry) bool {
	return c.isForeign(r) && c.usable(e) && !c.isForeign(&e.Record)
}

// noteOtherSource remembers a foreign record that is younger than this store. An older one
// may be all that is left of a source that has been replaced.
func (c *Collection) noteOtherSource(r *envelope.Record) {
	if s := c.store; c.isForeign(r) && r.Checked > max(s.clock.At(0), s.otherSourceSeen.Load()) {
		s.otherSourceSeen.Store(r.Checked)
	}
}

func (s *Store) seesOtherSource() bool {
	seen := s.otherSourceSeen.Load()
	return seen != 0 && s.clock.Now()-seen < otherSourceRemembered.Microseconds()
}

// sourceIsFailing reports whether the last call to the source has failed.
func (s *Store) sourceIsFailing() bool {
	_, err := s.source.Failing()
	return err != nil
}

// clash returns the error of [Options.CheckSources].
func (s *Store) clash() error {
	if s.opts.CheckSources == nil {
		return nil
	}
	return s.opts.CheckSources()
}

// isRivals reports whether r is foreign while its source is known to be running beside this one.
func (c *Collection) isRivals(r *envelope.Record) bool {
	return c.isForeign(r) && c.store.clash() != nil
}
