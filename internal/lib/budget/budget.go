// Package budget limits lookups that find nothing, without slowing the ones
// that find something. It does not know what is looked up.
package budget

import (
	"context"
	"slices"
	"sync"
	"time"
)

// maxWaiting bounds the lookups that wait for others to settle.
const maxWaiting = 10_000

// A Budget is a token bucket that holds one second's worth, and that is only
// charged once a lookup has turned out to be in vain.
type Budget struct {
	rate float64

	mu       sync.Mutex
	level    float64
	filled   time.Time
	underWay int
	waiting  []chan bool
}

// New returns a budget of perSecond lookups in vain.
func New(perSecond int) *Budget {
	return &Budget{rate: float64(perSecond), level: float64(perSecond), filled: time.Now()}
}

// Admit reports whether a lookup may start; if so, [Budget.Settle] must follow.
//
// Lookups under way hold their share until they settle. When that is all that
// stands in the way, as in a cold start, Admit waits its turn. When most of
// the budget is really spent, as in a flood, it refuses at once.
func (b *Budget) Admit(ctx context.Context) bool {
	b.mu.Lock()
	b.dispatch()
	if b.hasRoom() {
		b.underWay++
		b.mu.Unlock()
		return true
	}
	if b.spent() || len(b.waiting) >= maxWaiting {
		b.mu.Unlock()
		return false
	}
	answer := make(chan bool, 1)
	b.waiting = append(b.waiting, answer)
	b.mu.Unlock()

	select {
	case admitted := <-answer:
		return admitted
	case <-ctx.Done():
		b.abandon(answer)
		return false
	}
}

// Settle ends an admitted lookup, and charges for it if it was in vain.
func (b *Budget) Settle(inVain bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.refill()
	b.underWay--
	if inVain {
		b.level--
	}
	b.dispatch()
}

// Strained reports whether most of the budget is spent, as in a flood.
func (b *Budget) Strained() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.refill()
	return b.strained()
}

func (b *Budget) strained() bool { return b.level < b.rate/2 }

func (b *Budget) abandon(answer chan bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if i := slices.Index(b.waiting, answer); i >= 0 {
		b.waiting = slices.Delete(b.waiting, i, i+1)
	} else if <-answer {
		b.underWay--
		b.dispatch()
	}
}

// dispatch answers the waiters that can be answered, first come first.
func (b *Budget) dispatch() {
	b.refill()
	for len(b.waiting) > 0 {
		admit := b.hasRoom()
		if !admit && !b.spent() {
			return
		}
		if admit {
			b.underWay++
		}
		b.waiting[0] <- admit
		b.waiting = b.waiting[1:]
	}
}

func (b *Budget) refill() {
	now := time.Now()
	b.level = min(b.rate, b.level+now.Sub(b.filled).Seconds()*b.rate)
	b.filled = now
}

func (b *Budget) hasRoom() bool { return b.level-float64(b.underWay) >= 1 }

// spent reports whether waiting is pointless.
func (b *Budget) spent() bool { return b.underWay == 0 || b.strained() }
