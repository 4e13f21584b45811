package main

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/configshield/configshield/bench/internal/corpus"
	"github.com/configshield/configshield/bench/internal/load"
	"github.com/configshield/configshield/bench/internal/report"
	"github.com/configshield/configshield/bench/internal/rig"
)

// roomPerTeam is more memory than a small config takes, so that none is evicted.
const roomPerTeam = 16 << 10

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
	shield, err := b.shield(rig.CaddyOptions{Tuned: true, Origin: f.origin, Fresh: forever, Memory: max(256<<20, int64(b.teams)*roomPerTeam)})
	if err != nil {
		return err
	}
	f.servers[ours] = shield.Server

	trace := corpus.Zipf(b.teams, 2_000_000)
	contenders := []contender{{oneTeam, f.servers[oneTeam], f.catalogs[oneTeam][corpus.Small], load.Loop(0), b.round}}
	for _, name := range []string{ours, nginx, varnish} {
		log.Printf("  filling %s", name)
		c := contender{name, f.servers[name], load.NewCatalog(corpus.Small, b.teams), load.Loop(trace...), b.round}
		if name == ours {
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
	b.worst(teams+", over one team", results, report.AtLeast(0.85), rateOver(oneTeam))
	b.againstPeers(teams, results)
	b.tabulate([]string{ours, oneTeam, nginx, varnish}, results, f.servers)
	return nil
}
