package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/configshield/configshield/bench/internal/load"
	"github.com/configshield/configshield/bench/internal/rig"
)

const (
	firstReadConnections = 8
	// firstReadCalm is longer than calm, so that a wait for the disk does not pass
	// for the end of the background work.
	firstReadCalm = time.Second
)

// A teamCost is what a server spent for each team that it read once. Times are
// in microseconds and sizes in bytes.
type teamCost struct {
	// cpu leaves out Redis's own, and the kernel's later writing of files.
	cpu, elapsed float64
	// resident is the growth of the memory that no file backs, with no collection forced.
	resident float64
	// The rest are Configshield's alone.
	heap, redis, disk float64
}

func (b *bench) addCost(row, server string, c teamCost) {
	b.Add(row, server, cpuMicros, c.cpu)
	b.Add(row, server, "Elapsed, µs", c.elapsed)
	b.Add(row, server, residentBytes, c.resident)
	if c.heap != 0 {
		b.Add(row, server, "Live heap, bytes", c.heap)
		b.Add(row, server, "Disk, bytes", c.disk)
	}
	if c.redis != 0 {
		b.Add(row, server, "Redis, bytes", c.redis)
	}
}

// readOnce asks an idle server for each team, and waits until it is idle again.
func readOnce(ctx context.Context, s *rig.Server, catalog *load.Catalog) (teamCost, error) {
	if err := s.Settle(ctx, calm); err != nil {
		return teamCost{}, err
	}
	resident, cpu, start := s.Anonymous(), s.CPU(), time.Now()
	if err := send(ctx, s.HTTP1, firstReadConnections, catalog, load.Compressed, load.Each(catalog.Len())); err != nil {
		return teamCost{}, err
	}
	elapsed := time.Since(start)
	err := s.Settle(ctx, firstReadCalm)
	teams := float64(catalog.Len())
	return teamCost{
		cpu:      float64((s.CPU() - cpu).Microseconds()) / teams,
		elapsed:  float64(elapsed.Microseconds()) / teams,
		resident: float64(s.Anonymous()-resident) / teams,
	}, err
}

// readOnceFromNode is readOnce with what only Configshield can tell. If profiles
// names a folder, the node's CPU and heap profiles are kept there.
func readOnceFromNode(ctx context.Context, node *rig.Caddy, catalog *load.Catalog, profiles, row string) (cost teamCost, err error) {
	idle, _, err := liveHeap(ctx, node)
	if err != nil {
		return cost, err
	}
	read := func() (err error) {
		cost, err = readOnce(ctx, node.Server, catalog)
		return err
	}
	var cpuProfile []byte
	if profiles == "" {
		err = read()
	} else {
		cpuProfile, err = node.ProfileCPU(read)
	}
	if err != nil {
		return cost, err
	}
	full, heapProfile, errHeap := liveHeap(ctx, node)
	held, errHeld := node.Held(ctx)
	if err := errors.Join(errHeap, errHeld); err != nil {
		return cost, err
	}
	if held.Documents < int64(catalog.Len()) {
		return cost, fmt.Errorf("the node holds only %d of %d teams, which would flatter its memory", held.Documents, catalog.Len())
	}
	teams := float64(catalog.Len())
	cost.heap = float64(full-idle) / teams
	cost.disk = float64(rig.DiskUsage(node.Dir+"/state")) / teams
	if profiles == "" {
		return cost, nil
	}
	return cost, errors.Join(saveProfile(profiles, row+".cpu", cpuProfile), saveProfile(profiles, row+".heap", heapProfile))
}

// liveHeap collects twice, since what is in a sync.Pool outlives one collection.
// The profile is of the first, and so shows the pools.
func liveHeap(ctx context.Context, node *rig.Caddy) (bytes int64, profile []byte, err error) {
	if profile, err = node.HeapProfile(ctx); err != nil {
		return 0, nil, err
	}
	heap, err := node.Heap(ctx)
	return heap.HeapAlloc, profile, err
}

// wantFetches fails unless the origin was asked n times since it was last called.
func wantFetches(origin *rig.Origin, n int) error {
	if got := origin.Requests.Swap(0); got != int64(n) {
		return fmt.Errorf("the origin was asked %d times, want %d", got, n)
	}
	return nil
}
