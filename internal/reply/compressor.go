package reply

import (
	"context"
	"math"
	"sync/atomic"
	"time"

	"github.com/configshield/configshield/internal/lib/backoff"
)

const (
	// hotAfter is how many replies between two calls of Shrink make a form hot.
	hotAfter = 16
	// maxQueued bounds the forms that wait. It is small on purpose: room that
	// comes free goes to the next hot form asked for, so to the hottest.
	maxQueued = 8
	// restFactor is how much longer the worker rests than it worked, which holds
	// it to a fiftieth of one core. Brotli's best level costs as much as some
	// hundred hits, and a long tail of teams would take all that it is given.
	restFactor = 49
	// restCredit is the rest that may be skipped after a quiet time, so that the
	// first second's worth of hot forms do not wait for each other.
	restCredit = (1 + restFactor) * time.Second
)

// smallest is the claim on a form that is as small as it gets.
const smallest = math.MaxUint32

var lastCompressorID atomic.Uint32

// A Compressor compresses hot bodies again, harder, in the background, each in
// the codings that are asked for. Bodies do not refer to it, so they may outlive
// it and be taken up by another.
type Compressor struct {
	id    uint32
	queue chan hotForm
}

// heat is what a Compressor knows of one form.
type heat struct {
	// hits counts up to hotAfter, and is then only read.
	hits atomic.Uint32
	// claim is the id of the Compressor that has queued the form, or smallest.
	claim atomic.Uint32
}

type hotForm struct {
	body   *Body
	coding coding
}

// NewCompressor returns a Compressor, which does nothing until it is run.
func NewCompressor() *Compressor {
	return &Compressor{id: lastCompressorID.Add(1), queue: make(chan hotForm, maxQueued)}
}

// notice counts a hit on a form. Once that is hot it writes only to queue
// it, once.
func (c *Compressor) notice(hot hotForm, f *heat) {
	claim := f.claim.Load()
	switch {
	case c == nil, claim == c.id, claim == smallest:
	case f.hits.Load() < hotAfter:
		f.hits.Add(1)
	case len(c.queue) < maxQueued && f.claim.CompareAndSwap(claim, c.id):
		select {
		case c.queue <- hot:
		default:
			f.claim.CompareAndSwap(c.id, claim)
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
		case hot := <-c.queue:
			start := time.Now()
			hot.recompress(ctx)
			rested = restUntil(rested, start, time.Since(start))
		}
		if !backoff.Sleep(ctx, time.Until(rested)-restCredit) {
			return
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

// recompress replaces the form by a smaller one if it can. The form that a body
// keeps stays behind it, and starts cold if that is dropped.
func (h hotForm) recompress(ctx context.Context) {
	b := h.body
	old := b.ready(h.coding)
	if old == nil || old.heat.claim.Load() == smallest {
		return
	}
	plain, err := b.plain()
	if err != nil {
		return
	}
	switch data := compressBest(ctx, h.coding, plain); {
	case ctx.Err() != nil:
	case len(data) >= len(old.data):
		old.heat.claim.Store(smallest)
	default:
		best := newForm(data)
		best.heat.claim.Store(smallest)
		b.making.Lock()
		defer b.making.Unlock()
		b.setForm(h.coding, best)
		old.heat.hits.Store(0)
		old.heat.claim.Store(0)
	}
}
