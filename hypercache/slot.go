package hypercache

import (
	"context"
	"errors"
	"sync"
)

// errBusy means that somebody else is at work on the key.
var errBusy = errors.New("another load is under way")

// A rank says who gives way: a higher one takes the key from a lower one,
// whose result is then thrown away, and waits for any other.
type rank int

const (
	rankLoad rank = iota
	rankRefresh
	rankWrite
)

// A slot is a key's meeting point, and exists only while something works on
// the key or watches it. It remembers the latest entry whatever memory evicts,
// which is what keeps a slow reader from putting an older one back.
type slot struct {
	users int // guarded by slots.mu

	mu       sync.Mutex
	latest   *entry
	recalled bool // memory, or else the disk, has been consulted
	turn     *turn
	watchers map[chan struct{}]struct{}
}

// A turn is this node's own lease on a key.
type turn struct {
	rank   rank
	cancel context.CancelCauseFunc
	over   chan struct{}
}

type slots struct {
	mu   sync.Mutex
	open map[docID]*slot
}

func (s *slots) enter(id docID) *slot {
	s.mu.Lock()
	defer s.mu.Unlock()
	sl := s.open[id]
	if sl == nil {
		if s.open == nil {
			s.open = map[docID]*slot{}
		}
		sl = &slot{}
		s.open[id] = sl
	}
	sl.users++
	return sl
}

func (s *slots) leave(id docID, sl *slot) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if sl.users--; sl.users == 0 {
		delete(s.open, id)
	}
}

func (s *slots) find(id docID) *slot {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.open[id]
}

// shared reports whether the caller is not the slot's only user.
func (s *slots) shared(sl *slot) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return sl.users > 1
}

// take waits for the key. The context that it returns is cancelled with
// [ErrSuperseded] if a higher rank takes over.
func (sl *slot) take(ctx context.Context, r rank, wait bool) (context.Context, *turn, error) {
	for {
		sl.mu.Lock()
		holder := sl.turn
		if holder == nil || holder.rank < r {
			if holder != nil {
				holder.cancel(ErrSuperseded)
			}
			ctx, cancel := context.WithCancelCause(ctx)
			t := &turn{rank: r, cancel: cancel, over: make(chan struct{})}
			sl.turn = t
			sl.mu.Unlock()
			return ctx, t, nil
		}
		sl.mu.Unlock()
		if !wait {
			return nil, nil, errBusy
		}
		select {
		case <-holder.over:
		case <-ctx.Done():
			return nil, nil, ctx.Err()
		}
	}
}

// pin reports whether t still holds the key, and if so lets it keep the key
// until it is given back, so that a write is never cut in half.
func (sl *slot) pin(t *turn) bool {
	sl.mu.Lock()
	defer sl.mu.Unlock()
	if sl.turn == t {
		t.rank = rankWrite
	}
	return sl.turn == t
}

func (sl *slot) giveBack(t *turn) {
	sl.mu.Lock()
	defer sl.mu.Unlock()
	if sl.turn == t {
		sl.turn = nil
	}
	t.cancel(nil)
	close(t.over)
}

// interrupt makes a load stop waiting for the source and look again.
func (sl *slot) interrupt() {
	sl.mu.Lock()
	defer sl.mu.Unlock()
	if sl.turn != nil && sl.turn.rank == rankLoad {
		sl.turn.cancel(ErrSuperseded)
	}
}

func (sl *slot) wake() {
	sl.mu.Lock()
	defer sl.mu.Unlock()
	for watcher := range sl.watchers {
		signal(watcher).raise()
	}
}

// Watch returns a channel that receives after the document under key may have
// changed, on this node or another. Changes that come faster than they are
// received are merged, so a slow watcher holds nobody up. Only reads cause
// revalidation: a watcher should Get the key now and then. Call stop once.
func (c *Collection) Watch(key string) (changed <-chan struct{}, stop func()) {
	id, watcher := docID{c, key}, newSignal()
	sl := c.store.slots.enter(id)
	sl.mu.Lock()
	defer sl.mu.Unlock()
	if sl.watchers == nil {
		sl.watchers = map[chan struct{}]struct{}{}
	}
	sl.watchers[watcher] = struct{}{}
	return watcher, func() {
		sl.mu.Lock()
		delete(sl.watchers, watcher)
		sl.mu.Unlock()
		c.store.slots.leave(id, sl)
	}
}
