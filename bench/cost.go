package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log"
	"slices"

	"github.com/configshield/configshield/bench/internal/corpus"
	"github.com/configshield/configshield/bench/internal/load"
	"github.com/configshield/configshield/bench/internal/report"
	"github.com/configshield/configshield/bench/internal/rig"
)

// With Varnish, these are the servers of the cost suite.
const (
	fromRedis  = "from Redis"
	fromOrigin = "from the origin"
)

// costDisk is more than the nodes of one repeat write.
const costDisk = 1 << 30

// A costPlan is teams that are each read once.
type costPlan struct {
	name  string
	like  corpus.Team
	teams int
}

var costPlans = []costPlan{
	{corpus.Small.String(), corpus.Team{Size: corpus.Small}, 20_000},
	{corpus.Large.String(), corpus.Team{Size: corpus.Large}, 1_500},
	{"config.js", corpus.Team{Size: corpus.Small, Scripted: true}, 5_000},
}

func (p costPlan) row(server string) string { return p.name + ", " + server }

// catalog returns a new one, so that every run does the same work to check its replies.
func (p costPlan) catalog(tier string) *load.Catalog {
	catalog := load.NewCatalogLike(p.like, p.teams)
	catalog.Tier = tier
	return catalog
}

// cost measures a team's first read and what it takes to hold, beside Varnish.
func (b *bench) cost(ctx context.Context) error {
	if err := b.rig.NeedDisk(int64(b.repeats) * costDisk); err != nil {
		return err
	}
	table := b.Table(fmt.Sprintf("For each team, median of %d (in brackets, over Varnish's)", b.repeats), "Row", "Teams", "CPU, µs",
		"CPU, least to most", "Resident, bytes", "Live heap, bytes", "Redis, bytes", "Disk, bytes", "% still in memory")
	measured := false
	for _, plan := range costPlans {
		servers := slices.DeleteFunc([]string{varnish, fromRedis, fromOrigin}, func(server string) bool {
			return !b.rows.MatchString(plan.row(server))
		})
		if len(servers) == 0 {
			continue
		}
		runs, err := b.repeatCosts(ctx, plan, servers)
		if err != nil {
			return err
		}
		for _, server := range servers {
			table.Row(costCells(plan, server, runs)...)
		}
		if !plan.like.Scripted {
			b.judgeCosts(plan.name, runs)
		}
		measured = true
	}
	if !measured {
		return errors.New(`-rows matches none; they are named like "2 kB, Varnish" and "100 kB, from Redis"`)
	}
	return nil
}

// repeatCosts gives the servers turns, each with new processes, and returns the runs of each.
func (b *bench) repeatCosts(ctx context.Context, plan costPlan, servers []string) (map[string][]teamCost, error) {
	origin := b.rig.Origin(0)
	origin.Remember.Store(true)
	if _, err := send(ctx, load.Endpoint{Addr: origin.Addr}, firstReadConnections, plan.catalog(""), load.Compressed, load.Each(plan.teams)); err != nil {
		return nil, fmt.Errorf("the origin: %w", err)
	}
	origin.Requests.Store(0)

	var filled *rig.Redis
	var written teamCost
	if slices.Contains(servers, fromRedis) {
		log.Printf("  %s: filling Redis", plan.name)
		var err error
		if filled, written, err = b.fillRedis(ctx, plan, origin, ""); err != nil {
			return nil, fmt.Errorf("%s: filling Redis: %w", plan.name, err)
		}
		defer filled.Stop()
	}

	runs := map[string][]teamCost{}
	for repeat := range b.repeats {
		profiles := ""
		if repeat == b.repeats-1 {
			profiles = b.profiles
		}
		for turn := range servers {
			server := servers[(repeat+turn)%len(servers)]
			var cost teamCost
			var err error
			switch server {
			case varnish:
				cost, err = b.varnishCost(ctx, plan, origin)
			case fromRedis:
				cost, err = b.nodeCost(ctx, plan, fromRedis, origin, filled, profiles)
				cost.redis = written.redis
			case fromOrigin:
				var redis *rig.Redis
				if redis, cost, err = b.fillRedis(ctx, plan, origin, profiles); err == nil {
					redis.Stop()
				}
			}
			if err != nil {
				return nil, fmt.Errorf("%s: %w", plan.row(server), err)
			}
			log.Printf("  %s: %.0f µs, %.0f bytes", plan.row(server), cost.cpu, cost.resident)
			runs[server] = append(runs[server], cost)
		}
	}
	return runs, nil
}

