package main

import (
	"context"
	"fmt"
	"log"
	"slices"
	"time"

	"github.com/configshield/configshield/bench/internal/corpus"
	"github.com/configshield/configshield/bench/internal/load"
	"github.com/configshield/configshield/bench/internal/report"
	"github.com/configshield/configshield/bench/internal/rig"
)

// roomFor returns more memory than that many small configs take, so that none is evicted.
func roomFor(teams int) int64 { return max(256<<20, int64(teams)*16<<10) }

// longerTurns makes a row as long as the time between two collections of the
// large heap. In a short one, a collection would count many times over or never.
const longerTurns = 5

// zipf measures hits spread over many teams, beside a Configshield that has one.
func (b *bench) zipf(ctx context.Context) error {
	rows := b.chosenRows(corpus.Small)
	if len(rows) == 0 {
		return errNoRows
	}
	f, err := b.startField(ctx, oneTeam, nginx, varnish)
	if err != nil {
		return err
	}
	opts := rig.CaddyOptions{Tuned: true, Origin: f.origin, Fresh: forever, Memory: roomFor(b.teams)}
	for _, name := range b.builds() {
		if err := b.addCaddy(f, name, opts); err != nil {
			return err
		}
	}
	names := append(b.builds(), nginx, varnish)

	trace := corpus.Zipf(b.teams, 2_000_000)
	contenders := []contender{{oneTeam, f.servers[oneTeam], f.catalogs[oneTeam][corpus.Small], load.Loop(0), b.round}}
	for _, name := range names {
		log.Printf("  filling %s", name)
		c := contender{name, f.servers[name], load.NewCatalog(corpus.Small, b.teams), load.Loop(trace...), b.round}
		if f.caddies[name] != nil {
			c.turn *= longerTurns
		}
		if err := fill(ctx, c.server, c.catalog); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		contenders = append(contenders, c)
	}
	var results []result
	for _, r := range rows {
		// After a pause the background compressor starts with a burst. The rounds
		// are to see its steady pace.
		res, err := b.race(ctx, r, f.origin, contenders, 2*time.Second)
		if err != nil {
			return err
		}
		results = append(results, res)
	}

	teams := report.Count(float64(b.teams)) + " teams"
	b.worst(teams+", over one team", results, report.AtLeast(0.9), rateOver(oneTeam))
	b.againstPeers(teams, results)
	b.tabulate(slices.Insert(names, 1, oneTeam), results, f.servers)

	split := b.splitTable()
	for _, c := range contenders[:2] {
		node := f.caddies[c.name]
		c.name, c.turn = fmt.Sprintf("%s: %v", c.name, rows[0]), longerTurns*profileTime
		cells, err := b.splitCPU(ctx, rows[0], node, c)
		if err != nil {
			return err
		}
		split.Row(cells...)
	}
	return nil
}
