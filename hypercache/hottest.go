package hypercache

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"sync/atomic"
)

const (
	// Past exactReads, one read in readSample is counted, for that many, so that
	// the readers of a hot document do not contend for its counter.
	exactReads = 256
	readSample = 64
)

// popularity estimates a document's recent reads. Otter's own estimate will not
// do: it starts only once memory is half full, and stops at 15.
type popularity struct{ atomic.Uint64 }

func (p *popularity) count() {
	if p.Load() < exactReads {
		p.Add(1)
	} else if rand.Uint32()%readSample == 0 {
		p.Add(readSample)
	}
}

func (p *popularity) halve() { p.Store(p.Load() / 2) }

// Hottest returns up to n of the documents in memory, the most read of late
// first. Batches do not count as reads.
func (s *Store) Hottest(n int) []Change {
	type ranked struct {
		id    docID
		reads uint64
	}
	var top []ranked
	trim := func() {
		slices.SortFunc(top, func(a, b ranked) int { return cmp.Compare(b.reads, a.reads) })
		top = top[:min(len(top), max(n, 0))]
	}
	for id, e := range s.memory.Documents() {
		if id.c.internal() {
			continue
		}
		if top = append(top, ranked{id, e.reads.Load()}); len(top)/2 > n {
			trim()
		}
	}
	trim()
	hottest := make([]Change, len(top))
	for i, r := range top {
		hottest[i] = r.id.asChange()
	}
	return hottest
}
