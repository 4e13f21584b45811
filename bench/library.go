package main

import (
	"context"
	"fmt"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/configshield/configshield/bench/internal/corpus"
	"github.com/configshield/configshield/bench/internal/load"
	"github.com/configshield/configshield/bench/internal/report"
	"github.com/configshield/configshield/hypercache"
)

// newLibrary returns a cache in which every key exists and weighs size bytes
// besides its entry.
func (b *bench) newLibrary(memory int64, size int) (*hypercache.Store, *hypercache.Cache[*int], error) {
	source := hypercache.SourceFunc(func(context.Context, hypercache.Request) (hypercache.Response, error) {
		return hypercache.Response{Body: []byte("1")}, nil
	})
	store, err := hypercache.New(hypercache.Options{Source: source, Memory: memory, Revalidate: forever})
	if err != nil {
		return nil, nil, err
	}
	cache, err := hypercache.Register(store, hypercache.Kind[*int]{Name: "numbers", Size: func(*int) int { return size }})
	if err == nil {
		store.Start()
		b.rig.Defer(store.Close)
	}
	return store, cache, err
}

// library measures a memory hit without HTTP, beside the table underneath it.
// A hit is one read of that table and one of the clock. It waits for no lock:
// otter notes reads in lossy buffers.
func (b *bench) library(ctx context.Context) error {
	_, cache, err := b.newLibrary(0, 0)
	if err != nil {
		return err
	}
	bare := otter.Must(&otter.Options[string, *int]{MaximumWeight: hypercache.DefaultMemory, Weigher: func(string, *int) uint32 { return 1 }})
	keys := make([]string, 1024)
	for id := range keys {
		keys[id] = corpus.Team{Size: corpus.Small, ID: id}.Token()
		value, err := cache.Get(ctx, keys[id])
		if err != nil {
			return err
		}
		bare.Set(strings.Clone(keys[id]), value) // as the cache does: a request never brings the stored string
	}
	reads := []func(key string) bool{
		func(key string) bool { _, err := cache.Get(ctx, key); return err == nil },
		func(key string) bool { _, ok := bare.GetIfPresent(key); return ok },
	}

	var alone, together [2]load.Durations
	for range 150 * b.rounds {
		for i, read := range reads {
			alone[i] = append(alone[i], timeReads(1, keys, read))
			together[i] = append(together[i], timeReads(runtime.GOMAXPROCS(0), keys, read))
		}
	}
	var allocations [2]float64
	median := func(d load.Durations) float64 { return float64(d.Percentile(50)) / timedReads }
	for i, name := range []string{ours, otterAlone} {
		if !reads[i](keys[0]) {
			return fmt.Errorf("%s did not hit", name)
		}
		allocations[i] = testing.AllocsPerRun(timedReads, func() { reads[i](keys[0]) })
		b.Add("", name, nanoseconds, median(alone[i]))
		b.Add("", name, "ns, on every core at once", median(together[i]))
		b.Add("", name, allocationCount, allocations[i])
	}
	b.Target("Library get in ns, against 70 or twice otter's", "", median(alone[0]), report.Under(max(70, 2*median(alone[1]))))
	b.Target("Allocations of a library get", "", allocations[0], report.AtMost(0))
	return nil
}

// timedReads take about a millisecond, so that most timings escape other work on the machine.
const timedReads = 10_000

// timeReads returns how long it takes until each goroutine has made timedReads.
func timeReads(goroutines int, keys []string, read func(string) bool) time.Duration {
	var running sync.WaitGroup
	start := time.Now()
	for g := range goroutines {
		running.Go(func() {
			for i := range timedReads {
				read(keys[uint(i+g*101)%uint(len(keys))])
			}
		})
	}
	running.Wait()
	return time.Since(start)
}
