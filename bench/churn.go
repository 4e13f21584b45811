package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"golang.org/x/sync/errgroup"

	"github.com/configshield/configshield/bench/internal/corpus"
	"github.com/configshield/configshield/bench/internal/load"
	"github.com/configshield/configshield/bench/internal/report"
	"github.com/configshield/configshield/bench/internal/rig"
)

const (
	churnMemory = 64 << 20
	// churnFills is how many times over the teams fill churnMemory.
	churnFills = 3
)

// churn measures a node that keeps evicting, against its memory setting. With no
// GOMEMLIMIT, Go lets the heap double between collections and returns memory slowly.
func (b *bench) churn(ctx context.Context) error {
	teams, err := b.teamsThatFill(ctx, churnFills*churnMemory)
	if err != nil {
		return err
	}
	for _, name := range []string{caddy, tuned} {
		node, err := b.shield(rig.CaddyOptions{Tuned: name == tuned, Origin: b.rig.Origin(0), Fresh: forever, Memory: churnMemory})
		if err != nil {
			return err
		}
		idle, err := node.Heap(ctx)
		if err != nil {
			return err
		}
		idleResident, _ := node.Resident()
		heap, err := churnNode(ctx, node, teams)
		if err != nil {
			return err
		}
		_, resident := node.Resident()
		held, err := node.Held(ctx)
		if err != nil {
			return err
		}
		if held.Documents > int64(teams/2) {
			return fmt.Errorf("%s did not keep evicting: it holds %d of %d teams", name, held.Documents, teams)
		}
		node.Stop()
		live, grown := float64(heap-idle.HeapAlloc)/churnMemory, float64(resident-idleResident)/churnMemory
		b.Add("", name, teamCount, float64(teams))
		b.Add("", name, "Idle heap, bytes", float64(idle.HeapAlloc))
		b.Add("", name, "Idle resident, bytes", float64(idleResident))
		b.Add("", name, liveShare, live)
		b.Add("", name, residentShare, grown)
		b.Target("Live heap beyond idle, over `memory`", name, live, report.AtMost(1.15))
		b.Target("Resident beyond idle, over `memory`", name, grown, report.AtMost(2.5))
	}
	return nil
}

// teamsThatFill returns how many small teams take that much of `memory`, going
// by what a node counts for a sample of them.
func (b *bench) teamsThatFill(ctx context.Context, memory int64) (int, error) {
	const sample = 1000
	node, err := b.shield(rig.CaddyOptions{Origin: b.rig.Origin(0), Fresh: forever})
	if err != nil {
		return 0, err
	}
	defer node.Stop()
	err = send(ctx, node.HTTP1, 8, load.NewCatalog(corpus.Small, sample), load.Compressed, load.Each(sample))
	if err = cmp.Or(err, node.Settle(ctx, calm)); err != nil {
		return 0, err
	}
	held, err := node.Held(ctx)
	if err != nil {
		return 0, err
	}
	if held.Bytes == 0 {
		return 0, errors.New("the node counts no memory for its teams")
	}
	return int(memory * held.Documents / held.Bytes), nil
}

// churnNode reads every team while a few stay popular, and returns the most
// live heap that it saw. It pauses to look, since what is allocated during a
// collection passes for live.
func churnNode(ctx context.Context, node *rig.Caddy, teams int) (peak int64, _ error) {
	const looks = 6
	catalog := load.NewCatalog(corpus.Small, teams)
	popular := load.Loop(corpus.Zipf(teams/looks, teams)...)
	for look := range looks {
		fresh := load.Each(teams / looks)
		var both errgroup.Group
		for _, traffic := range []load.Traffic{
			func() (int, bool) { id, ok := fresh(); return look*teams/looks + id, ok },
			popular.Take(teams / looks),
		} {
			both.Go(func() error {
				return send(ctx, node.HTTP1, 8, catalog, load.Compressed, traffic)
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
