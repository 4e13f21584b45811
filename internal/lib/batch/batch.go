// Package batch lets concurrent callers share round trips. There is no timer: a
// caller yields to the goroutines that are ready to run, and sends whatever they
// have added. So calls are joined only when the cores or the connections are
// busy, which is when that pays, and a lone caller waits for nobody.
package batch

import (
	"context"
	"runtime"
	"slices"
	"sync"
)

// A Group joins calls into batches.
type Group[T any] struct {
	send func(context.Context, []T) error
	size int
	// underWay has an element for each batch that is being sent.
	underWay chan struct{}

	mu sync.Mutex
	// led is set while some caller is to send the first that wait.
	led     bool
	waiting []*call[T]
}

type call[T any] struct {
	item T
	err  error
	// leads receives true if the call is to send the next batch, and false once
	// another has sent it.
	leads chan bool
}

// New returns a group that passes batches of up to size calls to send, up to
// width at a time. Calls that come meanwhile join the next.
func New[T any](size, width int, send func(context.Context, []T) error) *Group[T] {
	return &Group[T]{send: send, size: size, underWay: make(chan struct{}, width)}
}

// Do returns the error of the batch that item went in. That runs under the
// deadline of one of its callers, and none can cancel it for the others.
func (g *Group[T]) Do(ctx context.Context, item T) error {
	own := &call[T]{item: item, leads: make(chan bool, 1)}
	g.mu.Lock()
	g.waiting = append(g.waiting, own)
	idle := !g.led
	g.led = true
	g.mu.Unlock()
	if idle || <-own.leads {
		g.lead(ctx)
	}
	return own.err
}

func (g *Group[T]) lead(ctx context.Context) {
	runtime.Gosched() // for callers that are about to join
	g.underWay <- struct{}{}
	defer func() { <-g.underWay }()
	g.mu.Lock()
	n := min(len(g.waiting), g.size)
	calls := g.waiting[:n]
	g.waiting = slices.Clone(g.waiting[n:])
	if g.led = len(g.waiting) > 0; g.led {
		g.waiting[0].leads <- true
	}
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
}
