package metrics_test

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/metrics"
	"github.com/configshield/configshield/purge"
	"github.com/configshield/configshield/upkeep"
)

// busy returns a collector that has seen a real store at work, and one of
// everything that takes a fleet.
func busy(t *testing.T, shield string, posthog bool) *metrics.Collector {
	c := metrics.New(shield)
	store, err := hypercache.New(hypercache.Options{
		Observer: c.Observe, Logger: slog.New(slog.DiscardHandler),
		Source: hypercache.SourceFunc(func(_ context.Context, req hypercache.Request) (hypercache.Response, error) {
			switch req.Key {
			case "phc_unknown":
				return hypercache.Response{}, hypercache.ErrNotFound
			case "phc_broken":
				return hypercache.Response{}, errors.New("no phc_broken today")
			}
			return hypercache.Response{Body: []byte("1")}, nil
		}),
	})
	must(t, err)
	t.Cleanup(store.Close)
	cache, err := hypercache.Register(store, hypercache.Kind[int]{Name: "remote_config", Timing: hypercache.Timing{Revalidate: time.Hour}})
	must(t, err)
	run := upkeep.Result{Job: "verify", Document: "remote_config", Verdict: upkeep.Faulty, Started: time.Unix(1000, 0), Counts: upkeep.Counts{Fixed: 2}}
	c.Attach(metrics.Parts{
		PostHog: posthog,
		Status: func() hypercache.Status {
			status := store.Status()
			status.Abilities = []hypercache.AbilityStatus{{Dependency: "source", Ability: hypercache.AbilityListen, Err: errors.New("no echo")}}
			return status
		},
		Ready:  func() bool { return true },
		Outbox: func() purge.Summary { return purge.Summary{Depth: 3, OldestSeconds: 7} },
		Jobs: func() []upkeep.JobStatus {
			return []upkeep.JobStatus{{Job: run.Job, Document: run.Document, Last: &run}}
		},
	})

	cache.GetMany(t.Context(), []string{"phc_batch"})
	_, err = cache.Set(t.Context(), "phc_published", []byte("2"))
	must(t, err)
	for _, key := range []string{"phc_a", "phc_a", "phc_a", "phc_unknown", "not a token", "phc_broken"} {
		_, _ = cache.Get(t.Context(), key) // the counters say how each went
	}
	c.NotModified("remote_config")
	c.ObserveJob(run)
	c.Observe(hypercache.Event{Op: hypercache.OpRead, Document: "flags", From: hypercache.FromS3, Stale: true})
	c.Observe(hypercache.Event{Op: hypercache.OpRead, Document: "flags", Err: hypercache.ErrOverBudget})
	c.Observe(hypercache.Event{Op: hypercache.OpFetch, Document: "flags", Err: hypercache.ErrTooLarge})
	c.Observe(hypercache.Event{Op: hypercache.OpEvict, Document: "flags", Key: "7"})
	c.Observe(hypercache.Event{Op: hypercache.OpVisible, Document: "flags", Key: "7", Duration: time.Second / 4})
	return c
}

// scrape returns each series as name{label=value,…}, with a histogram's count.
func scrape(t *testing.T, collectors ...*metrics.Collector) map[string]float64 {
	registry := prometheus.NewPedanticRegistry()
	for _, c := range collectors {
		must(t, c.Register(registry))
	}
	families, err := registry.Gather()
	must(t, err)
	series := map[string]float64{}
	for _, family := range families {
		for _, m := range family.GetMetric() {
			var labels []string
			for _, l := range m.GetLabel() {
				labels = append(labels, l.GetName()+"="+l.GetValue())
			}
			series[family.GetName()+"{"+strings.Join(labels, ",")+"}"] = m.GetCounter().GetValue() + m.GetGauge().GetValue() + float64(m.GetHistogram().GetSampleCount())
		}
	}
	return series
}

func wantSeries(t *testing.T, got, want map[string]float64) {
	t.Helper()
	for name, value := range want {
		if n, ok := got[name]; !ok || n != value {
			t.Errorf("%s is %v (present: %v), want %v", name, n, ok, value)
		}
	}
}

