package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/configshield/configshield/bench/internal/load"
)

const (
	profileTime = 5 * time.Second
	countedHits = 1000
)

// profile keeps the CPU profile of a turn of its own, which counts in no figure.
//
// The builds do not use profile-guided optimisation: on Caddy's port it measured
// no better, and it adds minutes to a cold build. To compare:
//
//	./bench/run.sh -profiles .tools/pgo -servers tuned hot
//	go tool pprof -proto .tools/pgo/*.prof > .tools/pgo/cpu.pprof
//	go build -pgo .tools/pgo/cpu.pprof -o .tools/pgo/caddy ./bench/caddy
//	./bench/run.sh -against .tools/pgo/caddy -servers tuned hot
func (c *contender) profile(ctx context.Context, r row, folder, suite string) error {
	pool, err := r.endpoint(c.endpoints).DialPool(connections)
	if err != nil {
		return err
	}
	defer pool.Close()
	profile, err := c.node.ProfileCPU(func() error {
		return pool.Run(ctx, c.catalogs[r.size], r.ask, c.traffic.For(profileTime), new(load.Tally))
	})
	if err != nil {
		return err
	}
	return saveProfile(folder, fmt.Sprintf("%s, %s, %v", suite, c.name, r), profile)
}

// saveProfile writes a profile to a file that is named after its row.
func saveProfile(folder, row string, profile []byte) error {
	if err := os.MkdirAll(folder, 0o755); err != nil {
		return err
	}
	name := strings.NewReplacer(", ", "-", " ", "", "/", "").Replace(row) + ".prof"
	return os.WriteFile(filepath.Join(folder, name), profile, 0o644)
}

// countAllocations returns those of a hit on a kept connection, in the whole
// process. It takes the least of three counts, since background work comes and
// goes, and an allocation in a hit does not.
func (c *contender) countAllocations(ctx context.Context, r row) (float64, error) {
	pool, err := r.endpoint(c.endpoints).DialPool(1)
	if err != nil {
		return 0, err
	}
	defer pool.Close()
	var made []int64
	var before int64
	// The first step warms up, and the next two find what it costs to read the count.
	for _, hits := range []int{100, 0, 0, countedHits, countedHits, countedHits} {
		err := pool.Run(ctx, c.catalogs[r.size], r.ask, c.traffic.Take(hits), new(load.Tally))
		heap, errHeap := c.node.HeapAsItIs(ctx)
		if err = cmp.Or(err, errHeap); err != nil {
			return 0, err
		}
		made, before = append(made, heap.Mallocs-before), heap.Mallocs
	}
	return float64(max(0, slices.Min(made[3:])-slices.Min(made[1:3]))) / countedHits, nil
}
