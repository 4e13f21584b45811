package metrics

import (
	"errors"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/release"
	"github.com/configshield/configshield/internal/wire"
	"github.com/configshield/configshield/purge"
	"github.com/configshield/configshield/upkeep"
)

const remoteConfig = "remote_config"

// descs describe the metrics whose values are kept elsewhere and read at a scrape.
type descs struct {
	all []*prometheus.Desc

	reads, stale, notModified, evictions              *prometheus.Desc
	memoryBytes, memoryLimit, entries                 *prometheus.Desc
	up, breaker, ability, doubting, unfinished, ready *prometheus.Desc
	pins, freezes                                     *prometheus.Desc
	depth, oldest, stuck, refused, calls, completed   *prometheus.Desc
	jobEvery, jobTime, jobSeconds, jobFailed          *prometheus.Desc
	withheldFlags                                     *prometheus.Desc
	nodes, differing, build                           *prometheus.Desc
	posthogReads, posthogRemoteConfig                 *prometheus.Desc
}

// Prometheus sets a label named job on all that it scrapes, so ours is task.
const taskLabel = "task"

func newDescs(shield string) (d descs) {
	desc := func(name, help string, labels ...string) *prometheus.Desc {
		one := prometheus.NewDesc(name, help, labels, prometheus.Labels{"shield": shield})
		d.all = append(d.all, one)
		return one
	}
	d.reads = desc("configshield_reads_total", "Reads, by the tier that answered or the reason that none did.", "document", "result")
	d.stale = desc("configshield_stale_reads_total", "Reads answered with a copy that the source has not confirmed within revalidate.", "document")
	d.notModified = desc("configshield_not_modified_total", "Requests answered with 304.", "document")
	d.evictions = desc("configshield_memory_evictions_total", "Documents that left memory for lack of room.", "document")

	d.memoryBytes = desc("configshield_memory_bytes", "Bytes that the memory tier holds.")
	d.memoryLimit = desc("configshield_memory_limit_bytes", "The memory setting.")
	d.entries = desc("configshield_memory_entries", "Entries in memory: documents, and keys known to have none.", "state")

	d.up = desc("configshield_dependency_up", "Whether the last call to a tier or the source worked.", "dependency")
	d.breaker = desc("configshield_breaker_state", "A dependency's circuit breaker: 0 closed, 1 half-open, 2 open.", "dependency")
	d.ability = desc("configshield_ability_up", "Whether the probe of a dependency's ability, write or listen, works.", "dependency", "ability")
	d.doubting = desc("configshield_source_doubted", "Whether the source answers 404 for known teams and finds no other.")
	d.unfinished = desc("configshield_unfinished_writes", "Keys whose refresh, copy or purge waits for a dependency to come back.")
	d.ready = desc("configshield_ready", "Whether the node has warmed its hottest keys.")

	d.pins = desc("configshield_pins", "Documents that are pinned, in the whole fleet.")
	d.freezes = desc("configshield_freezes", "Freezes in force, in the whole fleet.")

	d.depth = desc("configshield_outbox_depth", "Unfinished CDN purges, on all nodes.")
	d.oldest = desc("configshield_outbox_oldest_age_seconds", "Age of the oldest unfinished CDN purge.")
	d.stuck = desc("configshield_outbox_stuck", "Tags and URLs whose purge keeps failing.")
	d.refused = desc("configshield_outbox_token_refused", "Whether the CDN refuses the API token.")
	d.calls = desc("configshield_purge_calls_total", "Calls to the CDN's purge API.", "result")
	d.completed = desc("configshield_purges_completed_total", "Purges that this node has sent for the second and last time.")

	d.jobEvery = desc("configshield_job_interval_seconds", "How often a scheduled job should run.", taskLabel, "document")
	d.jobTime = desc("configshield_job_last_run_timestamp_seconds", "When a job last began, on any node.", taskLabel, "document")
	d.jobSeconds = desc("configshield_job_last_run_duration_seconds", "How long a job's last run took.", taskLabel, "document")
	d.jobFailed = desc("configshield_job_last_run_failed", "Whether a job's last run, or a key in it, failed.", taskLabel, "document")

	d.withheldFlags = desc("configshield_flags_withheld", "Flags that flag_fallback leaves out because they disagreed with PostHog.")
	d.build = desc("configshield_build_info", "Always 1. The label is the release that the node runs.", "release")
	d.nodes = desc("configshield_nodes", "Nodes of the fleet, as this one sees them.", "health")
	d.differing = desc("configshield_node_settings_differ", "Whether this node's settings differ from those of most running nodes.")

	d.posthogReads = desc("posthog_hypercache_get_from_cache", "Reads, under PostHog's name.", "result", "namespace", "value")
	d.posthogRemoteConfig = desc("posthog_remote_config_via_cache", "Reads of remote_config, under PostHog's name.", "result")
	return d
}

