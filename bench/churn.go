package main

import (
	"cmp"
	"context"
	"fmt"

	"golang.org/x/sync/errgroup"

	"github.com/configshield/configshield/bench/internal/corpus"
	"github.com/configshield/configshield/bench/internal/load"
	"github.com/configshield/configshield/bench/internal/report"
	"github.com/configshield/configshield/bench/internal/rig"
)

const (
	churnMemory = 64 << 20
	// churnTeams take about three times churnMemory.
	churnTeams = 18_000
)

// churn measures a node that keeps evicting, against its memory setting.
func (b *bench) churn(ctx context.Context) error {
	table := b.Table(fmt.Sprintf("MiB, with `memory %sMiB` and %s teams", report.MiB(churnMemory), report.Count(churnTeams)),
		"Server", "Idle heap", "Live heap, peak", "Idle resident", "Resident, peak")
	for _, name := range []string{ours, untuned} {
		node, err := b.shield(rig.CaddyOptions{Tuned: name == ours, Origin: b.rig.Origin(0), Fresh: forever, Memory: churnMemory})
		if err != nil {
			return err
		}
		idle, err := node.Heap(ctx)
		if err != nil {
			return err
		}
		idleResident, _ := node.Resident()
		heap, err := churnNode(ctx, node)
		if err != nil {
			return err
		}
		_, resident := node.Resident()
		table.Row(name, report.MiB(idle.HeapAlloc), report.MiB(heap), report.MiB(idleResident), report.MiB(resident))
		b.Target(name+": live heap beyond idle, over `memory`", float64(heap-idle.HeapAlloc)/churnMemory, report.AtMost(1.15))
		b.Target(name+": resident beyond idle, over `memory`", float64(resident-idleResident)/churnMemory, report.AtMost(2.5))
	}
	return nil
}

// churnNode reads every team while a few stay popular, and returns the most
// live heap that it saw. It pauses to look, since what is allocated during a
// collection passes for live.
func churnNode(ctx context.Context, node *rig.Caddy) (peak int64, _ error) {
	const looks = 6
	catalog := load.NewCatalog(corpus.Small, churnTeams)
	popular := load.Loop(corpus.Zipf(churnTeams/looks, churnTeams)...)
	for look := range looks {
		fresh := load.Each(churnTeams / looks)
		var both errgroup.Group
		for _, traffic := range []load.Traffic{
			func() (int, bool) { id, ok := fresh(); return look*churnTeams/looks + id, ok },
			popular.Take(churnTeams / looks),
		} {
			both.Go(func() error {
				_, err := send(ctx, node.HTTP1, 8, catalog, load.Compressed, traffic)
				return err
			})
		}
		err := both.Wait()
		heap, heapErr := node.Heap(ctx)
		if err = cmp.Or(err, heapErr); err != nil {
			return 0, err
		}
		peak = max(peak, heap.HeapAlloc)
	}
	return peak, nil
}
