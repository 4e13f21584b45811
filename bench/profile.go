package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/configshield/configshield/bench/internal/load"
)

const (
	profileTime = 5 * time.Second
	countedHits = 2000
)

// profile keeps the CPU profile of a turn of its own, which counts in no figure.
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

// countAllocations returns those of a hit on a kept connection, in the whole process.
func (c *contender) countAllocations(ctx context.Context, r row) (float64, error) {
	pool, err := r.endpoint(c.endpoints).DialPool(1)
	if err != nil {
		return 0, err
	}
	defer pool.Close()
	// The first step warms up, and the second finds what it costs to read the count.
	var counts [3]int64
	for step, hits := range []int{100, 0, countedHits} {
		err := pool.Run(ctx, c.catalogs[r.size], r.ask, c.traffic.Take(hits), new(load.Tally))
		heap, errHeap := c.node.HeapAsItIs(ctx)
		if err = cmp.Or(err, errHeap); err != nil {
			return 0, err
		}
		counts[step] = heap.Mallocs
	}
	reading := counts[1] - counts[0]
	return float64(max(0, counts[2]-counts[1]-reading)) / countedHits, nil
}
