package hypercache

import (
	"cmp"
	"context"
	"errors"

	"github.com/configshield/configshield/hypercache/internal/repair"
	"github.com/configshield/configshield/hypercache/internal/rules"
	"github.com/configshield/configshield/internal/envelope"
)

// A mode says what an operation does about memory.
type mode uint8

const (
	// ifResident replaces the key's entry in memory only if it has one.
	ifResident mode = iota
	// resident brings the key into memory.
	resident
	// forReader does so for a reader, who waits only for what it needs.
	forReader
)

// An operation is one piece of work on one key, and what it has found in the
// tiers. Whatever it finds goes to adopt, which keeps the latest.
type operation struct {
	*Collection
	id      docID
	state   *keyState
	tierKey string
	mode    mode

	from            Level // where the held entry was found
	found           bool  // the source gave a document, whether or not that was taken
	redis, s3, disk lookup
	// highest is the highest revision seen, readable or not.
	highest uint64
	// encoded is the stored form that was last read or made.
	encoded []byte
}

// A lookup is what a tier said.
type lookup struct {
	// record is what the tier has, if that is usable. If it is nil, status says why.
	record *envelope.Record
	status rules.Holding
	// err is why the tier would not say, or why its value cannot be read.
	err error
}

// beside returns what the tier holds, as compared with e.
func (l lookup) beside(e *entry) rules.Holding {
	if l.record == nil {
		return l.status
	}
	return rules.Compare(l.record, e.record())
}

// failure returns the error of a tier that could not be asked.
func (l lookup) failure() error {
	if l.status == rules.Failed {
		return l.err
	}
	return nil
}

func unasked(t *tier) lookup {
	if t == nil {
		return lookup{status: rules.NoTier}
	}
	return lookup{status: rules.Unasked}
}

// beginInMemory starts an operation with what memory has. Call end.
func (c *Collection) beginInMemory(key string, m mode) *operation {
	s, id := c.store, docID{c, key}
	op := &operation{
		Collection: c, id: id, state: s.keys.retain(id), tierKey: c.path(LivePrefix, key), mode: m, redis: unasked(s.redis), s3: unasked(s.s3),
	}
	op.state.mu.Lock()
	defer op.state.mu.Unlock()
	if op.state.latest == nil {
		op.state.latest = s.memory.Peek(id)
	}
	return op
}

// begin is beginInMemory, and reads the disk if memory has nothing. It does so even where
// Redis has the key: Redis may have been restored from an older snapshot.
func (c *Collection) begin(ctx context.Context, key string, m mode) *operation {
	op := c.beginInMemory(key, m)
	st := op.state
	st.mu.Lock()
	defer st.mu.Unlock()
	if st.latest == nil && !st.diskRead {
		st.latest, op.from = op.readDisk(ctx), FromDisk
		st.diskRead = op.disk.failure() == nil
	}
	if st.latest == nil {
		op.from = FromMemory
	} else if st.latest.origin == rules.EarlierRun {
		op.from = FromDisk
	}
	return op
}

func (op *operation) end() { op.store.keys.release(op.id, op.state) }

// held returns the latest entry that this node knows, or nil.
func (op *operation) held() *entry {
	op.state.mu.Lock()
	defer op.state.mu.Unlock()
	return op.state.latest
}

// work returns a task for the operation's key.
func (op *operation) work(task repair.Task) repair.Work { return op.id.work(task) }

func (op *operation) readDisk(ctx context.Context) *entry {
	if op.store.disk == nil {
		return nil
	}
	op.disk = op.parse(op.store.disk.get(context.WithoutCancel(ctx), op.tierKey))
	if op.disk.record == nil {
		return nil
	}
	e := &entry{Record: *op.disk.record}
	e.saved.Store(true)
	if e.Checked < op.store.clock.At(0) {
		e.origin = rules.EarlierRun
	}
	return e
}

