package hypercache

import (
	"context"
	"sync"
	"time"
)

// maxQueued bounds each queue of background work.
const maxQueued = 4096

// A queue holds keys that wait for background work, each at most once.
type queue struct {
	next chan docID

	mu      sync.Mutex
	waiting map[docID]struct{}
}

func newQueue() *queue {
	return &queue{next: make(chan docID, maxQueued), waiting: map[docID]struct{}{}}
}

// push never blocks, and reports false if the queue is full.
func (q *queue) push(id docID) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	if _, ok := q.waiting[id]; ok {
		return true
	}
	select {
	case q.next <- id:
		q.waiting[id] = struct{}{}
		return true
	default:
		return false
	}
}

// workers returns a task that works on n keys at a time. A key that is pushed
// while it is being worked on is worked on again.
func (q *queue) workers(n int, work func(*Collection, context.Context, string)) func(context.Context) {
	return func(ctx context.Context) {
		var wg sync.WaitGroup
		for range n {
			wg.Go(func() {
				for ctx.Err() == nil {
					select {
					case id := <-q.next:
						q.mu.Lock()
						delete(q.waiting, id)
						q.mu.Unlock()
						work(id.c, ctx, id.key)
					case <-ctx.Done():
					}
				}
			})
		}
		wg.Wait()
	}
}

// A signal is a flag that one goroutine waits for.
type signal chan struct{}

func newSignal() signal { return make(signal, 1) }

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// wait lowers the flag once it is raised, and reports false if ctx ended first.
func (s signal) wait(ctx context.Context) bool {
	select {
	case <-s:
		return ctx.Err() == nil
	case <-ctx.Done():
		return false
	}
}

// pause reports false if ctx ended before d had passed.
func pause(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return true
	case <-ctx.Done():
		return false
	}
}
