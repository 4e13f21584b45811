package hypercache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/configshield/configshield/hypercache/internal/rules"
	"github.com/configshield/configshield/internal/envelope"
)

// A pendingWrite is one write under way.
type pendingWrite struct {
	request
	lease *lease
	// held is this node's entry. earlier is the same, unless that is only a "not
	// found" and a shared tier knows a document. Both may be nil.
	held, earlier *entry
	facts         rules.Earlier
	next          *entry
	// kept is set if next is an earlier document that stays in spite of the source.
	kept bool
}

func (op *operation) newWrite(l *lease, req request) *pendingWrite {
	c := &pendingWrite{request: req, lease: l, held: op.held()}
	c.earlier = c.held
	if op.classify(c.held) == rules.Missing {
		for _, found := range []*envelope.Record{op.s3.record, op.redis.record} {
			if found != nil && found.State == envelope.Document {
				c.earlier = &entry{Record: *found}
			}
		}
	}
	if e := c.earlier; e != nil {
		kind := op.classify(e)
		c.facts = rules.Earlier{Copy: kind, Local: e.Local, Trusted: rules.Trust(kind, e.origin, op.redis.beside(e), op.s3.beside(e))}
		// Only the source's own word can make a foreign document this source's.
		c.facts.Trusted = c.facts.Trusted && !op.isForeign(&e.Record)
	}
	return c
}

// write is the one path of every change, however it was noticed: the intent to
// purge, the replaced copy to its history, the shared tiers with the message to
// other nodes, this node, and then the purge.
//
// A publish has no other home, so it fails unless every step works. What came
// from the source can be fetched again, so a step that fails is owed, and this
// node goes ahead.
func (op *operation) write(ctx context.Context, c *pendingWrite) (Outcome, error) {
	if !op.state.beginCommit(c.lease.lock) {
		return Outcome{}, ErrSuperseded
	}
	ctx = context.WithoutCancel(ctx)
	op.stamp(c)
	c.next.Purged, c.next.Announced = false, false
	difference := op.policy.Differ(c.trigger, &c.next.Record, c.earlier.record(), c.held.record(), op.redis.record)
	out := Outcome{ETag: c.next.etag(), Changed: difference == rules.Changed}
	if op.storing(c, difference) == rules.Confirm {
		return out, op.confirm(ctx, c)
	}

	if op.purged() && rules.PurgeOnWrite(c.trigger, difference).Needed() {
		done, err := op.store.opts.Purger.Record(ctx, op.subject(op.id.key))
		switch {
		case err == nil:
			c.next.Purged = true
			defer done()
		case c.trigger == rules.Publish:
			return Outcome{}, fmt.Errorf("recording the purge: %w", err)
		default:
			op.store.owe(op.work(taskPurge))
		}
	}
	replaced := replacedBy(&c.next.Record, c.earlier.record(), c.held.record())
	finishHistory := op.keepReplaced(ctx, c, replaced)
	item, err := op.share(ctx, c, difference)
	if err != nil {
		return Outcome{}, err
	}
	if op.redis.failure() != nil && (out.Changed || c.trigger.Announced()) {
		op.oweRefresh(c.request, c.lease.began)
	}
	if err := op.installOwn(ctx, c.next, c.held); err != nil {
		return Outcome{}, err
	}
	if item.Value != nil && c.next.State != envelope.Missing {
		op.writeCopies(ctx, c.request, item, out.Changed)
	}
	if out.Changed {
		op.emit(Event{Op: OpChange, Key: op.id.key, Cause: c.cause, ETag: out.ETag, Detail: &ChangeDetail{etagOf(replaced), c.by}})
	}
	finishHistory()
	return out, nil
}

func (op *operation) storing(c *pendingWrite, d rules.Difference) rules.Storing {
	return rules.Store(c.trigger, op.classifyNew(c.next), d, op.redis.beside(c.earlier), op.s3.beside(c.earlier))
}

// classifyNew disregards that a fetch may have taken longer than the TTL.
func (op *operation) classifyNew(e *entry) rules.Copy {
	return op.policy.Classify(&e.Record, e.Checked)
}