// vecs are the metrics of events that do I/O, and so can afford a label lookup.
type vecs struct {
	all []prometheus.Collector

	syncs, changes, jobRuns, jobKeys, posthogSyncs    *prometheus.CounterVec
	flagRequests, flagComparisons                     *prometheus.CounterVec
	fetches, syncSeconds, visible, posthogSyncSeconds *prometheus.HistogramVec
}

func newVecs(shield string) (v vecs) {
	constant := prometheus.Labels{"shield": shield}
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return prometheus.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help, ConstLabels: constant}, labels)
	}
	histogram := func(name, help string, buckets []float64, labels ...string) *prometheus.HistogramVec {
		return prometheus.NewHistogramVec(prometheus.HistogramOpts{Name: name, Help: help, ConstLabels: constant, Buckets: buckets}, labels)
	}
	latency := []float64{.001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5, 10, 60}
	v.fetches = histogram("configshield_source_duration_seconds", "Calls to the source.", latency, "document", "result")
	v.syncs = counter("configshield_syncs_total", "Writes through the tiers, whether or not the content changed.", "document", "cause", "result")
	v.syncSeconds = histogram("configshield_sync_duration_seconds", "Writes through the tiers, with the call to the source.", latency, "document")
	v.changes = counter("configshield_changes_total", "Changes of content that this node made.", "document", "cause")
	v.visible = histogram("configshield_change_visible_seconds", "Time from another node's change to this node serving it.", latency, "document")
	v.jobRuns = counter("configshield_job_runs_total", "Scheduled runs on this node.", taskLabel, "document", "result")
	v.jobKeys = counter("configshield_job_keys_total", "Keys in scheduled runs on this node.", taskLabel, "document", "outcome")
	v.flagRequests = counter("configshield_flag_requests_total", "Requests for flags that flag_fallback has seen, by who answered.", "result")
	v.flagComparisons = counter("configshield_flag_comparisons_total", "Flags that shadow has compared with PostHog's answers.", "result")
	v.all = []prometheus.Collector{v.fetches, v.syncs, v.syncSeconds, v.changes, v.visible, v.jobRuns, v.jobKeys, v.flagRequests, v.flagComparisons}

	v.posthogSyncs = counter("posthog_hypercache_sync", "Syncs, under PostHog's name.", "result", "namespace", "value")
	// The buckets are PostHog's, so that its series and these can be summed.
	v.posthogSyncSeconds = histogram("posthog_hypercache_sync_duration_seconds", "Duration of syncs, under PostHog's name.",
		[]float64{.1, .5, 1, 2, 5, 10, 30, 60, 120}, "result", "namespace", "value")
	return v
}

// posthogLabels returns the last two segments of PostHog's key for a kind.
func posthogLabels(document string) (namespace, value string) {
	switch document {
	case remoteConfig:
		return "array", "config.json"
	case "flags", "flags_with_cohorts", "flags_without_cohorts":
		return "feature_flags", document + ".json"
	default:
		return "documents", document + ".json"
	}
}

// Register adds c to a registry, unless it is there already. Shields with
// different names can share one.
func (c *Collector) Register(registry prometheus.Registerer) error {
	err := registry.Register(c)
	if taken, ok := errors.AsType[prometheus.AlreadyRegisteredError](err); ok && taken.ExistingCollector == c {
		return nil
	}
	return err
}

// Describe implements [prometheus.Collector].
func (c *Collector) Describe(ch chan<- *prometheus.Desc) {
	for _, desc := range c.descs.all {
		ch <- desc
	}
	for _, vec := range c.vecs.all {
		vec.Describe(ch)
	}
	c.vecs.posthogSyncs.Describe(ch)
	c.vecs.posthogSyncSeconds.Describe(ch)
}

