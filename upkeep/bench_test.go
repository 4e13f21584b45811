//go:build unix

package upkeep_test

import (
	"context"
	"fmt"
	"log/slog"
	"runtime"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/jsondoc"
	"github.com/configshield/configshield/internal/reply"
	"github.com/configshield/configshield/internal/testing/testenv"
	"github.com/configshield/configshield/source/postgres"
	"github.com/configshield/configshield/upkeep"
)

// teamsInPostgres returns a source of configs of about 600 bytes, and 140 more
// for each survey.
func teamsInPostgres(b *testing.B, teams, surveys int) *postgres.Source {
	server := testenv.StartPostgres(b)
	conn, err := pgx.Connect(b.Context(), server.DSN)
	must(b, err)
	defer conn.Close(b.Context())
	_, err = conn.Exec(b.Context(), fmt.Sprintf(`
		CREATE TABLE teams (token text PRIMARY KEY, config jsonb);
		INSERT INTO teams SELECT 'phc_' || i, jsonb_build_object(
			'token', 'phc_' || i, 'supportedCompression', '["gzip", "gzip-js"]'::jsonb, 'hasFeatureFlags', i %% 2 = 0,
			'captureDeadClicks', false, 'capturePerformance', '{"network_timing": true, "web_vitals": false}'::jsonb,
			'autocapture_opt_out', false, 'analytics', '{"endpoint": "/i/v0/e/"}'::jsonb, 'heatmaps', true,
			'surveys', (SELECT jsonb_agg(jsonb_build_object('id', md5(i || '.' || n), 'name', 'Survey ' || n, 'type', 'popover',
				'questions', jsonb_build_array(jsonb_build_object('question', 'How was step ' || n || '?', 'type', 'open')))) FROM generate_series(1, %d) n),
			'sessionRecording', jsonb_build_object('endpoint', '/s/', 'consoleLogRecordingEnabled', true, 'sampleRate', '0.50',
				'linkedFlag', md5(i::text), 'urlTriggers', '[]'::jsonb, 'urlBlocklist', '[]'::jsonb, 'eventTriggers', '[]'::jsonb),
			'errorTracking', '{"autocaptureExceptions": false, "suppressionRules": []}'::jsonb, 'siteApps', '[]'::jsonb
		) FROM generate_series(0, %d) i;
		ANALYZE teams`, surveys, teams-1))
	must(b, err)
	source, err := postgres.New(postgres.Options{
		DSN:     server.DSN,
		Queries: map[string]string{"config": "SELECT config FROM teams WHERE token = $1"},
		Keys:    map[string]string{"config": "SELECT token FROM teams"},
	})
	must(b, err)
	b.Cleanup(source.Close)
	return source
}

func benchNode(b *testing.B, s setup) (*hypercache.Store, *hypercache.Cache[[]byte], *upkeep.Keeper) {
	s.cache.Logger, s.cache.RedisTimeout = slog.New(slog.DiscardHandler), patience
	store, err := hypercache.New(s.cache)
	must(b, err)
	b.Cleanup(store.Close)
	cache, err := hypercache.Register(store, hypercache.Kind[[]byte]{
		Name:      "config",
		Normalize: func(_ string, body []byte) ([]byte, error) { return jsondoc.Canonical(body) },
		Packing:   reply.Whole,
		Decode:    func(_ string, body []byte) ([]byte, error) { return body, nil },
	})
	must(b, err)
	keeper, err := upkeep.New(store, s.cache, s.opts)
	must(b, err)
	store.Start()
	return store, cache, keeper
}

func ownCPU() time.Duration {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // cannot fail with these arguments
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

func redisCPU(b *testing.B, server *testenv.Redis) (total time.Duration) {
	info := server.Client.InfoMap(b.Context(), "cpu")
	for _, name := range []string{"used_cpu_sys", "used_cpu_user"} {
		seconds, err := strconv.ParseFloat(info.Item("CPU", name), 64)
		must(b, err)
		total += time.Duration(seconds * float64(time.Second))
	}
	return total
}

func liveHeap() uint64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return stats.HeapAlloc
}