// parse reads a tier's reply.
func (op *operation) parse(value []byte, err error) lookup {
	switch {
	case errors.Is(err, ErrAbsent), err == nil && value == nil:
		return lookup{status: rules.Empty}
	case errors.Is(err, ErrDenied):
		return lookup{status: rules.Unasked, err: err}
	case err != nil:
		return lookup{status: rules.Failed, err: err}
	}
	record, err := op.fromStored(value)
	op.highest = max(op.highest, record.Revision)
	if err != nil {
		return op.unreadable(err)
	}
	op.encoded = value
	return lookup{record: &record}
}

func (op *operation) unreadable(err error) lookup {
	op.warn("ignoring a stored value", op.id.key, err)
	if errors.Is(err, envelope.ErrNewer) {
		return lookup{status: rules.NewerRelease, err: err}
	}
	return lookup{status: rules.Empty, err: err}
}

// look reads a shared tier, which may be nil.
func (op *operation) look(ctx context.Context, t *tier) lookup {
	if t == nil {
		return unasked(t)
	}
	return op.consider(ctx, t, op.parse(t.get(ctx, op.tierKey)))
}

// lookInFlood reads Redis, which there must be, in one round trip with other keys.
func (op *operation) lookInFlood(ctx context.Context) lookup {
	return op.consider(ctx, op.store.redis, op.parse(op.store.fleet.getInFlood(ctx, op.tierKey)))
}

// consider adopts what a shared tier has, if that is the latest.
func (op *operation) consider(ctx context.Context, t *tier, l lookup) lookup {
	switch {
	case l.record == nil:
		return l
	case op.store.clock.Now() >= op.policy.Expiry(l.record):
		return lookup{status: rules.Empty}
	}
	op.noteOtherSource(l.record)
	switch holding, err := op.adopt(ctx, l.record); {
	case err != nil:
		return op.unreadable(err)
	case holding == rules.Foreign:
		return lookup{status: rules.Foreign}
	case holding == rules.Ahead, holding == rules.Same:
		op.from = t.level
	}
	return l
}

// pull brings the held entry up to date with Redis, reading as little as it can.
func (op *operation) pull(ctx context.Context) {
	if op.store.redis == nil {
		return
	}
	if heads, err := op.store.redis.getMany(ctx, []string{op.tierKey}, envelope.HeadSize); err != nil {
		op.redis = lookup{status: rules.Failed, err: err}
	} else {
		op.pullByHead(ctx, heads[0])
	}
}

// pullByHead reads Redis's value only if it is another revision than the held.
func (op *operation) pullByHead(ctx context.Context, head []byte) {
	held := op.held()
	switch h, same := sameRevision(head, held); {
	case head == nil:
		op.redis = lookup{status: rules.Empty}
	case same:
		confirmed := held.Record
		confirmed.Checked = max(h.Checked, held.Checked)
		op.redis = op.consider(ctx, op.store.redis, lookup{record: &confirmed})
	default:
		op.redis = op.look(ctx, op.store.redis)
	}
}

// sameRevision reports whether a head in Redis is that of e.
func sameRevision(head []byte, e *entry) (envelope.Head, bool) {
	h, err := envelope.ReadHead(head)
	return h, err == nil && e != nil && !e.Local && e.Revision == h.Revision
}

// lookInS3 reads S3, once, unless Redis has the held entry.
func (op *operation) lookInS3(ctx context.Context) {
	if op.s3 == unasked(op.store.s3) && op.redis.beside(op.held()) != rules.Same {
		op.s3 = op.look(ctx, op.store.s3)
	}
}

// lookInS3IfOfUse leaves it out where Redis is not there to dispute a fetched
// document. That is checked against the source, or S3 would be read each time.
func (op *operation) lookInS3IfOfUse(ctx context.Context) {
	e, noRedis := op.held(), op.redis.failure() != nil || op.store.redis == nil
	if !noRedis || !op.HasSource() || op.classify(e) != rules.Fetched || e.origin == rules.EarlierRun {
		op.lookInS3(ctx)
	}
}

// tierFailure returns the error of a shared tier that could not be asked.
func (op *operation) tierFailure() error { return cmp.Or(op.redis.failure(), op.s3.failure()) }