// stamp dates the new entry, unless it carries earlier dates on, and orders it
// after everything that the operation has seen. Revisions come from Redis's
// clock, but never rely on it to move forward.
func (op *operation) stamp(c *pendingWrite) {
	s, next, alone := op.store, c.next, op.redis.status.Unwritable()
	next.Schema, next.Source = op.schema(), s.sourceID
	next.Written, next.Checked = cmp.Or(next.Written, c.lease.began), cmp.Or(next.Checked, c.lease.began)
	// A node that cannot see Redis does not know that a team is unknown.
	next.Local = alone && next.State != envelope.Missing
	next.Revision = max(op.highest, c.held.revision()) + 1
	// A kept document is no news, so it must not pass a write that this node has missed.
	if !c.kept && (!alone || c.trigger.Announced()) {
		next.Revision = max(next.Revision, uint64(c.lease.began))
	}
	next.Version = s.versions.current().forWrite(op.Name(), op.id.key, c.earlier.record())
}

// confirm restarts the earlier entry's clocks without a new revision.
func (op *operation) confirm(ctx context.Context, c *pendingWrite) error {
	next, earlier := c.next, c.earlier
	next.Revision, next.Written = earlier.Revision, earlier.Written
	next.Local, next.Purged, next.Announced = earlier.Local, earlier.Purged, earlier.Announced
	next.Final = earlier.Final || next.Version != earlier.Version
	var write Write
	if op.redis.beside(earlier) == rules.Same {
		write.Checked, write.TTL, write.Renewable = time.UnixMicro(next.Checked), op.policy.Lifetime(&next.Record), op.renewable(&next.Record)
	}
	if err := op.commitIgnoringOutage(ctx, c.lease, write); err != nil {
		return err
	}
	if err := op.installOwn(ctx, next, c.held); err != nil {
		return err
	}
	if write.Checked.IsZero() && next.State != envelope.Missing && op.store.memory.Peek(op.id) == nil {
		// Nothing else would remember, and each read would ask again.
		_ = op.save(ctx, next, false)
	}
	return nil
}

// share commits the new entry to Redis where it is to go there, and returns it as
// it was stored. If Redis fails, it restamps a fetched one as local.
func (op *operation) share(ctx context.Context, c *pendingWrite, d rules.Difference) (Item, error) {
	op.archive(ctx, c)
	switch storing := op.storing(c, d); {
	case storing == rules.StoreLocally:
		return Item{}, nil
	case storing == rules.MissInMemory, storing == rules.MissIfAffordable && !op.affordsMiss():
		return Item{}, op.commitIgnoringOutage(ctx, c.lease, Write{})
	}
	c.next.Announced = rules.Announce(c.trigger, op.classifyNew(c.next), d, op.redis.beside(c.earlier)).Needed()
	item, err := op.toItem(&c.next.Record)
	if err != nil {
		return Item{}, err
	}
	write := Write{Item: item}
	if op.store.fleet != nil && c.next.Announced {
		write.Message = op.store.fleet.message(op.id)
	}
	if c.trigger == rules.Publish {
		if err := op.writeHome(ctx, c.next, write.Item); err != nil {
			return Item{}, err
		}
	}
	err = op.commit(ctx, c.lease, write)
	if err == nil || errors.Is(err, ErrSuperseded) || c.trigger == rules.Publish || c.trigger == rules.Retry {
		return write.Item, err
	}
	op.redis = lookup{status: rules.Failed, err: err}
	op.stamp(c)
	return Item{}, nil
}

// commitIgnoringOutage is commit for a write that may fail, unless it has lost the lease.
func (op *operation) commitIgnoringOutage(ctx context.Context, l *lease, write Write) error {
	if err := op.commit(ctx, l, write); errors.Is(err, ErrSuperseded) {
		return err
	}
	return nil
}

// writeHome makes a publish durable before anybody can see it.
func (op *operation) writeHome(ctx context.Context, next *entry, item Item) error {
	s := op.store
	switch {
	case s.diskIsHome():
		return op.save(ctx, next, true)
	case s.s3 == nil:
		return nil
	}
	err := s.s3.put(ctx, op.tierKey, item)
	if errors.Is(err, ErrSuperseded) {
		op.s3 = op.look(ctx, s.s3) // so that the next attempt outranks it
	}
	return err
}

// writeCopies writes to the tiers that follow Redis. A reader does not wait for
// that; an operator or a job does. A copy that is only missing may stay so.
func (op *operation) writeCopies(ctx context.Context, req request, item Item, changed bool) {
	s, later := op.store, op.work(taskCopy)
	tiers := configured(op.dedicated, s.s3)
	if req.trigger == rules.Publish {
		tiers = configured(op.dedicated)
	}
	if len(tiers) == 0 {
		return
	}
	queued := req.trigger == rules.Read && s.repairs.Try(later)
	if !queued && putAll(ctx, op.tierKey, item, tiers...) == nil {
		return
	}
	if changed || req.trigger.Announced() {
		s.owe(later)
	} else if !queued {
		s.repairs.Try(later)
	}
}
