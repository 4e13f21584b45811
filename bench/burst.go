package main

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/dustin/go-humanize/english"
	"golang.org/x/sync/errgroup"

	"github.com/configshield/configshield/bench/internal/corpus"
	"github.com/configshield/configshield/bench/internal/load"
	"github.com/configshield/configshield/bench/internal/report"
	"github.com/configshield/configshield/bench/internal/rig"
)

const (
	burstRequests = 1000
	// burstDelay keeps the origin busy until every request has arrived.
	burstDelay = 250 * time.Millisecond
)

// burst asks each node, all at once, for a team that none has.
func (b *bench) burst(ctx context.Context) error {
	for _, n := range []int{1, fleetSize} {
		for _, name := range []string{ours, nginx, varnish} {
			origin := b.rig.Origin(burstDelay)
			nodes, _, err := b.startFleet(name, n, origin)
			if err != nil {
				return err
			}
			latencies, err := stampede(ctx, nodes)
			if err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
			fetches := float64(origin.Requests.Load())
			row := english.Plural(n, "node", "")
			b.Add(row, name, originRequests, fetches)
			b.Add(row, name, p99, millis(latencies.Percentile(99)))
			if name == ours {
				b.Target("Origin requests for a burst", row, fetches, report.AtMost(1))
			}
		}
	}
	return nil
}

func stampede(ctx context.Context, nodes []*rig.Server) (load.Durations, error) {
	var conns load.Pool
	for _, node := range nodes {
		pool, err := node.HTTP1.DialPool(burstRequests)
		if err != nil {
			return nil, err
		}
		defer pool.Close()
		conns = append(conns, pool...)
	}
	catalog, latencies := load.NewCatalog(corpus.Small, 1), make(load.Durations, len(conns))
	var all errgroup.Group
	for i, conn := range conns {
		all.Go(func() (err error) {
			_, latencies[i], err = conn.Ask(catalog, 0, load.Compressed)
			return err
		})
	}
	return latencies, cmp.Or(all.Wait(), ctx.Err())
}