func TestEventsAreCountedWithNoTokenInAnyLabel(t *testing.T) {
	series := scrape(t, busy(t, "a", false))
	wantSeries(t, series, map[string]float64{
		"configshield_build_info{release=(devel),shield=a}":                                   1,
		"configshield_reads_total{document=remote_config,result=hit_memory,shield=a}":         2,
		"configshield_reads_total{document=remote_config,result=hit_source,shield=a}":         1,
		"configshield_reads_total{document=remote_config,result=hit_redis,shield=a}":          0,
		"configshield_reads_total{document=remote_config,result=batch_miss,shield=a}":         1,
		"configshield_reads_total{document=remote_config,result=missing,shield=a}":            1,
		"configshield_reads_total{document=remote_config,result=unavailable,shield=a}":        1,
		"configshield_reads_total{document=flags,result=hit_s3,shield=a}":                     1,
		"configshield_reads_total{document=flags,result=over_budget,shield=a}":                1,
		"configshield_stale_reads_total{document=flags,shield=a}":                             1,
		"configshield_not_modified_total{document=remote_config,shield=a}":                    1,
		"configshield_memory_evictions_total{document=flags,shield=a}":                        1,
		"configshield_syncs_total{cause=load,document=remote_config,result=failure,shield=a}": 1,
		"configshield_sync_duration_seconds{document=remote_config,shield=a}":                 5,
		"configshield_source_duration_seconds{document=remote_config,result=found,shield=a}":  2,
		"configshield_changes_total{cause=publish,document=remote_config,shield=a}":           1,
		"configshield_change_visible_seconds{document=flags,shield=a}":                        1,
		"configshield_dependency_up{dependency=source,shield=a}":                              0,
		"configshield_ability_up{ability=listen,dependency=source,shield=a}":                  0,
		"configshield_breaker_state{dependency=source,shield=a}":                              0,
		"configshield_memory_limit_bytes{shield=a}":                                           hypercache.DefaultMemory,
		"configshield_outbox_depth{shield=a}":                                                 3,
		"configshield_outbox_oldest_age_seconds{shield=a}":                                    7,

		"configshield_job_runs_total{document=remote_config,result=failure,shield=a,task=verify}": 1,
		"configshield_job_runs_total{document=remote_config,result=success,shield=a,task=verify}": 0,
		"configshield_job_keys_total{document=remote_config,outcome=fixed,shield=a,task=verify}":  2,
		"configshield_job_last_run_failed{document=remote_config,shield=a,task=verify}":           1,
	})
	for name := range series {
		if strings.Contains(name, "phc_") || strings.HasPrefix(name, "posthog") {
			t.Error(name)
		}
	}
}

func TestPostHogNamesHavePostHogLabels(t *testing.T) {
	wantSeries(t, scrape(t, busy(t, "a", true)), map[string]float64{
		"posthog_hypercache_get_from_cache{namespace=array,result=hit_db,shield=a,value=config.json}":         1,
		"posthog_hypercache_get_from_cache{namespace=feature_flags,result=hit_s3,shield=a,value=flags.json}":  1,
		"posthog_hypercache_sync{namespace=array,result=success,shield=a,value=config.json}":                  4,
		"posthog_hypercache_sync_duration_seconds{namespace=array,result=failure,shield=a,value=config.json}": 1,
		"posthog_remote_config_via_cache{result=hit_db,shield=a}":                                             1,
	})
}

func TestCountersSurviveAReloadAndShieldsShareARegistry(t *testing.T) {
	a, b := busy(t, "a", true), busy(t, "b", true)
	scrape(t, a, b)
	a.Attach(metrics.Parts{})
	a.NotModified("remote_config")
	wantSeries(t, scrape(t, a, b, a), map[string]float64{
		"configshield_not_modified_total{document=remote_config,shield=a}": 2,
		"configshield_not_modified_total{document=remote_config,shield=b}": 1,
	})
}

func TestSnapshotSumsKinds(t *testing.T) {
	c := busy(t, "a", false)
	if s := c.Snapshot(); s.Reads["hit_memory"] != 2 || s.Reads["hit_s3"] != 1 || s.Stale != 1 || s.Documents["flags"].NotModified != 0 {
		t.Errorf("%+v", s)
	}
}

func TestCountingAHitAllocatesNothing(t *testing.T) {
	c := metrics.New("a")
	if n := testing.AllocsPerRun(100, func() {
		c.Observe(hypercache.Event{Document: "remote_config", Stale: true})
		c.NotModified("remote_config")
	}); n != 0 {
		t.Fatal(n)
	}
}

func BenchmarkObserveHit(b *testing.B) {
	c := metrics.New("a")
	c.Attach(metrics.Parts{Documents: []string{"flags", "remote_config", "site", "team"}})
	for b.Loop() {
		c.Observe(hypercache.Event{Document: "remote_config", Key: "phc_a"})
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