// Collect implements [prometheus.Collector].
func (c *Collector) Collect(ch chan<- prometheus.Metric) {
	s, parts, snapshot := scrape{ch, &c.descs}, c.parts.Load(), c.Snapshot()
	s.gauge(s.build, 1, release.Version())
	s.counters(snapshot)
	for _, vec := range c.vecs.all {
		vec.Collect(ch)
	}
	if parts.Status != nil {
		s.status(parts.Status())
	}
	if parts.Outbox != nil {
		s.outbox(parts.Outbox())
	}
	if parts.Jobs != nil {
		s.jobs(parts.Jobs())
	}
	if parts.Nodes != nil {
		s.fleet(parts.Nodes())
	}
	if parts.Ready != nil {
		s.flag(s.ready, parts.Ready())
	}
	if parts.WithheldFlags != nil {
		s.gauge(s.withheldFlags, float64(parts.WithheldFlags()))
	}
	if parts.PostHog {
		s.posthog(snapshot)
		c.vecs.posthogSyncs.Collect(ch)
		c.vecs.posthogSyncSeconds.Collect(ch)
	}
}

type scrape struct {
	ch chan<- prometheus.Metric
	*descs
}

func (s scrape) count(desc *prometheus.Desc, n uint64, labels ...string) {
	s.ch <- prometheus.MustNewConstMetric(desc, prometheus.CounterValue, float64(n), labels...)
}

func (s scrape) gauge(desc *prometheus.Desc, value float64, labels ...string) {
	s.ch <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, labels...)
}

func (s scrape) flag(desc *prometheus.Desc, set bool, labels ...string) {
	var value float64
	if set {
		value = 1
	}
	s.gauge(desc, value, labels...)
}

func (s scrape) counters(snapshot Snapshot) {
	for document, counters := range snapshot.Documents {
		for result, n := range counters.Reads {
			s.count(s.reads, n, document, result)
		}
		s.count(s.stale, counters.Stale, document)
		s.count(s.notModified, counters.NotModified, document)
		s.count(s.evictions, counters.Evictions, document)
	}
}

func (s scrape) posthog(snapshot Snapshot) {
	for document, counters := range snapshot.Documents {
		namespace, value := posthogLabels(document)
		for result, n := range counters.Reads {
			if result == resultNames[hypercache.FromSource] {
				result = "hit_db"
			}
			s.count(s.posthogReads, n, result, namespace, value)
			if document == remoteConfig {
				s.count(s.posthogRemoteConfig, n, result)
			}
		}
	}
}

var breakerStates = map[string]float64{"closed": 0, "half-open": 1, "open": 2}

func (s scrape) status(status hypercache.Status) {
	s.gauge(s.memoryBytes, float64(status.MemoryBytes))
	s.gauge(s.memoryLimit, float64(status.MemoryLimit))
	s.gauge(s.entries, float64(status.Documents), "document")
	s.gauge(s.entries, float64(status.Misses), "missing")
	s.gauge(s.unfinished, float64(status.Unfinished))
	s.gauge(s.pins, float64(len(status.Pins)))
	s.gauge(s.freezes, float64(len(status.Freezes)))
	s.flag(s.doubting, status.Doubting)
	for _, d := range status.Dependencies {
		s.flag(s.up, d.Err == nil, d.Name)
		s.gauge(s.breaker, breakerStates[d.Breaker], d.Name)
	}
	for _, a := range status.Abilities {
		s.flag(s.ability, a.Err == nil, a.Dependency, string(a.Ability))
	}
}

func (s scrape) outbox(summary purge.Summary) {
	s.gauge(s.depth, float64(summary.Depth))
	s.gauge(s.oldest, summary.OldestSeconds)
	s.gauge(s.stuck, float64(summary.Stuck))
	s.flag(s.refused, summary.TokenRefused)
	n := summary.Counters
	s.count(s.calls, n.Calls-min(n.Calls, n.Failures), "success")
	s.count(s.calls, n.Failures-min(n.Failures, n.RateLimited), "failure")
	s.count(s.calls, n.RateLimited, "rate_limited")
	s.count(s.completed, n.Completed)
}

func (s scrape) fleet(fleet wire.Nodes) {
	counts := map[string]float64{}
	for _, n := range fleet.Nodes {
		counts[n.Health]++
		if n.Self {
			s.flag(s.differing, n.SettingsDiffer)
		}
	}
	for _, health := range wire.NodeHealths {
		s.gauge(s.nodes, counts[health], health)
	}
}

func (s scrape) jobs(jobs []upkeep.JobStatus) {
	for _, j := range jobs {
		s.gauge(s.jobEvery, time.Duration(j.Every).Seconds(), j.Job, j.Document)
		if last := j.Last; last != nil {
			s.gauge(s.jobTime, float64(last.Started.Unix()), j.Job, j.Document)
			s.gauge(s.jobSeconds, last.Seconds, j.Job, j.Document)
			s.flag(s.jobFailed, last.Verdict == upkeep.Faulty, j.Job, j.Document)
		}
	}
}
