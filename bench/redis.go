package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/configshield/configshield/bench/internal/corpus"
	"github.com/configshield/configshield/bench/internal/load"
	"github.com/configshield/configshield/bench/internal/report"
	"github.com/configshield/configshield/bench/internal/rig"
)

// A redisRun is a node reading, one at a time, teams that only Redis has.
type redisRun struct {
	score
	// trips has each read's round trips to Redis.
	trips []int64
	// Each of these is for one team.
	heap, redis, disk float64
}

// redis measures a Redis hit, and what a team costs in each tier.
func (b *bench) redis(ctx context.Context) error {
	hits := b.Table("A Redis hit", "Row", "Requests", "% with one round trip", "p50, ms", "p99, ms", "Requests per CPU-second", "Bytes on the wire")
	sizing := b.Table("Bytes for each team", "Config", "Heap", "Redis", "Disk")
	for _, r := range b.chosenRows(corpus.Small, corpus.Large) {
		if r.ask != load.Compressed {
			continue
		}
		teams := map[corpus.Size]int{corpus.Small: 3000, corpus.Large: 200}[r.size]
		run, err := b.readFromRedis(ctx, r, load.NewCatalog(r.size, teams))
		if err != nil {
			return err
		}
		slices.Sort(run.trips)
		single, _ := slices.BinarySearch(run.trips, 2)
		p99 := run.Latencies.Percentile(99)
		hits.Row(r.String(), report.Count(float64(teams)), fmt.Sprintf("%.1f", 100*float64(single)/float64(teams)),
			report.Millis(run.Latencies.Percentile(50)), report.Millis(p99), report.Count(run.rate()), report.Count(run.each(run.WireBytes)))
		if !r.http2 {
			sizing.Row(r.size.String(), report.Count(run.heap), report.Count(run.redis), report.Count(run.disk))
		}
		b.Target(fmt.Sprintf("Redis hit, %v: round trips, median", r), float64(run.trips[teams/2]), report.AtMost(1))
		b.Target(fmt.Sprintf("Redis hit, %v: p99 in ms", r), p99.Seconds()*1000, report.Under(2))
	}
	return nil
}

func (b *bench) readFromRedis(ctx context.Context, r row, catalog *load.Catalog) (run redisRun, err error) {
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

	var errs [5]error
	var heaps [2]rig.Heap
	var full int64
	heaps[0], errs[0] = reader.Heap(ctx)
	before := reader.CPU()
	errs[1] = run.readEach(ctx, r.endpoint(reader.Server), redis, catalog)
	// What the node does after it has answered is the reads' to pay for.
	errs[2] = reader.Settle(ctx, calm)
	run.cpu = reader.CPU() - before
	heaps[1], errs[3] = reader.Heap(ctx)
	full, errs[4] = redis.Info(ctx, "used_memory")

	each := func(total int64) float64 { return float64(total) / float64(catalog.Len()) }
	run.heap = each(heaps[1].HeapAlloc - heaps[0].HeapAlloc)
	run.redis, run.disk = each(full-empty), each(rig.DiskUsage(reader.Dir+"/state"))
	return run, errors.Join(errs[:]...)
}

// readEach times one request for each team. Redis reads from a socket once for
// each round trip, pipelined or not, and a few of those are the nodes' own polls.
func (run *redisRun) readEach(ctx context.Context, node load.Endpoint, redis *rig.Redis, catalog *load.Catalog) error {
	conn, err := node.Dial()
	if err != nil {
		return err
	}
	defer conn.Close()
	for id := range catalog.Len() {
		before, errBefore := redis.Info(ctx, "total_reads_processed")
		resp, took, err := conn.Ask(catalog, id, load.Compressed)
		after, errAfter := redis.Info(ctx, "total_reads_processed")
		if err = errors.Join(errBefore, err, errAfter); err != nil {
			return err
		}
		if !strings.HasSuffix(resp.CacheStatus, "detail=redis") {
			return fmt.Errorf("team %d did not come from Redis: %s", id, resp.CacheStatus)
		}
		run.Latencies, run.trips = append(run.Latencies, took), append(run.trips, after-before-1) // one read is INFO's own
	}
	run.WireBytes = conn.Received()
	return nil
}
