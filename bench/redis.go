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
	latencies load.Durations
	// Each of these is for one team.
	trips             int64
	heap, redis, disk float64
}

// redis measures a Redis hit, and what a team costs in each tier.
func (b *bench) redis(ctx context.Context) error {
	hits := b.Table("A Redis hit, as the client sees it", "Config", "Requests", "Round trips to Redis, median", "p50, ms", "p99, ms")
	sizing := b.Table("Bytes for each team", "Config", "Heap", "Redis", "Disk")
	for _, catalog := range []*load.Catalog{load.NewCatalog(corpus.Small, 5000), load.NewCatalog(corpus.Large, 300)} {
		run, err := b.readFromRedis(ctx, catalog)
		if err != nil {
			return err
		}
		size, p99 := catalog.Size.String(), run.latencies.Percentile(99)
		hits.Row(size, report.Count(float64(catalog.Len())), fmt.Sprint(run.trips), report.Millis(run.latencies.Percentile(50)), report.Millis(p99))
		sizing.Row(size, report.Count(run.heap), report.Count(run.redis), report.Count(run.disk))
		b.Target("Redis hit, "+size+": round trips, median", float64(run.trips), report.AtMost(1))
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
	if err = errors.Join(err, writer.Settle(ctx, calm), reader.Settle(ctx, calm)); err != nil {
		return run, err
	}

	var errs [4]error
	var heaps [2]rig.Heap
	var full int64
	heaps[0], errs[0] = reader.Heap(ctx)
	run.latencies, run.trips, errs[1] = readEach(ctx, reader, redis, catalog)
	heaps[1], errs[2] = reader.Heap(ctx)
	full, errs[3] = redis.Info(ctx, "used_memory")

	each := func(total int64) float64 { return float64(total) / float64(catalog.Len()) }
	run.heap = each(heaps[1].HeapAlloc - heaps[0].HeapAlloc)
	run.redis, run.disk = each(full-empty), each(rig.DiskUsage(reader.Dir+"/state"))
	return run, errors.Join(errs[:]...)
}

// readEach times one request for each team. Redis reads from a socket once for
// each round trip, pipelined or not; the median leaves out the nodes' own polls.
func readEach(ctx context.Context, node *rig.Caddy, redis *rig.Redis, catalog *load.Catalog) (latencies load.Durations, trips int64, _ error) {
	conn, err := node.HTTP1.Dial()
	if err != nil {
		return nil, 0, err
	}
	defer conn.Close()
	var counts []int64
	for id := range catalog.Len() {
		before, errBefore := redis.Info(ctx, "total_reads_processed")
		resp, took, err := conn.Ask(catalog, id, load.Compressed)
		after, errAfter := redis.Info(ctx, "total_reads_processed")
		if err = errors.Join(errBefore, err, errAfter); err != nil {
			return nil, 0, err
		}
		if !strings.HasSuffix(resp.CacheStatus, "detail=redis") {
			return nil, 0, fmt.Errorf("team %d did not come from Redis: %s", id, resp.CacheStatus)
		}
		latencies, counts = append(latencies, took), append(counts, after-before-1) // one read is INFO's own
	}
	slices.Sort(counts)
	return latencies, counts[len(counts)/2], nil
}
