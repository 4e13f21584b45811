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
	fromOrigin = "from origin"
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

// A costRig is a plan with what its runs share.
type costRig struct {
	costPlan
	origin *rig.Origin
	// checked has seen every team, so that each run does the same work to check its replies.
	checked *load.Catalog
}

// cost measures a team's first read and what it takes to hold, beside Varnish.
// The nodes are on default settings, and no server is kept to one core.
//
// From Redis, half of a first read is system calls, and about a quarter is the
// disk copy, which Varnish does not make.
func (b *bench) cost(ctx context.Context) error {
	if err := b.rig.NeedDisk(int64(b.repeats) * costDisk); err != nil {
		return err
	}
	for _, plan := range costPlans {
		if !b.rows.MatchString(plan.name) {
			continue
		}
		plan.teams = min(plan.teams, b.teams)
		runs, err := b.repeatCosts(ctx, plan)
		if err != nil {
			return fmt.Errorf("%s: %w", plan.name, err)
		}
		for _, server := range []string{fromRedis, fromOrigin, varnish} {
			if runs[server] == nil {
				continue
			}
			byCPU := func(a, b teamCost) int { return cmp.Compare(a.cpu, b.cpu) }
			b.Add(plan.name, server, teamCount, float64(plan.teams))
			b.addCost(plan.name, server, medianCost(runs[server]))
			b.Add(plan.name, server, cpuMicros+", least", slices.MinFunc(runs[server], byCPU).cpu)
			b.Add(plan.name, server, cpuMicros+", most", slices.MaxFunc(runs[server], byCPU).cpu)
		}
		b.judgeCosts(plan.name, runs)
	}
	if len(b.Data) == 0 {
		return errors.New(`-rows matches none of "2 kB", "100 kB" and "config.js"`)
	}
	return nil
}

// repeatCosts gives the servers turns, each with new processes, and returns the runs of each.
func (b *bench) repeatCosts(ctx context.Context, plan costPlan) (map[string][]teamCost, error) {
	c := costRig{plan, b.rig.Origin(0), load.NewCatalogLike(plan.like, plan.teams)}
	c.origin.Remember.Store(true)
	if err := send(ctx, load.Endpoint{Addr: c.origin.Addr}, firstReadConnections, c.checked, load.Compressed, load.Each(plan.teams)); err != nil {
		return nil, fmt.Errorf("the origin: %w", err)
	}
	c.origin.Requests.Store(0)

	repeats := b.repeats
	if plan.like.Scripted {
		repeats = 1 // it is for sizing, and has no target
	}
	runs := map[string][]teamCost{}
	for repeat := range repeats {
		profiles := ""
		if repeat == repeats-1 {
			profiles = b.profiles // its figures include the profiler's work
		}
		fetched, shared, err := b.fleetCost(ctx, c, profiles)
		if err != nil {
			return nil, err
		}
		runs[fromOrigin], runs[fromRedis] = append(runs[fromOrigin], fetched), append(runs[fromRedis], shared)
		if plan.like.Scripted {
			break // Varnish cannot make a script for each site
		}
		peer, err := b.varnishCost(ctx, c)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", varnish, err)
		}
		runs[varnish] = append(runs[varnish], peer)
		log.Printf("  %s, µs: %.0f %s, %.0f %s, %.0f %s", plan.name, shared.cpu, fromRedis, fetched.cpu, fromOrigin, peer.cpu, varnish)
	}
	return runs, nil
}

func (b *bench) varnishCost(ctx context.Context, c costRig) (teamCost, error) {
	server, err := b.rig.Varnish(c.origin, forever)
	if err != nil {
		return teamCost{}, err
	}
	defer server.Stop()
	// Varnish listens before its worker has started, whose start is no team's cost.
	if err := send(ctx, server.HTTP1, 1, c.checked, load.Plain, load.Each(1)); err != nil {
		return teamCost{}, err
	}
	c.origin.Requests.Store(0)
	cost, err := readOnce(ctx, server, c.checked.Another())
	return cost, cmp.Or(err, wantFetches(c.origin, c.teams))
}

// fleetCost has one node fetch every team into a new Redis, and then another read them from there.
func (b *bench) fleetCost(ctx context.Context, c costRig, profiles string) (fetched, shared teamCost, _ error) {
	redis, err := b.rig.Redis()
	if err != nil {
		return fetched, shared, err
	}
	defer redis.Stop()
	empty, errEmpty := redis.Info(ctx, "used_memory")
	fetched, err = b.nodeCost(ctx, c, fromOrigin, redis, profiles)
	full, errFull := redis.Info(ctx, "used_memory")
	if err = cmp.Or(errEmpty, err, errFull); err != nil {
		return fetched, shared, fmt.Errorf("%s: %w", fromOrigin, err)
	}
	if shared, err = b.nodeCost(ctx, c, fromRedis, redis, profiles); err != nil {
		return fetched, shared, fmt.Errorf("%s: %w", fromRedis, err)
	}
	fetched.redis = float64(full-empty) / float64(c.teams)
	shared.redis = fetched.redis
	return fetched, shared, nil
}

// nodeCost measures a new node on its default settings, and stops it.
func (b *bench) nodeCost(ctx context.Context, c costRig, server string, redis *rig.Redis, profiles string) (teamCost, error) {
	catalog, fetches := c.checked.Another(), c.teams
	catalog.Tier = "source"
	if server == fromRedis {
		catalog.Tier, fetches = "redis", 0
	}
	node, err := b.shield(rig.CaddyOptions{Origin: c.origin, Redis: redis, Fresh: forever})
	if err != nil {
		return teamCost{}, err
	}
	defer node.Stop()
	cost, err := readOnceFromNode(ctx, node, catalog, profiles, c.name+", "+server)
	return cost, cmp.Or(err, wantFetches(c.origin, fetches))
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
	}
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
		cost := medianCost(runs[row.server])
		b.Target("First read's CPU over Varnish's", name+", "+row.server, cost.cpu/peer.cpu, report.AtMost(row.cpu))
		b.Target("Resident memory over Varnish's", name+", "+row.server, cost.resident/peer.resident, report.AtMost(2))
	}
}
