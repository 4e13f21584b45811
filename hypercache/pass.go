package hypercache

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/configshield/configshield/internal/envelope"
)

// A pass is one operation on one key, and what it has found in the tiers.
// Whatever it finds goes to keep, which holds on to the latest.
type pass struct {
	*Collection
	id   docID
	slot *slot
	live string // the tier key

	// eager passes bring the key into memory; others only update it there.
	eager bool
	// reading passes have a reader waiting.
	reading bool
	// bulk passes are many at a time, and no reader waits for them.
	bulk bool

	from            Level // where the held entry was found
	redis, s3, disk finding
	// rival is Redis's record where it differs from the held one.
	rival *envelope.Record
	// floor is the highest revision seen, readable or not.
	floor uint64
}

// A finding is what a tier said.
type finding struct {
	answered bool
	err      error
	revision uint64 // zero if it has nothing usable
	newer    bool   // a later release wrote it
	unusable error  // why what it has cannot be read
}

// lacks reports whether the tier is known to be behind e, and may be written.
func (f finding) lacks(e *entry) bool { return f.answered && !f.newer && f.revision < e.Revision }

// begin starts a pass with what this node knows, in memory or else on disk.
func (c *Collection) begin(ctx context.Context, key string, eager bool) *pass {
	id := docID{c, key}
	p := &pass{Collection: c, id: id, slot: c.store.slots.enter(id), live: c.path(LivePrefix, key), eager: eager}
	p.slot.mu.Lock()
	defer p.slot.mu.Unlock()
	if !p.slot.recalled && p.slot.latest == nil {
		p.slot.latest = c.store.memory.peek(id)
		if p.slot.latest == nil {
			p.slot.latest = p.recall(ctx)
		}
		p.slot.recalled = p.disk.err == nil
	}
	if e := p.slot.latest; e != nil && e.unconfirmed {
		p.from = FromDisk
	}
	return p
}

func (p *pass) end() { p.store.slots.leave(p.id, p.slot) }

// held returns the latest entry that this node knows, or nil.
func (p *pass) held() *entry {
	p.slot.mu.Lock()
	defer p.slot.mu.Unlock()
	return p.slot.latest
}

// recall reads the disk. Every pass starts from there, even when Redis has
// the key: Redis may have been restored from an older snapshot.
func (p *pass) recall(ctx context.Context) *entry {
	if p.store.disk == nil {
		return nil
	}
	value, err := p.store.disk.get(context.WithoutCancel(ctx), p.live)
	e := p.read(&p.disk, value, err)
	if e != nil {
		e.unconfirmed = true
		e.saved.Store(true)
	}
	return e
}

// read notes a tier's reply in f, and returns its entry if it is usable.
func (p *pass) read(f *finding, value []byte, err error) *entry {
	if err != nil && !errors.Is(err, ErrAbsent) {
		*f = finding{err: err}
		return nil
	}
	*f = finding{answered: true}
	if value == nil {
		return nil
	}
	record, err := p.open(value)
	p.floor = max(p.floor, record.Revision)
	if err != nil {
		f.newer, f.unusable = errors.Is(err, envelope.ErrNewer), err
		p.complain("ignoring a stored value", p.id.key, err)
		return nil
	}
	f.revision = record.Revision
	return &entry{Record: record}
}

// consider keeps a shared tier's reply if it is the latest.
func (p *pass) consider(ctx context.Context, t *tier, f *finding, value []byte, err error) {
	e := p.read(f, value, err)
	if e == nil {
		return
	}
	if p.store.clock.now() >= p.expiry(&e.Record) {
		f.revision = 0
		return
	}
	before := p.held()
	kept, err := p.keep(ctx, e, false)
	switch {
	case err != nil:
		f.revision, f.unusable = 0, err
		p.complain("ignoring a stored document", p.id.key, err)
	case kept:
		p.from = t.level
		p.caughtUp(before, e)
	case e.Revision == before.revision():
		p.from = t.level
	case t == p.store.redis:
		p.rival = &e.Record
	}
}

func (e *entry) revision() uint64 {
	if e == nil {
		return 0
	}
	return e.Revision
}

