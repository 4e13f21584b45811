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
		return fmt.Sprintf("%v, %v", p.protocol, p.size)
	}
	return fmt.Sprintf("%v, %v, %v apart", p.protocol, p.size, p.gap)
}

var redisPlans = []redisPlan{
	{row{http1, corpus.Small, load.Compressed}, 5000, 0},
	{row{http1, corpus.Large, load.Compressed}, 300, 0},
	{row{http1, corpus.Small, load.Compressed}, 1000, 5 * time.Millisecond},
	{row{http2, corpus.Small, load.Compressed}, 1000, 5 * time.Millisecond},
	{row{http1, corpus.Large, load.Compressed}, 200, 30 * time.Millisecond},
}

// A redisRun is what came of a plan.
type redisRun struct {
	latencies load.Durations
	cpu       time.Duration
	// trips has each read's round trips to Redis.
	trips []int64
}

// redis measures a Redis hit. The node parses and compresses nothing: it answers
// with the reply that Redis holds, and then writes its copy to the disk.
func (b *bench) redis(ctx context.Context) error {
	var trips int64
	for _, plan := range redisPlans {
		row := plan.String()
		if !b.rows.MatchString(row) {
			continue
		}
		plan.teams = min(plan.teams, b.teams)
		run, err := b.readFromRedis(ctx, plan)
		if err != nil {
			return err
		}
		slices.Sort(run.trips)
		single, _ := slices.BinarySearch(run.trips, 2)
		trips = max(trips, run.trips[plan.teams/2])
		b.addLatencies(row, "", run.latencies)
		b.Add(row, "", cpuMicros, float64(run.cpu.Microseconds())/float64(plan.teams))
		b.Add(row, "", "% with one round trip", 100*float64(single)/float64(plan.teams))
		b.Target("Redis hit, p99 in ms", row, millis(run.latencies.Percentile(99)), report.Under(2))
	}
	if trips == 0 {
		return errors.New(`-rows matches none; they are named like "HTTP/2, 2 kB, 5ms apart"`)
	}
	b.Target("Redis hit, median round trips of the worst row", "", float64(trips), report.AtMost(1))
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
	defer writer.Stop()
	defer reader.Stop()
	err = send(ctx, writer.HTTP1, 4, catalog, load.Plain, load.Each(catalog.Len()))
	if err = errors.Join(err, writer.Settle(ctx, calm), reader.Settle(ctx, calm)); err != nil {
		return run, err
	}
	before := reader.CPU()
	err = run.readEach(ctx, plan.endpoint(reader.Endpoints), redis, catalog, plan.gap)
	// What the node does after it has answered is the reads' to pay for.
	err = errors.Join(err, reader.Settle(ctx, calm))
	run.cpu = reader.CPU() - before
	return run, err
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
	for id := range catalog.Len() {
		before, errBefore := redis.Info(ctx, "total_reads_processed")
		_, took, err := conn.Ask(catalog, id, load.Compressed)
		after, errAfter := redis.Info(ctx, "total_reads_processed")
		if err = errors.Join(errBefore, err, errAfter); err != nil {
			return err
		}
		run.latencies, run.trips = append(run.latencies, took), append(run.trips, after-before-1) // one read is INFO's own
		time.Sleep(gap)
	}
	return nil
}
