package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/configshield/configshield/bench/internal/corpus"
	"github.com/configshield/configshield/bench/internal/load"
	"github.com/configshield/configshield/bench/internal/report"
	"github.com/configshield/configshield/bench/internal/rig"
)

// A redisPlan is how a node is to read, one at a time, teams that only Redis has.
type redisPlan struct {
	row
	teams int
	// gap is the pause after each answer. With none the node is saturated, since
	// it has work to do after it has answered.
	gap time.Duration
}

func (p redisPlan) String() string {
	if p.gap == 0 {
		return fmt.Sprintf("%s, %v, back to back", p.protocol(), p.size)
	}
	return fmt.Sprintf("%s, %v, %v apart", p.protocol(), p.size, p.gap)
}

var redisPlans = []redisPlan{
	{row{false, corpus.Small, load.Compressed}, 2000, 5 * time.Millisecond},
	{row{true, corpus.Small, load.Compressed}, 2000, 5 * time.Millisecond},
	{row{false, corpus.Small, load.Compressed}, 5000, 0},
	{row{false, corpus.Large, load.Compressed}, 200, 30 * time.Millisecond},
	{row{false, corpus.Large, load.Compressed}, 300, 0},
}

// A redisRun is what came of a plan.
type redisRun struct {
	score
	// trips has each read's round trips to Redis.
	trips []int64
	// again has the latencies of memory hits at the same pace.
	again load.Durations
	// Each of these is for one team.
	heap, redis, disk float64
}

// redis measures a Redis hit, and what a team costs in each tier.
func (b *bench) redis(ctx context.Context) error {
	hits := b.Table("A Redis hit", "Row", "Requests", "% with one round trip", "p50 / p99, ms", "A memory hit at that pace",
		"Requests per CPU-second", "Bytes on the wire")
	sizing := b.Table("Bytes for each team", "Config", "Heap", "Redis", "Disk")
	var trips int64
	for _, plan := range redisPlans {
		if !b.rows.MatchString(plan.String()) {
			continue
		}
		run, err := b.readFromRedis(ctx, plan)
		if err != nil {
			return err
		}
		slices.Sort(run.trips)
		single, _ := slices.BinarySearch(run.trips, 2)
		trips = max(trips, run.trips[plan.teams/2])
		p99 := run.Latencies.Percentile(99)
		hits.Row(plan.String(), report.Count(float64(plan.teams)), fmt.Sprintf("%.1f", 100*float64(single)/float64(plan.teams)),
			spread(run.Latencies), spread(run.again), report.Count(run.rate()), report.Count(run.each(run.WireBytes)))
		if plan.gap == 0 {
			sizing.Row(plan.size.String(), report.Count(run.heap), report.Count(run.redis), report.Count(run.disk))
		}
		b.Target(fmt.Sprintf("Redis hit, %v: p99 in ms", plan), p99.Seconds()*1000, report.Under(2))
	}
	if trips == 0 {
		return errNoRows
	}
	b.Target("Redis hit: round trips, median of the worst row", float64(trips), report.AtMost(1))
	return nil
}

func (b *bench) readFromRedis(ctx context.Context, plan redisPlan) (run redisRun, err error) {
	catalog := load.NewCatalog(plan.size, plan.teams)
	redis, err := b.rig.Redis()
	if err != nil {
		return run, err
	}
	nodes, err := b.shields(2, rig.CaddyOptions{Tuned: true, Origin: b.rig.Origin(0), Redis: redis, Fresh: forever})
	if err != nil {
		return run, err
	}
	writer, reader := nodes[0], nodes[1]
	empty, err := redis.Info(ctx, "used_memory")
	if err == nil {
		_, err = send(ctx, writer.HTTP1, 4, catalog, load.Plain, load.Each(catalog.Len()))
	}
	if err = errors.Join(err, writer.Settle(ctx, calm), reader.Settle(ctx, calm)); err != nil {
		return run, err
	}

	var errs [6]error
	var heaps [2]rig.Heap
	var full int64
	heaps[0], errs[0] = reader.Heap(ctx)
	before := reader.CPU()
	errs[1] = run.readEach(ctx, plan.endpoint(reader.Server), redis, catalog, plan.gap)
	// What the node does after it has answered is the reads' to pay for.
	errs[2] = reader.Settle(ctx, calm)
	run.cpu = reader.CPU() - before
	heaps[1], errs[3] = reader.Heap(ctx)
	full, errs[4] = redis.Info(ctx, "used_memory")
	run.again, errs[5] = readAgain(plan.endpoint(reader.Server), catalog, plan.gap)

	each := func(total int64) float64 { return float64(total) / float64(catalog.Len()) }
	run.heap = each(heaps[1].HeapAlloc - heaps[0].HeapAlloc)
	run.redis, run.disk = each(full-empty), each(rig.DiskUsage(reader.Dir+"/state"))
	return run, errors.Join(errs[:]...)
}

// readEach times one request for each team. Redis reads from a socket once for
// each round trip, pipelined or not, and a few of those are the nodes' own polls.
func (run *redisRun) readEach(ctx context.Context, node load.Endpoint, redis *rig.Redis, catalog *load.Catalog, gap time.Duration) error {
	conn, err := node.Dial()
	if err != nil {
		return err
	}
	defer conn.Close()
	catalog.Tier = "redis"
	defer func() { catalog.Tier = "" }()
	for id := range catalog.Len() {
		before, errBefore := redis.Info(ctx, "total_reads_processed")
		_, took, err := conn.Ask(catalog, id, load.Compressed)
		after, errAfter := redis.Info(ctx, "total_reads_processed")
		if err = errors.Join(errBefore, err, errAfter); err != nil {
			return err
		}
		run.Latencies, run.trips = append(run.Latencies, took), append(run.trips, after-before-1) // one read is INFO's own
		time.Sleep(gap)
	}
	run.WireBytes = conn.Received()
	return nil
}

// readAgain times hits on half of the teams, which shows what of a latency is
// HTTP's and the machine's.
func readAgain(node load.Endpoint, catalog *load.Catalog, gap time.Duration) (latencies load.Durations, _ error) {
	conn, err := node.Dial()
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	for id := range catalog.Len() / 2 {
		_, took, err := conn.Ask(catalog, id, load.Compressed)
		if err != nil {
			return nil, err
		}
		latencies = append(latencies, took)
		time.Sleep(gap)
	}
	return latencies, nil
}
