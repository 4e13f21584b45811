package hypercache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/configshield/configshield/internal/envelope"
)

// How many never-seen keys one node may note in Redis as missing. The rest
// are remembered in memory only, so that a flood cannot fill Redis.
const (
	sharedMissBurst    = 10_000
	sharedMissesPerDay = 40_000
)

// write is the one path of every change, however it was noticed: the intent to
// purge, the shared tiers with the message to other nodes, this node, and then
// the purge.
//
// A publish has no other home, so it fails unless every step works. What came
// from the source can be fetched again, so a step that fails is noted and made
// good later, and this node goes ahead.
func (p *pass) write(ctx context.Context, h *hold, j job, prior, next *entry) (Outcome, error) {
	if !p.slot.pin(h.turn) {
		return Outcome{}, ErrSuperseded
	}
	ctx = context.WithoutCancel(ctx)
	strict := j.rank == rankWrite
	p.stamp(h, prior, next)
	out := Outcome{ETag: next.etag(), Changed: p.changes(j, prior, next)}
	// A 404 is no reason to share the disk's copy.
	unvouched := next.Doubted != 0 && prior.unconfirmed && !p.diskIsHome() && sameContent(&prior.Record, &next.Record)
	if unvouched || !out.Changed && p.onlyConfirms(h, j, prior, next) {
		return Outcome{ETag: out.ETag}, p.confirm(ctx, h, j, prior, next)
	}
	// The CDN may remember a document that every tier has forgotten.
	spreads := out.Changed || prior == nil && j.announces()

	owed := note{Change: Change{p.name, p.id.key}}
	if p.purged() && spreads {
		done, err := p.store.opts.Purger.Record(ctx, p.subject(p.id.key))
		switch {
		case err == nil:
			defer done()
		case strict:
			return Outcome{}, fmt.Errorf("recording the purge: %w", err)
		default:
			p.store.note(note{Change: owed.Change, Purge: true})
		}
	}

	var item Item
	shared := next.State != envelope.Missing || p.sharesMiss()
	if !h.alone() {
		var write Write
		if shared {
			item = p.item(&next.Record)
			write.Item = item
			if spreads || j.rewrite {
				write.Message = p.message()
			}
		}
		p.archive(ctx, j, prior, next)
		if strict {
			if err := p.writeHome(ctx, next, item); err != nil {
				return Outcome{}, err
			}
		}
		if err := p.conclude(ctx, h, write); strict && err != nil || errors.Is(err, ErrSuperseded) {
			return Outcome{}, err
		} else if err != nil {
			h.ticket = 0
			p.stamp(h, prior, next)
		}
	}
	if h.alone() && !p.redis.newer && (out.Changed || j.announces()) && !j.replay {
		// The purge is owed again: other nodes still serve the old document.
		owed.Refresh, owed.Purge, owed.Believe, owed.Overrules = true, spreads && p.purged(), j.believe, min(j.overrules, next.Revision)
		p.store.note(owed)
	}

	if _, err := p.keep(ctx, next, true); err != nil {
		return Outcome{}, err
	}
	if !h.alone() && shared && next.State != envelope.Missing {
		p.writeCopies(ctx, j, item, !strict, out.Changed)
	}
	if out.Changed {
		p.store.recent.add(p.id)
		p.emit(Event{Op: OpChange, Key: p.id.key, Cause: j.cause, ETag: out.ETag})
	}
	return out, nil
}

// sharesMiss reports whether Redis is to be told of a key that was never seen.
// It is not while S3 is failing, since that would hide S3's copy.
func (p *pass) sharesMiss() bool {
	return !p.localMisses && p.store.redis != nil && (p.s3.err == nil || errors.Is(p.s3.err, ErrDenied)) && p.store.sharedMisses.Allow()
}

// purged reports whether changes to this kind are purged.
func (c *Collection) purged() bool { return c.store.opts.Purger != nil && !c.private }

// stamp dates next and orders it after everything that the pass has seen.
// Revisions come from Redis's clock, but never rely on it to move forward.
func (p *pass) stamp(h *hold, prior, next *entry) {
	next.Schema, next.Source = p.schema(), p.store.sourceID
	next.Revision = max(h.ticket, p.floor+1, prior.revision()+1)
	next.Checked, next.Written = h.began, h.began
	// A node that cannot see Redis does not know that a team is unknown.
	next.Local = h.alone() && next.State != envelope.Missing
	versions := p.store.versions.Load()
	next.Version = versions.of(p.name, p.id.key)
	if prior != nil && !versions.undid(prior.Version) {
		// This node may not have heard of the latest bump yet.
		next.Version = max(next.Version, prior.Version)
	}
}

// changes reports whether some reader, of this node, another or the CDN, may
// hold something other than next.
func (p *pass) changes(j job, prior, next *entry) bool {
	if p.rival != nil && !sameContent(p.rival, &next.Record) {
		return true
	}
	if prior == nil || prior.State == envelope.Cleared {
		return j.announces() && next.isDocument()
	}
	return !sameContent(&prior.Record, &next.Record)
}

