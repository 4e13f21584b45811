package hypercache

import (
	"context"

	"github.com/configshield/configshield/hypercache/internal/rules"
)

// Inherit copies what old has in memory, so that a change of settings starts
// warm. From then on old passes each change to s before it serves it, so that a
// reader who moves from old to s does not go backwards. Inherit never replaces
// a later copy, and may be called again once old has stopped. Kinds of the same
// name must decode alike.
func (s *Store) Inherit(old *Store) {
	s.successor.CompareAndSwap(old, nil) // keys are locked from old to new, never in a ring
	old.successor.Store(s)
	s.clock.Inherit(old.clock)
	for id, e := range old.memory.All() {
		s.inherit(id, e)
	}
	for _, w := range old.repairs.Unfinished(notedTasks...) {
		s.owe(w)
	}
	s.missedMessages()
}

// liveSuccessor returns nil for one that has been closed, as after a reload
// that failed.
func (s *Store) liveSuccessor() *Store {
	next := s.successor.Load()
	if next != nil && next.isClosed() {
		s.successor.CompareAndSwap(next, nil)
		return nil
	}
	return next
}

// inherit takes over another store's entry, without I/O.
func (s *Store) inherit(from docID, old *entry) {
	c := s.collection(from.c.Name())
	if c == nil || c.valueType != from.c.valueType || c.schema() != old.Schema || c.packingID != from.c.packingID {
		return
	}
	op := c.beginInMemory(from.key, resident)
	defer op.end()
	op.state.mu.Lock()
	defer op.state.mu.Unlock()
	held := op.state.latest
	if holding := rules.Compare(&old.Record, held.record()); holding != rules.Ahead && (holding != rules.Same || !old.After(held.Head)) {
		return
	}
	e := old.clone()
	e.saved.Store(true)
	if op.install(context.Background(), e, false) == nil && s.disk != nil {
		// This store's disk may be another one.
		e.saved.Store(false)
		s.owe(op.work(taskSave))
	}
}