func (b *bench) varnishCost(ctx context.Context, plan costPlan, origin *rig.Origin) (teamCost, error) {
	server, err := b.rig.Varnish(origin, forever)
	if err != nil {
		return teamCost{}, err
	}
	defer server.Stop()
	// Varnish listens before its worker has started, whose start is no team's cost.
	if _, err := send(ctx, server.HTTP1, 1, plan.catalog(""), load.Plain, load.Each(1)); err != nil {
		return teamCost{}, err
	}
	origin.Requests.Store(0)
	cost, err := readOnce(ctx, server, plan.catalog(""))
	return cost, cmp.Or(err, wantFetches(origin, plan.teams))
}

// fillRedis returns a new Redis that has every team, and the cost to the node that fetched them.
func (b *bench) fillRedis(ctx context.Context, plan costPlan, origin *rig.Origin, profiles string) (*rig.Redis, teamCost, error) {
	redis, err := b.rig.Redis()
	if err != nil {
		return nil, teamCost{}, err
	}
	empty, errEmpty := redis.Info(ctx, "used_memory")
	cost, err := b.nodeCost(ctx, plan, fromOrigin, origin, redis, profiles)
	full, errFull := redis.Info(ctx, "used_memory")
	cost.redis = float64(full-empty) / float64(plan.teams)
	return redis, cost, cmp.Or(errEmpty, err, errFull)
}

// nodeCost measures a new node on its default settings, and stops it.
func (b *bench) nodeCost(ctx context.Context, plan costPlan, server string, origin *rig.Origin, redis *rig.Redis, profiles string) (teamCost, error) {
	tier, fetches := "source", plan.teams
	if server == fromRedis {
		tier, fetches = "redis", 0
	}
	node, err := b.shield(rig.CaddyOptions{Origin: origin, Redis: redis, Fresh: forever})
	if err != nil {
		return teamCost{}, err
	}
	defer node.Stop()
	cost, err := readOnceFromNode(ctx, node, plan.catalog(tier), profiles, plan.row(server))
	return cost, cmp.Or(err, wantFetches(origin, fetches))
}

// medianCost returns the median of each figure: of an even number, the greater. There must be a run.
func medianCost(runs []teamCost) teamCost {
	median := func(figure func(teamCost) float64) float64 {
		sorted := slices.SortedFunc(slices.Values(runs), func(a, b teamCost) int { return cmp.Compare(figure(a), figure(b)) })
		return figure(sorted[len(sorted)/2])
	}
	return teamCost{
		cpu:      median(func(c teamCost) float64 { return c.cpu }),
		elapsed:  median(func(c teamCost) float64 { return c.elapsed }),
		resident: median(func(c teamCost) float64 { return c.resident }),
		heap:     median(func(c teamCost) float64 { return c.heap }),
		redis:    median(func(c teamCost) float64 { return c.redis }),
		disk:     median(func(c teamCost) float64 { return c.disk }),
		held:     median(func(c teamCost) float64 { return c.held }),
	}
}

func costCells(plan costPlan, server string, runs map[string][]teamCost) []string {
	cost := medianCost(runs[server])
	cpu, resident := report.Count(cost.cpu), report.Count(cost.resident)
	own := []string{notTaken, notTaken, notTaken, notTaken}
	if server != varnish {
		own = []string{report.Count(cost.heap), report.Count(cost.redis), report.Count(cost.disk), report.Count(100 * cost.held)}
		if runs[varnish] != nil {
			peer := medianCost(runs[varnish])
			cpu += fmt.Sprintf(" (%.2f)", cost.cpu/peer.cpu)
			resident += fmt.Sprintf(" (%.2f)", cost.resident/peer.resident)
		}
	}
	byCPU := func(a, b teamCost) int { return cmp.Compare(a.cpu, b.cpu) }
	cpuRange := report.Count(slices.MinFunc(runs[server], byCPU).cpu) + " to " + report.Count(slices.MaxFunc(runs[server], byCPU).cpu)
	return append([]string{plan.row(server), report.Count(float64(plan.teams)), cpu, cpuRange, resident}, own...)
}

// judgeCosts adds the targets of the rows that ran beside Varnish.
func (b *bench) judgeCosts(name string, runs map[string][]teamCost) {
	if runs[varnish] == nil {
		return
	}
	peer := medianCost(runs[varnish])
	for _, row := range []struct {
		server string
		cpu    float64
	}{{fromRedis, 1}, {fromOrigin, 3}} {
		if runs[row.server] == nil {
			continue
		}
		cost := medianCost(runs[row.server])
		b.Target(fmt.Sprintf("%s, %s: CPU of a first read, over Varnish's", name, row.server), cost.cpu/peer.cpu, report.AtMost(row.cpu))
		b.Target(fmt.Sprintf("%s, %s: resident memory, over Varnish's", name, row.server), cost.resident/peer.resident, report.AtMost(2))
	}
}
