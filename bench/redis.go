package main

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/configshield/configshield/bench/internal/corpus"
	"github.com/configshield/configshield/bench/internal/load"
	"github.com/configshield/configshield/bench/internal/report"
	"github.com/configshield/configshield/bench/internal/rig"
)

// A redisRun is a node reading, one at a time, teams that only Redis has.
type redisRun struct {
	latencies load.Durations
	// Each of these is for one team.
	trips, heap, redis, disk float64
}

// redis measures a Redis hit, and what a team costs in each tier.
func (b *bench) redis(ctx context.Context) error {
	hits := b.Table("A Redis hit, as the client sees it", "Config", "Requests", "Round trips to Redis", "p50, ms", "p99, ms")
	sizing := b.Table("Bytes for each team", "Config", "Heap", "Redis", "Disk")
	for _, catalog := range []*load.Catalog{load.NewCatalog(corpus.Small, 5000), load.NewCatalog(corpus.Large, 300)} {
		run, err := b.readFromRedis(ctx, catalog)
		if err != nil {
			return err
		}
		size, p99 := catalog.Size.String(), run.latencies.Percentile(99)
		hits.Row(size, report.Count(float64(catalog.Len())), fmt.Sprintf("%.2f", run.trips), report.Millis(run.latencies.Percentile(50)), report.Millis(p99))
		sizing.Row(size, report.Count(run.heap), report.Count(run.redis), report.Count(run.disk))
		// The count also has the nodes' own polls, a few a second.
		b.Target("Redis hit, "+size+": round trips, to the nearest tenth", float64(int(10*run.trips+0.5))/10, report.AtMost(1))
		b.Target("Redis hit, "+size+": p99 in ms", p99.Seconds()*1000, report.Under(2))
	}
	return nil
}

func (b *bench) readFromRedis(ctx context.Context, catalog *load.Catalog) (run redisRun, err error) {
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
	if err = errors.Join(err, writer.Settle(ctx), reader.Settle(ctx)); err != nil {
		return run, err
	}

	// Redis reads once from a socket for each round trip, pipelined or not.
	var errs [6]error
	var reads [2]int64
	var heaps [2]rig.Heap
	var full int64
	heaps[0], errs[0] = reader.Heap(ctx)
	reads[0], errs[1] = redis.Info(ctx, "total_reads_processed")
	run.latencies, errs[2] = readEach(reader.HTTP1, catalog, "detail=redis")
	reads[1], errs[3] = redis.Info(ctx, "total_reads_processed")
	heaps[1], errs[4] = reader.Heap(ctx)
	full, errs[5] = redis.Info(ctx, "used_memory")

	each := func(total int64) float64 { return float64(total) / float64(catalog.Len()) }
	run.trips, run.heap = each(reads[1]-reads[0]), each(heaps[1].HeapAlloc-heaps[0].HeapAlloc)
	run.redis, run.disk = each(full-empty), each(rig.DiskUsage(reader.Dir+"/state"))
	return run, errors.Join(errs[:]...)
}

// readEach times one request for each team, whose Cache-Status must end as given.
func readEach(from load.Endpoint, catalog *load.Catalog, status string) (latencies load.Durations, _ error) {
	conn, err := from.Dial()
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	for id := range catalog.Len() {
		resp, took, err := conn.Ask(catalog, id, load.Compressed)
		if err != nil {
			return nil, err
		}
		if !strings.HasSuffix(resp.CacheStatus, status) {
			return nil, fmt.Errorf("team %d: want %s, got Cache-Status %q", id, status, resp.CacheStatus)
		}
		latencies = append(latencies, took)
	}
	return latencies, nil
}
