// Package backoff says how long to wait before trying again, and waits. It does
// not know what is tried.
package backoff

import (
	"context"
	"math/rand/v2"
	"time"
)

// A Policy doubles the wait with each failure in a row, from First up to Max.
type Policy struct {
	First, Max time.Duration
}

// After returns the wait after that many failures in a row. It is up to a fifth
// shorter at random, so that those who failed together do not return together.
func (p Policy) After(failures int) time.Duration {
	wait := p.First
	for ; failures > 1 && wait < p.Max; failures-- {
		wait *= 2
	}
	wait = min(wait, p.Max)
	return wait - rand.N(wait/5+1)
}

// Sleep waits for d, and reports false if ctx ended first.
func Sleep(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return ctx.Err() == nil
	case <-ctx.Done():
		return false
	}
}