// caughtUp follows up on a change that another node made. If this node went
// on serving the old document for long, the CDN may have refilled from it
// after the last purge, and another is owed.
func (p *pass) caughtUp(before, e *entry) {
	// A copy from the disk is ready only once it has been served.
	if before == nil || before.unconfirmed && !before.ready || sameContent(&before.Record, &e.Record) {
		return
	}
	late := time.Duration(p.store.clock.now()-e.Written) * time.Microsecond
	if !before.unconfirmed {
		p.emit(Event{Op: OpVisible, Key: p.id.key, ETag: e.etag(), Duration: max(0, late)})
	}
	if late > time.Second && before.isDocument() && p.purged() {
		p.store.note(note{Change: Change{p.name, p.id.key}, Purge: true})
	}
}

func (p *pass) look(ctx context.Context, t *tier, f *finding) {
	if t != nil {
		value, err := t.get(ctx, p.live)
		p.consider(ctx, t, f, value, err)
	}
}

// lookByHead reads Redis's value only if its head shows that to be worth it.
func (p *pass) lookByHead(ctx context.Context, head []byte) {
	p.rival = nil
	if head == nil {
		p.redis = finding{answered: true}
		return
	}
	held := p.held()
	h, err := envelope.ReadHead(head)
	if err != nil || held == nil || held.Local || held.Revision != h.Revision {
		p.look(ctx, p.store.redis, &p.redis)
		return
	}
	p.redis = finding{answered: true, revision: h.Revision}
	confirmed := &entry{Record: held.Record}
	confirmed.Checked = max(h.Checked, held.Checked)
	if _, err := p.keep(ctx, confirmed, false); err != nil {
		p.redis.revision = 0
	}
}

// pull brings the held entry up to date with Redis.
func (p *pass) pull(ctx context.Context) {
	if p.store.redis == nil {
		return
	}
	heads, err := p.store.redis.getMany(ctx, []string{p.live}, envelope.HeadSize)
	if err != nil {
		p.redis = finding{err: err}
		return
	}
	p.lookByHead(ctx, heads[0])
}

// lookBelow reads S3, once, unless Redis has answered for it. Redis has not if
// the disk shows it to have gone backwards, as after a failover.
func (p *pass) lookBelow(ctx context.Context) {
	held := p.held()
	behind := held != nil && held.unconfirmed && p.redis.lacks(held)
	if (p.redis.revision == 0 || behind) && !p.s3.answered && p.s3.err == nil {
		p.look(ctx, p.store.s3, &p.s3)
	}
}

// fillRedis gives Redis the held entry, where Redis is behind and the entry
// can be trusted to be the fleet's: S3 has it, or Redis has visibly gone
// backwards, or no fetch could bring it back. One node's plain copy is not
// enough, since that node may have missed a removal.
func (p *pass) fillRedis(ctx context.Context) {
	e := p.held()
	if e == nil || !p.redis.lacks(e) || e.Local || e.unconfirmed || e.State == envelope.Missing {
		return
	}
	fromS3 := p.s3.revision == e.Revision
	if !fromS3 && p.redis.revision == 0 && !e.Published && e.State != envelope.Removed {
		return
	}
	write := Write{Item: p.item(&e.Record)}
	if !fromS3 || p.redis.revision != 0 {
		write.Message = p.message()
	}
	if p.commit(ctx, write) == nil {
		p.redis.revision, p.rival = e.Revision, nil
	}
}

// item returns r as tiers take it.
func (c *Collection) item(r *envelope.Record) Item {
	item := Item{Value: envelope.Encode(r)}
	if expiry := c.expiry(r); expiry != never {
		item.TTL = max(time.Millisecond, time.Duration(expiry-c.store.clock.now())*time.Microsecond)
		item.Renewable = c.renewable(r)
	}
	return item
}

// complain logs a problem with one document, unless there have been many.
func (c *Collection) complain(message, key string, err error) {
	if c.store.complaints.Allow() {
		c.store.opts.Logger.Warn(message, "document", c.name, "key", key, "error", err)
	}
}

// unavailable marks err as one that may pass.
func unavailable(err error) error {
	if err == nil || errors.Is(err, ErrUnavailable) {
		return err
	}
	return fmt.Errorf("%w: %w", ErrUnavailable, err)
}
