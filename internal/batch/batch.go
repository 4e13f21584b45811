// Package batch lets concurrent callers share round trips. Whoever finds none
// under way sends everything that is waiting, so there is no timer, and a lone
// caller waits for nobody.
package batch

import (
	"context"
	"runtime"
	"sync"
)

// A Group joins calls into batches, of which one is under way at a time. A batch
// is no larger than the number of callers.
type Group[T any] struct {
	send func(context.Context, []T) error

	mu      sync.Mutex
	busy    bool
	waiting []*call[T]
}

type call[T any] struct {
	item T
	err  error
	// leads receives true if the call is to send the next batch, and false once
	// another has sent it.
	leads chan bool
}

// New returns a group that passes each batch to send.
func New[T any](send func(context.Context, []T) error) *Group[T] { return &Group[T]{send: send} }

// Do returns the error of the batch that item went in. That runs under the
// deadline of one of its callers, and none can cancel it for the others.
func (g *Group[T]) Do(ctx context.Context, item T) error {
	own := &call[T]{item: item, leads: make(chan bool, 1)}
	g.mu.Lock()
	g.waiting = append(g.waiting, own)
	idle := !g.busy
	g.busy = true
	g.mu.Unlock()
	if idle || <-own.leads {
		g.lead(ctx)
	}
	return own.err
}

func (g *Group[T]) lead(ctx context.Context) {
	runtime.Gosched() // for callers that are about to join
	g.mu.Lock()
	calls := g.waiting
	g.waiting = nil
	g.mu.Unlock()

	shared := context.WithoutCancel(ctx)
	if deadline, ok := ctx.Deadline(); ok {
		var cancel context.CancelFunc
		shared, cancel = context.WithDeadline(shared, deadline)
		defer cancel()
	}
	items := make([]T, len(calls))
	for i, c := range calls {
		items[i] = c.item
	}
	err := g.send(shared, items)
	for _, c := range calls {
		c.err = err
		c.leads <- false
	}

	g.mu.Lock()
	defer g.mu.Unlock()
	if g.busy = len(g.waiting) > 0; g.busy {
		g.waiting[0].leads <- true
	}
}
