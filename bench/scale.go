package main

import (
	"cmp"
	"context"
	"fmt"
	"log"

	"github.com/configshield/configshield/bench/internal/corpus"
	"github.com/configshield/configshield/bench/internal/load"
	"github.com/configshield/configshield/bench/internal/report"
	"github.com/configshield/configshield/bench/internal/rig"
)

const (
	scaleFactor = 10
	// diskPerTeam keeps a small config's block of 4 KiB clear of the mark at which
	// a node starts to remove copies.
	diskPerTeam = 6 << 10
)

// scale measures whether a team costs as much among many as among a tenth of them.
// Elapsed time includes the origin's work and the checks, which share the cores.
func (b *bench) scale(ctx context.Context) error {
	if err := b.rig.NeedDisk(int64((1+scaleFactor)*b.teams) * diskPerTeam); err != nil {
		return err
	}
	var costs [2]teamCost
	for i, teams := range []int{b.teams, scaleFactor * b.teams} {
		cost, err := b.holdTeams(ctx, teams)
		if err != nil {
			return fmt.Errorf("%d teams: %w", teams, err)
		}
		costs[i] = cost
		b.addCost(report.Count(float64(teams)), "", cost)
	}
	few, many, linear := costs[0], costs[1], report.AtMost(1.25)
	among := fmt.Sprintf(" for a team among %s, over %s", report.Count(float64(scaleFactor*b.teams)), report.Count(float64(b.teams)))
	b.Target("CPU"+among, "", many.cpu/few.cpu, linear)
	b.Target("Elapsed time"+among, "", many.elapsed/few.elapsed, linear)
	b.Target("Resident memory"+among, "", many.resident/few.resident, linear)
	b.Target("Live heap"+among, "", many.heap/few.heap, linear)
	return nil
}

// holdTeams has a new node fetch that many teams, with room for all of them.
func (b *bench) holdTeams(ctx context.Context, teams int) (teamCost, error) {
	log.Printf("  %d teams", teams)
	origin := b.rig.Origin(0)
	node, err := b.shield(rig.CaddyOptions{
		Origin: origin, Fresh: forever, Memory: roomFor(corpus.Small, teams),
		Lines: fmt.Sprint("state_limit ", max(1<<30, int64(teams)*diskPerTeam)),
	})
	if err != nil {
		return teamCost{}, err
	}
	defer node.Stop()
	catalog := load.NewCatalog(corpus.Small, teams)
	catalog.Tier = "source"
	cost, err := readOnceFromNode(ctx, node, catalog, b.profiles, fmt.Sprint("scale, ", teams))
	return cost, cmp.Or(err, wantFetches(origin, teams))
}
