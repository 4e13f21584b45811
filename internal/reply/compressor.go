package reply

import (
	"context"
	"math"
	"sync/atomic"
	"time"
)

const (
	// hotAfter is how many compressed replies make a body hot.
	hotAfter = 16
	// maxQueued bounds the bodies that wait. It is small on purpose: a place
	// that comes free goes to the next hot body asked for, so to the hottest.
	maxQueued = 32
	// restFactor is how much longer the worker rests than it worked, which
	// holds it to a tenth of one core.
	restFactor = 9
	// restCredit is the rest that may be skipped after a quiet time, so that
	// a few hot bodies do not wait for each other.
	restCredit = 5 * time.Second

	// finished is the claim of a body that is as small as it gets.
	finished = math.MaxUint32
)

var lastCompressorID atomic.Uint32

// A Compressor compresses hot bodies again, harder, in the background. Bodies
// do not refer to it, so they may outlive it and be taken up by another.
type Compressor struct {
	id    uint32
	queue chan *Body
}

// NewCompressor returns a Compressor, which does nothing until it is run.
func NewCompressor() *Compressor {
	return &Compressor{id: lastCompressorID.Add(1), queue: make(chan *Body, maxQueued)}
}

// notice counts a hit. Once b is hot it writes only to queue b, once.
func (c *Compressor) notice(b *Body) {
	claim := b.claim.Load()
	switch {
	case c == nil || claim == finished || claim == c.id:
	case b.hits.Load() < hotAfter:
		b.hits.Add(1)
	case len(c.queue) < maxQueued && b.claim.CompareAndSwap(claim, c.id):
		select {
		case c.queue <- b:
		default:
			b.claim.CompareAndSwap(c.id, claim)
		}
	}
}

// Run works until ctx is done, on the calling goroutine.
func (c *Compressor) Run(ctx context.Context) {
	var rested time.Time
	for {
		select {
		case <-ctx.Done():
			return
		case b := <-c.queue:
			start := time.Now()
			b.shrink(ctx)
			rested = restUntil(rested, start, time.Since(start))
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(time.Until(rested) - restCredit):
		}
	}
}

// restUntil returns when the work done so far will have been rested for.
func restUntil(rested, start time.Time, worked time.Duration) time.Time {
	if rested.Before(start) {
		rested = start
	}
	return rested.Add((1 + restFactor) * worked)
}

// shrink replaces each compressed form by a smaller one if it can. It adds no
// form, so that [Body.Size] stays true.
func (b *Body) shrink(ctx context.Context) {
	if b.claim.Load() == finished {
		return
	}
	next := *b.forms.Load()
	for c := identity + 1; c < codings; c++ {
		if limit := len(next[c].data); limit > 0 {
			if data := compressBest(ctx, c, next[identity].data, limit); data != nil {
				next[c] = newForm(data)
			}
		}
	}
	if ctx.Err() == nil {
		b.forms.Store(&next)
		b.claim.Store(finished)
	}
}
