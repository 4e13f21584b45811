package hypercache

import (
	"context"
	"errors"
	"time"

	"github.com/configshield/configshield/hypercache/internal/rules"
	"github.com/configshield/configshield/internal/envelope"
)

// deferredShare is the part of memory, as a divisor, that may wait to be
// finished and saved.
const deferredShare = 8

// adopt makes a shared tier's record the key's entry if it is ahead of the held
// one, or confirms it. It returns how the two compared.
func (op *operation) adopt(ctx context.Context, found *envelope.Record) (rules.Holding, error) {
	op.state.mu.Lock()
	defer op.state.mu.Unlock()
	held := op.state.latest
	holding := rules.Compare(found, held.record())
	e := &entry{Record: *found}
	switch {
	case (holding == rules.Ahead || holding == rules.Conflicting) && op.yieldsTo(found, held):
		return rules.Foreign, nil
	case holding == rules.Ahead:
		if err := op.prepare(e); err != nil {
			return holding, err
		}
		op.owePurgeForServed(found, held)
	case holding != rules.Same:
		return holding, nil
	case !found.After(held.Head) && held.origin == rules.ThisRun:
		return holding, nil
	case !found.After(held.Head):
		e.Record = held.Record
	}
	return holding, op.install(ctx, e, false)
}

// owePurgeForServed comes before held gives way to another node's record, so that
// no crash can come between the two.
func (op *operation) owePurgeForServed(found *envelope.Record, held *entry) {
	now := op.store.clock.Now()
	if held != nil && held.origin == rules.ThisRun && !rules.SameContent(found, &held.Record) {
		op.emit(Event{Op: OpVisible, Key: op.id.key, ETag: etagOf(found), Duration: time.Duration(max(0, now-found.Written)) * time.Microsecond})
	}
	if op.purged() && rules.PurgeOnAdopt(found, held.record(), now).Needed() {
		op.store.owe(op.work(taskPurge))
	}
}

func (op *operation) isResident() bool {
	return op.mode != ifResident || op.state.isWatched() || op.store.memory.Peek(op.id) != nil
}

// prepare decodes e if it is to be in memory. The caller holds the key's mutex.
func (op *operation) prepare(e *entry) error {
	e.reuse(op.state.latest)
	if !op.isResident() {
		return nil
	}
	return op.decode(op.id.key, e)
}

// installOwn installs an entry that this operation made to replace that one,
// unless something later, and not foreign, has arrived meanwhile.
func (op *operation) installOwn(ctx context.Context, e, replaces *entry) error {
	op.state.mu.Lock()
	defer op.state.mu.Unlock()
	held := op.state.latest
	if held.revision() != replaces.revision() && rules.Compare(&e.Record, held.record()) != rules.Ahead && !op.yieldsTo(held.record(), e) {
		return nil
	}
	return op.install(ctx, e, true)
}

// install makes e the key's entry, on disk and then in memory. It is the only way
// in. The caller holds the key's mutex, and has made sure that e is the latest.
func (op *operation) install(ctx context.Context, e *entry, own bool) error {
	s, held := op.store, op.state.latest
	if err := op.prepare(e); err != nil {
		return err
	}
	if held != nil {
		e.reads.Store(held.reads.Load())
		if held.Revision == e.Revision && held.saved.Load() {
			e.saved.Store(true)
		}
	}
	inMemory := op.isResident() && (e.decoded || !e.isDocument())

	// The first reader of a stored copy does not wait for the work that others
	// will need, nor for the disk if that has no older copy.
	firstRead := op.mode == forReader && !own && (held == nil || !held.decoded)
	deferred := firstRead && e.isDocument() && op.deferFinish(e)
	if inMemory && !deferred {
		op.kind.Finish(e.value)
	}
	savedLater := deferred && held == nil && op.disk.failure() == nil
	if onDisk := held != nil && held.saved.Load(); (inMemory || onDisk) && !savedLater {
		op.saveOrDelete(ctx, e, own && isOnlyCopy(e, held))
	}

	if e.Packed != nil {
		e.Body = nil
	}
	op.state.latest = e
	if inMemory {
		op.schedule(op.id.key, e)
		if next := s.liveSuccessor(); next != nil {
			next.inherit(op.id, e)
		}
		s.memory.Set(op.id, e, e.isDocument())
	}
	if op.onInstall != nil {
		op.onInstall(e)
	}
	if held == nil || held.State != e.State || held.Hash != e.Hash {
		op.tellOfChange(held != nil)
	}
	return nil
}

// isOnlyCopy reports whether a power cut must not take e, which replaces held. A
// first load replaces nothing, so its reader need not wait for a sync.
func isOnlyCopy(e, held *entry) bool {
	return e.Published || e.Local && held != nil && held.State != envelope.Missing
}

// tellOfChange wakes the key's watchers, and those of what depends on it.
func (op *operation) tellOfChange(replaced bool) {
	op.state.wakeWatchers()
	if !replaced {
		return
	}
	// A load that is about to return the old entry must get no new waiters.
	op.loads.Forget(op.id.key)
	op.store.rejected.forget(op.id.asChange())
	subject := op.subject(op.id.key)
	if other := op.store.keys.find(docID{op.store.collection(subject.Document), subject.Key}); other != nil && other != op.state {
		other.wakeWatchers()
	}
}

// saveOrDelete gives the disk e if it lacks it. If that fails the entry is still
// good, but no copy is better than an old one that a restart would bring back.
func (op *operation) saveOrDelete(ctx context.Context, e *entry, durable bool) {
	s := op.store
	if e.needsSaving() && op.save(ctx, e, durable) != nil && !e.saved.Load() {
		s.owe(op.work(taskSave))
		if !s.diskIsHome() || !e.Published {
			s.disk.delete(context.WithoutCancel(ctx), op.tierKey)
		}
	}
}

// save writes e to the disk, if there is one. Tombstones are always durable.
func (op *operation) save(ctx context.Context, e *entry, durable bool) error {
	if op.store.disk == nil {
		return nil
	}
	item, err := op.toItem(&e.Record)
	if err != nil {
		return err
	}
	item.Durable = durable || !e.isDocument()
	err = op.store.disk.put(context.WithoutCancel(ctx), op.tierKey, item)
	if err == nil || errors.Is(err, ErrSuperseded) {
		e.saved.Store(true)
	}
	return err
}

// deferFinish reports whether taskSave will finish and save the key's entry. The
// key's state stays open until then, so that the disk gets the latest entry
// whatever is evicted or changed meanwhile.
func (op *operation) deferFinish(e *entry) bool {
	s, st, weight := op.store, op.state, weigh(op.id, e)+int64(len(op.encoded))
	if st.deferred > 0 {
		return true
	}
	if s.deferred.Add(weight) > s.opts.Memory/deferredShare || !s.repairs.Try(op.work(taskSave)) {
		s.deferred.Add(-weight)
		return false
	}
	s.keys.retain(op.id)
	st.deferred, st.encoded = weight, op.encoded
	return true
}

// makeResident returns the held entry ready to be read, and in memory if it fits, or
// nil if there is none to answer with.
func (op *operation) makeResident(ctx context.Context) *entry {
	st := op.state
	st.mu.Lock()
	defer st.mu.Unlock()
	held := st.latest
	if !op.usable(held) {
		return nil
	}
	if op.store.memory.Peek(op.id) == held {
		op.schedule(op.id.key, held)
		return held
	}
	if err := op.install(ctx, held.clone(), false); err != nil {
		op.disk = op.unreadable(err)
		op.highest, st.latest = max(op.highest, held.Revision), nil
	}
	return st.latest
}
