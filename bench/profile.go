package main

import (
	"cmp"
	"context"
	"fmt"
	"log"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/configshield/configshield/bench/internal/corpus"
	"github.com/configshield/configshield/bench/internal/load"
	"github.com/configshield/configshield/bench/internal/report"
	"github.com/configshield/configshield/bench/internal/rig"
)

const profileTime = 5 * time.Second

// profile splits the CPU of a hit by who spends it, and counts its allocations
// beyond the ceiling's.
func (b *bench) profile(ctx context.Context) error {
	rows := slices.DeleteFunc(b.chosenRows(corpus.Small, corpus.Large), func(r row) bool {
		// A 304, and the cheapest and the dearest reply with a body.
		return (r.size == corpus.Large) != (r.ask == load.Plain)
	})
	if len(rows) == 0 {
		return errNoRows
	}
	f, err := b.startField(ctx, ours, ceiling)
	if err != nil {
		return err
	}
	split := b.splitTable()
	allocations := b.Table("Allocations for a hit, in the whole process", "Row", ours, ceiling)
	var extra []float64
	for _, r := range rows {
		log.Printf("  %v", r)
		if _, err := f.contenders(ctx, r); err != nil {
			return err
		}
		cells, err := b.splitCPU(ctx, r, f.caddies[ours], contender{
			name: r.String(), catalog: f.catalogs[ours][r.size], traffic: load.Loop(0), turn: profileTime,
		})
		if err != nil {
			return err
		}
		split.Row(cells...)
		var counts [2]float64
		for i, name := range f.names {
			if counts[i], err = countAllocations(ctx, r, f.caddies[name], f.catalogs[ours][r.size]); err != nil {
				return err
			}
		}
		allocations.Row(r.String(), fmt.Sprintf("%.1f", counts[0]), fmt.Sprintf("%.1f", counts[1]))
		extra = append(extra, counts[0]-counts[1])
	}
	b.Target("Allocations for a hit beyond the ceiling's", slices.Max(extra), report.AtMost(2))
	return nil
}

func (b *bench) splitTable() *report.Table {
	return b.Table("Microseconds of CPU for a hit", slices.Concat([]string{"Row", "total"}, layers)...)
}

// splitCPU profiles c through one turn, and returns a row of a split table.
func (b *bench) splitCPU(ctx context.Context, r row, c *rig.Caddy, as contender) (cells []string, err error) {
	var profile []byte
	var profiling errgroup.Group
	profiling.Go(func() (err error) {
		profile, err = c.Admin(ctx, http.MethodGet, fmt.Sprint("/debug/pprof/profile?seconds=", as.turn.Seconds()), nil)
		return err
	})
	before := c.CPU()
	tally, err := send(ctx, r.endpoint(c.Server), connections, as.catalog, r.ask, as.traffic.For(as.turn))
	total := (c.CPU() - before).Seconds() * 1e6 / float64(len(tally.Latencies))
	if err = cmp.Or(err, profiling.Wait()); err != nil {
		return nil, err
	}
	path, err := saveProfile(cmp.Or(b.profiles, c.Dir), as.name, profile)
	if err != nil {
		return nil, err
	}
	traces, err := exec.CommandContext(ctx, "go", "tool", "pprof", "-traces", path).Output()
	if err != nil {
		return nil, fmt.Errorf("go tool pprof: %w", err)
	}
	shares := sharesOf(string(traces))
	cells = []string{as.name, fmt.Sprintf("%.1f", total)}
	for _, layer := range layers {
		cells = append(cells, fmt.Sprintf("%.1f (%.0f%%)", total*shares[layer], 100*shares[layer]))
	}
	return cells, nil
}

// saveProfile writes a profile to a file that is named after its row.
func saveProfile(folder, row string, profile []byte) (path string, _ error) {
	if err := os.MkdirAll(folder, 0o755); err != nil {
		return "", err
	}
	path = filepath.Join(folder, strings.NewReplacer(", ", "-", ": ", "-", " ", "", "/", "").Replace(row)+".prof")
	return path, os.WriteFile(path, profile, 0o644)
}

func countAllocations(ctx context.Context, r row, c *rig.Caddy, catalog *load.Catalog) (float64, error) {
	before, err := c.HeapAsItIs(ctx)
	if err != nil {
		return 0, err
	}
	tally, err := send(ctx, r.endpoint(c.Server), 1, catalog, r.ask, load.Loop(0).Take(2000))
	if err != nil {
		return 0, err
	}
	after, err := c.HeapAsItIs(ctx)
	return float64(after.Mallocs-before.Mallocs) / float64(len(tally.Latencies)), err
}
