package hypercache

import (
	"context"
	"sync"
	"time"
)

const (
	// backlogShare is the part of memory, as a divisor, that may be unfinished.
	backlogShare = 8
	// headStart lets a reader's reply leave before the work behind it begins.
	headStart = 2 * time.Millisecond
)

// A backlog holds the documents whose first reader did not wait for
// [Kind.Finish] or the disk. Each keeps its slot open, so that the disk gets the
// key's latest entry whatever is evicted or changed meanwhile.
type backlog struct {
	next chan unfinished

	mu sync.Mutex
	// room is the weight that may yet be taken. There is none without a worker.
	room int64
	// closed is set once the worker takes no more.
	closed bool
}

type unfinished struct {
	id     docID
	slot   *slot
	weight int64
	due    time.Time
}

// leaveUnfinished reports whether the backlog has taken e, which is about to
// be the key's entry.
func (s *Store) leaveUnfinished(id docID, e *entry) bool {
	b, weight := &s.backlog, int64(weigh(id, e))
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.closed || weight > b.room || len(b.next) == cap(b.next) {
		return false
	}
	b.room -= weight
	b.next <- unfinished{id, s.slots.enter(id), weight, time.Now().Add(headStart)}
	return true
}

func (b *backlog) free(weight int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.room += weight
}

// finishBacklog works alone, to leave the other cores to readers. When ctx is
// done, the disk still gets all that waits.
func (s *Store) finishBacklog(ctx context.Context) {
	b := &s.backlog
	for ctx.Err() == nil {
		select {
		case u := <-b.next:
			pause(ctx, time.Until(u.due))
			s.finish(ctx, u)
		case <-ctx.Done():
		}
	}
	b.mu.Lock()
	b.closed = true
	b.mu.Unlock()
	for range len(b.next) {
		s.finish(ctx, <-b.next)
	}
}

func (s *Store) finish(ctx context.Context, u unfinished) {
	// This also waits until the entry has reached memory.
	u.id.c.saveHeld(context.WithoutCancel(ctx), u.id.key)
	s.slots.leave(u.id, u.slot)
	if e := s.memory.peek(u.id); e != nil && ctx.Err() == nil {
		u.id.c.finish(e.value)
	}
	s.backlog.free(u.weight)
}