// BenchmarkWarm warms 100,000 teams from PostgreSQL into an empty Redis, with
// a shield's default settings. heap-ratio is the live heap at nine tenths of the way
// over that at one tenth.
func BenchmarkWarm(b *testing.B) {
	b.Run("600B", func(b *testing.B) { benchmarkWarm(b, 0) })
	b.Run("2kB", func(b *testing.B) { benchmarkWarm(b, 10) })
}

func benchmarkWarm(b *testing.B, surveys int) {
	const teams = 100_000
	source := teamsInPostgres(b, teams, surveys)
	s, server := from(source).withDisk(b.TempDir()).withNewRedis(b)
	s.opts.Concurrency = source.WarmConcurrency()
	_, _, keeper := benchNode(b, s)
	var early, late uint64
	own, redis := ownCPU(), redisCPU(b, server)
	for b.Loop() {
		must(b, server.Client.FlushAll(b.Context()).Err())
		early, late = 0, 0
		counts, err := keeper.Warm(b.Context(), upkeep.WarmRequest{}, func(p upkeep.Progress) {
			if early == 0 && p.Done >= teams/10 {
				early = liveHeap()
			} else if late == 0 && p.Done >= teams*9/10 {
				late = liveHeap()
			}
		})
		if err != nil || counts.Warmed != teams {
			b.Fatalf("%+v, %v", counts, err)
		}
	}
	all := float64(b.N * teams)
	b.ReportMetric(all/b.Elapsed().Seconds(), "teams/s")
	b.ReportMetric(float64((ownCPU()-own).Microseconds())/all, "own-µs/team")
	b.ReportMetric(float64((redisCPU(b, server)-redis).Microseconds())/all, "redis-µs/team")
	b.ReportMetric(float64(late)/(1<<20), "heap-MiB")
	b.ReportMetric(float64(late)/float64(early), "heap-ratio")
	if stored := countKeys(b, s.cache.Redis, "live/cache/"); stored != teams {
		b.Fatalf("Redis has %d teams", stored)
	}
}

// BenchmarkBumpUnderLoad bumps the version of 10,000 teams while they are all
// being read. It fails if a read does, or if the source is asked faster than
// RefillRate allows.
func BenchmarkBumpUnderLoad(b *testing.B) {
	const teams, refillRate = 10_000, 1000
	var fetches atomic.Int64
	s, _ := from(teamsInPostgres(b, teams, 0)).withNewRedis(b)
	s.cache.RefillRate, s.cache.Revalidate = refillRate, time.Hour
	s.cache.Observer = func(e hypercache.Event) {
		if e.Op == hypercache.OpFetch {
			fetches.Add(1)
		}
	}
	store, cache, _ := benchNode(b, s)
	keys := make([]string, teams)
	for i := range keys {
		keys[i] = team(i)
	}
	var reads, failures atomic.Int64
	readAll := func(ctx context.Context) {
		for _, key := range keys {
			if _, err := cache.Get(ctx, key); err != nil {
				failures.Add(1)
			}
		}
		reads.Add(teams)
	}
	readAll(b.Context())

	var busiest float64
	for b.Loop() {
		fetches.Store(0)
		var done atomic.Bool
		var readers sync.WaitGroup
		for range 2 {
			readers.Go(func() {
				for !done.Load() {
					readAll(b.Context())
					time.Sleep(50 * time.Millisecond)
				}
			})
		}
		_, err := store.Bump(b.Context(), hypercache.Scope{}, 100)
		for deadline := time.Now().Add(5 * time.Minute); err == nil && fetches.Load() < teams && time.Now().Before(deadline); {
			before, start := fetches.Load(), time.Now()
			time.Sleep(time.Second)
			busiest = max(busiest, float64(fetches.Load()-before)/time.Since(start).Seconds())
		}
		done.Store(true)
		readers.Wait()
		if err != nil || fetches.Load() < teams {
			b.Fatalf("%d teams were fetched again: %v", fetches.Load(), err)
		}
	}
	b.ReportMetric(float64(reads.Load())/b.Elapsed().Seconds(), "reads/s")
	b.ReportMetric(float64(failures.Load()), "failed-reads")
	b.ReportMetric(busiest/refillRate, "busiest-second/rate")
	if failures.Load() > 0 || busiest > refillRate {
		b.Fatalf("%d reads failed, and the source was asked up to %.0f times a second", failures.Load(), busiest)
	}
}
