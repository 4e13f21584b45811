package hypercache

import (
	"context"
	"errors"
	"time"

	"github.com/configshield/configshield/internal/envelope"
)

const (
	// saveRetry is the pause before the disk is offered what it lacks.
	saveRetry = time.Second
	// saveFailures ends such a round. It is more than one, so that a document
	// that the disk will never take does not keep the others out.
	saveFailures = 16
)

// keep makes e the key's entry on this node, on disk and then in memory, if it
// supersedes the one held. It is the only way in, so a node never goes
// backwards. An entry that this pass made under its turn is the latest by
// construction, and displaces a local one.
func (p *pass) keep(ctx context.Context, e *entry, made bool) (kept bool, err error) {
	sl := p.slot
	sl.mu.Lock()
	held := sl.latest
	if kept = e.supersedes(held) || made && (held.Local || held.Revision == e.Revision); kept {
		e.borrow(held)
		if held != nil && held.Revision == e.Revision && held.saved.Load() {
			e.saved.Store(true)
		}
		err = p.settle(ctx, e, held, made)
	}
	sl.mu.Unlock()
	if !kept || err != nil {
		return false, err
	}

	if held == nil || held.State != e.State || held.Hash != e.Hash {
		if held != nil {
			// A load that is about to return the old entry must get no new waiters.
			p.flights.Forget(p.id.key)
			if !e.unconfirmed {
				p.store.rejected.forget(Change{p.name, p.id.key})
			}
		}
		sl.wake()
		if p.affects != nil && held != nil {
			subject := p.affects(p.id.key)
			if other := p.store.slots.find(docID{p.store.collection(subject.Document), subject.Key}); other != nil {
				other.wake()
			}
		}
	}
	return true, nil
}

// settle puts e in the place of held. The slot is locked.
func (p *pass) settle(ctx context.Context, e, held *entry, made bool) error {
	s := p.store
	resident := p.eager || len(p.slot.watchers) > 0 || s.memory.peek(p.id) != nil
	if resident {
		if err := p.prepare(p.id.key, e); err != nil {
			return err
		}
	}
	// A reader who brings a stored copy into memory does not wait for the work
	// that others will need, nor for the disk if that has no older copy.
	cold := held == nil || held.unconfirmed && !held.ready
	later := p.reading && cold && !made && e.isDocument() && s.leaveUnfinished(p.id, e)
	if resident && !later {
		p.finish(e.value)
	}
	savedLater := later && held == nil && p.disk.err == nil
	if (resident || held != nil && held.saved.Load()) && !e.saved.Load() && !savedLater {
		// A first load replaces nothing, so its reader need not wait for a sync.
		first := !e.Published && (held == nil || held.State == envelope.Missing)
		// The entry is still good without the disk; the guard has logged it.
		_ = p.save(ctx, e, made && !first)
	}
	if held != nil {
		e.reads.Store(held.reads.Load())
	}
	p.slot.latest = e
	if resident {
		p.plan(p.id.key, e)
		s.bequeath(p.id, e)
		s.memory.set(p.id, e)
	}
	if p.internal {
		s.useVersions(e)
	}
	return nil
}

// save writes e to the disk. Absent keys stay off it: anybody can make them up.
func (p *pass) save(ctx context.Context, e *entry, made bool) error {
	if p.store.disk == nil || e.State == envelope.Missing {
		return nil
	}
	ctx = context.WithoutCancel(ctx)
	err := p.putOnDisk(ctx, e, made)
	if !e.saved.Load() && (!p.diskIsHome() || !e.Published) {
		// No copy is better than one that a restart would bring back.
		_ = p.store.disk.delete(ctx, p.live)
	}
	return err
}

func (p *pass) putOnDisk(ctx context.Context, e *entry, made bool) error {
	item := p.item(&e.Record)
	item.Durable = e.State != envelope.Document || made && (e.Published || e.Local)
	err := p.store.disk.put(ctx, p.live, item)
	if err == nil || errors.Is(err, ErrSuperseded) {
		e.saved.Store(true)
	} else {
		p.store.unsaved.raise()
	}
	return err
}

// saveWhenUnsaved gives the disk what memory holds and it does not, once it can
// be written again. Waiting for the next change would leave a restart with an
// old document or none, for ever if that was published.
func (s *Store) saveWhenUnsaved(ctx context.Context) {
	for s.disk != nil && s.unsaved.wait(ctx) && pause(ctx, saveRetry) {
		failures := 0
		for id, e := range s.memory.all() {
			if ctx.Err() != nil || failures == saveFailures {
				break
			}
			if !e.onDisk() && !id.c.saveHeld(ctx, id.key) {
				failures++
			}
		}
	}
}

// onDisk reports whether the disk has all that it should of e.
func (e *entry) onDisk() bool { return e == nil || e.State == envelope.Missing || e.saved.Load() }

func (c *Collection) saveHeld(ctx context.Context, key string) (ok bool) {
	p := c.begin(ctx, key, false)
	defer p.end()
	p.slot.mu.Lock()
	defer p.slot.mu.Unlock()
	e := p.slot.latest
	if c.store.disk != nil && !e.onDisk() {
		_ = p.putOnDisk(ctx, e, p.diskIsHome())
	}
	return e.onDisk()
}

// diskIsHome reports whether the disk is the only place that outlives memory.
func (p *pass) diskIsHome() bool { return p.store.redis == nil && p.store.s3 == nil }

// serve returns the held entry ready to be read, and in memory if it fits, or
// nil if there is none to answer with.
func (p *pass) serve(ctx context.Context) *entry {
	sl := p.slot
	sl.mu.Lock()
	defer sl.mu.Unlock()
	held := sl.latest
	if !p.answers(held) {
		return nil
	}
	if p.store.memory.peek(p.id) == held {
		return held
	}
	e := held.clone()
	if err := p.settle(ctx, e, held, false); err != nil {
		p.complain("ignoring a stored document", p.id.key, err)
		p.floor, sl.latest = max(p.floor, held.Revision), nil
		if held.unconfirmed {
			p.disk.unusable = err
		}
		return nil
	}
	return e
}

func (e *entry) clone() *entry {
	c := &entry{Record: e.Record, unconfirmed: e.unconfirmed}
	c.borrow(e)
	c.saved.Store(e.saved.Load())
	c.reads.Store(e.reads.Load())
	return c
}

// inherit takes over another store's entry, without I/O.
func (s *Store) inherit(from docID, old *entry) {
	c := s.collection(from.c.name)
	if c == nil || c.valueType != from.c.valueType || c.schema() != old.Schema {
		return
	}
	id := docID{c, from.key}
	p := &pass{Collection: c, id: id, slot: s.slots.enter(id), eager: true}
	defer p.end()
	p.slot.mu.Lock()
	if p.slot.latest == nil {
		p.slot.latest = s.memory.peek(id)
	}
	p.slot.mu.Unlock()

	e := old.clone()
	e.saved.Store(true)
	if kept, _ := p.keep(context.Background(), e, false); kept {
		// This store's disk may be another one.
		e.saved.Store(false)
		s.unsaved.raise()
	}
}