// onlyConfirms reports whether next says nothing but that prior still holds,
// as far as can be written down.
func (p *pass) onlyConfirms(h *hold, j job, prior, next *entry) bool {
	switch {
	case prior == nil || prior.State != next.State || j.rank == rankWrite:
		return false
	case h.alone():
		return true
	case next.State == envelope.Missing && p.redis.revision != prior.Revision:
		return false
	}
	return !j.rewrite && !prior.Local && !p.redis.lacks(prior) && (!p.s3.lacks(prior) || next.State == envelope.Missing) &&
		prior.Published == next.Published && prior.Doubted == next.Doubted && prior.Validator == next.Validator &&
		prior.Source == next.Source && prior.Version == next.Version &&
		next.Written-prior.Written < p.timing.TTL.Microseconds()/renewals
}

// confirm restarts prior's clocks without a new revision.
func (p *pass) confirm(ctx context.Context, h *hold, j job, prior, next *entry) error {
	var write Write
	if !h.alone() && p.redis.revision == prior.Revision {
		write = Write{Checked: time.UnixMicro(next.Checked)}
		write.TTL, write.Renewable = p.ttl(&next.Record), p.renewable(&next.Record)
	}
	if err := p.conclude(ctx, h, write); errors.Is(err, ErrSuperseded) {
		return err
	}
	if h.alone() && j.announces() && !j.replay {
		p.store.note(note{Change: Change{p.name, p.id.key}, Refresh: true, Believe: j.believe, Overrules: min(j.overrules, prior.Revision)})
	}
	next.Revision, next.Written, next.Local = prior.Revision, prior.Written, prior.Local
	next.unconfirmed = prior.unconfirmed && next.Doubted != 0
	if _, err := p.keep(ctx, next, true); err != nil {
		return err
	}
	if p.store.redis == nil && p.store.memory.peek(p.id) == nil {
		// Nothing else would remember, and each read would ask again.
		_ = p.save(ctx, next, false)
	}
	return nil
}

func (c *Collection) renewable(r *envelope.Record) bool {
	return r.State == envelope.Document && c.Renewable()
}

// writeHome makes a publish durable before anybody can see it.
func (p *pass) writeHome(ctx context.Context, next *entry, item Item) error {
	if p.store.s3 == nil {
		if p.diskIsHome() {
			return p.save(ctx, next, true)
		}
		return nil
	}
	err := p.store.s3.put(ctx, p.live, item)
	if errors.Is(err, ErrSuperseded) {
		p.look(ctx, p.store.s3, &p.s3) // so that the next attempt outranks it
	}
	return err
}

// writeCopies writes to the tiers that follow Redis. A reader does not wait
// for that; an operator or a job does.
func (p *pass) writeCopies(ctx context.Context, j job, item Item, toS3, changed bool) {
	s := p.store
	var tiers []*tier
	if p.dedicated {
		tiers = append(tiers, s.dedicated)
	}
	if toS3 && s.s3 != nil {
		tiers = append(tiers, s.s3)
	}
	if len(tiers) == 0 {
		return
	}
	write := func() {
		if putAll(ctx, tiers, p.live, item) != nil {
			s.note(note{Change: Change{p.name, p.id.key}, Copy: true, minor: !changed})
		}
	}
	if j.cause == CauseLoad {
		select {
		case s.writesBehind <- struct{}{}:
			done := s.track()
			go func() {
				defer done()
				write()
				<-s.writesBehind
			}()
			return
		default:
		}
	}
	write()
}

// putAll tries every tier and returns the first failure. A tier that has
// something later is none.
func putAll(ctx context.Context, tiers []*tier, key string, item Item) (failed error) {
	for _, t := range tiers {
		if t == nil {
			continue
		}
		if err := t.put(ctx, key, item); !errors.Is(err, ErrSuperseded) {
			failed = cmp.Or(failed, err)
		}
	}
	return failed
}

// spread gives the fleet's latest entry to each shared tier that lacks it.
func (p *pass) spread(ctx context.Context) error {
	s := p.store
	p.look(ctx, s.redis, &p.redis)
	p.look(ctx, s.s3, &p.s3)
	p.fillRedis(ctx)
	e := p.held()
	if err := cmp.Or(p.redis.err, p.s3.err); err != nil && !errors.Is(err, ErrDenied) {
		return err
	}
	if !p.answers(e) || e.Local || e.State == envelope.Missing {
		return nil
	}
	tiers := []*tier{s.disk}
	if !e.unconfirmed {
		tiers = append(tiers, s.s3)
		if p.dedicated {
			tiers = append(tiers, s.dedicated)
		}
	}
	return putAll(ctx, tiers, p.live, p.item(&e.Record))
}
