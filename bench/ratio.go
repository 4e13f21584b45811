package main

import (
	"context"
	"fmt"

	"github.com/hashicorp/golang-lru/arc/v2"
	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/maypok86/otter/v2"

	"github.com/configshield/configshield/bench/internal/corpus"
	"github.com/configshield/configshield/bench/internal/report"
	"github.com/configshield/configshield/hypercache"
)

// ratio replays one trace against the library and against other policies that
// hold as many documents. The best fixed choice knows the most popular teams in
// advance. Scans are teams asked for once, and make up two requests in seven.
// Eviction is otter's W-TinyLFU, which Configshield has count reads over a longer
// history. Its choices are partly random, so the figures move a little.
func (b *bench) ratio(ctx context.Context) error {
	const documentBytes = 10 << 10
	zipf := corpus.Zipf(b.teams, 6*b.teams)
	shortfall, lead := 0.0, 100.0
	for _, share := range []int{100, 10} {
		for _, scans := range []bool{false, true} {
			trace, name := zipf, "Zipf"
			if scans {
				trace, name = corpus.WithScans(zipf, b.teams/2, b.teams/5, b.teams), "Scans"
			}
			store, cache, err := b.newLibrary(int64(b.teams/share)*documentBytes, documentBytes)
			if err != nil {
				return err
			}
			got := hitRatio(trace, func(id int) bool {
				_, info, failure := cache.GetWithSource(ctx, fmt.Sprintf("%08d", id))
				if failure != nil {
					err = failure
				}
				return info.From == hypercache.FromMemory
			})
			if err != nil {
				return err
			}
			fit := fitWithoutHistory(store.Status())
			recent, _ := lru.New[int, int](fit) // these fail only for a size below 1
			adaptive, _ := arc.NewARC[int, int](fit)
			best := hitRatio(trace, func(id int) bool { return id < fit })
			byLRU := hitRatio(trace, func(id int) bool { _, hit := recent.Get(id); recent.Add(id, 0); return hit })
			byARC := hitRatio(trace, func(id int) bool {
				_, hit := adaptive.Get(id)
				if !hit {
					adaptive.Add(id, 0)
				}
				return hit
			})
			bare := otter.Must(&otter.Options[int, int]{MaximumSize: fit, Executor: func(task func()) { task() }})
			byOtter := hitRatio(trace, func(id int) bool {
				_, hit := bare.GetIfPresent(id)
				if !hit {
					bare.Set(id, 0)
				}
				return hit
			})
			if scans {
				lead = min(lead, got-max(byLRU, byARC))
			} else {
				shortfall = max(shortfall, best-got)
			}
			row := fmt.Sprintf("%s, %d%%", name, 100/share)
			b.Add(row, "", "Room for documents", float64(fit))
			b.Add(row, ours, hitShare, got)
			b.Add(row, "Best", hitShare, best)
			b.Add(row, "LRU", hitShare, byLRU)
			b.Add(row, "ARC", hitShare, byARC)
			b.Add(row, otterAlone, hitShare, byOtter)
		}
	}
	b.Target("Zipf: points of hit ratio below the best that the size allows", "", shortfall, report.AtMost(3))
	b.Target("With scans: points above the better of LRU and ARC", "", lead, report.AtLeast(0))
	return nil
}

// fitWithoutHistory returns how many documents memory would hold if it kept
// none of its room for counting reads, which the others are not charged for.
// A thirty-second is for absent keys, which they would have to keep too.
func fitWithoutHistory(s hypercache.Status) int {
	return max(1, int(s.MemoryLimit*31/32*int64(s.Documents)/s.MemoryBytes))
}

// hitRatio returns the percentage of hits in the second half of a trace. The
// first half warms the cache.
func hitRatio(trace []int, get func(id int) (hit bool)) float64 {
	hits, half := 0, len(trace)/2
	for i, id := range trace {
		if get(id) && i >= half {
			hits++
		}
	}
	return 100 * float64(hits) / float64(len(trace)-half)
}
