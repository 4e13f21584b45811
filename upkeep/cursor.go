package upkeep

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"iter"
	"math"
	"slices"
)

const (
	// pageSize is how many keys a run holds; it lists again for each page.
	pageSize = 50_000
	// stepSize is how many keys a node that dies may leave to be done twice.
	stepSize = 256
	// minSample is how many keys a sampling run takes at least, so that a
	// small cache is not sampled at all.
	minSample = 1000
)

// A cursor is how far a job has come. Sources and tiers list in any order, so
// a job goes in the order of the keys' hashes, which is the same on all nodes, and
// wraps around.
type cursor struct {
	// From is the first hash that has not been done.
	From uint64 `json:"from,string"`
	// Left is how many keys an unfinished run still had to take.
	Left int `json:"left,omitempty"`
	// Skip is for the set of expiries, which has an order of its own: how many
	// keys at its head could not be renewed.
	Skip int `json:"skip,omitempty"`
}

func keyHash(t target) uint64 {
	sum := sha256.Sum256([]byte(t.Name() + "/" + t.key))
	return binary.BigEndian.Uint64(sum[:])
}

// workFromCursor works on a share of the keys, from the cursor on, and moves the cursor.
// With a positive limit it ends once about that many have been written.
func (r *run) workFromCursor(ctx context.Context, keys iter.Seq[target], share float64, limit int, work keyWork) error {
	at := *r.cursor.Load()
	for first := true; first || at.Left > 0; first = false {
		page, total := nextPage(keys, at.From)
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		if at.Left == 0 {
			at.Left = max(minSample, int(math.Ceil(share*float64(total))))
		}
		at.Left = min(at.Left, total)
		if len(page) < pageSize {
			at.Left = min(at.Left, len(page)) // total may count a key twice
		}
		for page = page[:min(len(page), at.Left)]; len(page) > 0; {
			step := min(len(page), stepSize)
			if limit > 0 {
				counts := r.soFar()
				if step = min(step, limit-counts.Warmed-counts.Missing-counts.Failed); step <= 0 {
					r.cursor.Store(&cursor{From: at.From})
					return nil
				}
			}
			if done := each(ctx, r.workerPool, slices.Values(page[:step]), func(p hashedTarget) outcome { return work.listed(ctx, p.target) }); done > 0 {
				at = cursor{From: page[done-1].hash + 1, Left: at.Left - done}
				r.cursor.Store(new(at))
			}
			if ctx.Err() != nil {
				return context.Cause(ctx)
			}
			if r.gaveUp() {
				return errOutage
			}
			page = page[step:]
		}
	}
	r.cursor.Store(&at)
	return nil
}

type hashedTarget struct {
	target
	hash uint64
}

// nextPage returns the pageSize keys that come first from a hash on, wrapping
// around, each once, and how many keys were listed.
func nextPage(keys iter.Seq[target], from uint64) (page []hashedTarget, total int) {
	trim := func() {
		slices.SortFunc(page, func(a, b hashedTarget) int { return cmp.Compare(a.hash-from, b.hash-from) })
		page = slices.Compact(page)
		page = page[:min(len(page), pageSize)]
	}
	farthest := uint64(math.MaxUint64)
	for t := range keys {
		total++
		if p := keyHash(t); p-from <= farthest {
			page = append(page, hashedTarget{t, p})
		}
		if len(page) == 2*pageSize {
			if trim(); len(page) == pageSize {
				farthest = page[pageSize-1].hash - from
			}
		}
	}
	trim()
	return page, total
}
