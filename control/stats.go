package control

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/metrics"
	"github.com/configshield/configshield/internal/release"
	"github.com/configshield/configshield/internal/wire"
	"github.com/configshield/configshield/purge"
	"github.com/configshield/configshield/upkeep"
)

const (
	// listed is the length of each list in the stats.
	listed = 20
	// purgeLead is the longest that a change is taken to follow its recorded purge.
	purgeLead = 30 * time.Second
)

func (h *Handler) stats(ctx context.Context) wire.Stats {
	status := h.opts.Store.Status()
	stats := wire.Stats{
		Shield: h.opts.Shield, Node: h.opts.Nodes.Name(), Release: release.Version(), Health: h.assess(status), Ready: h.readiness(),
		Memory:       wire.Memory{Documents: status.Documents, Misses: status.Misses, Bytes: status.MemoryBytes, Limit: status.MemoryLimit},
		Documents:    append([]string{}, h.documentNames()...),
		Dependencies: []wire.Dependency{},
		Fleet:        h.opts.Nodes.Nodes(),
		Hottest:      h.hottest(),
		Jobs:         h.jobs(),
		Version:      h.opts.Store.Versions(ctx),
		Pins:         append([]hypercache.Pin{}, status.Pins...),
		Freezes:      append([]hypercache.Freeze{}, status.Freezes...),
	}
	for _, d := range status.Dependencies {
		stats.Dependencies = append(stats.Dependencies, dependency(d, status.Abilities))
	}

	// Changes are read first, so that the outbox has heard of them all.
	stats.Changes = h.opts.Changes.Newest(listed)
	var purges []purge.Purge
	if h.opts.Outbox != nil {
		outbox := h.opts.Outbox.Status(ctx)
		purges = slices.Concat(outbox.Pending, outbox.Recent)
		outbox.Pending, outbox.Recent = firstOf(outbox.Pending), firstOf(outbox.Recent)
		stats.Outbox = &outbox
	}
	for i, c := range stats.Changes {
		stats.Changes[i].Purge = purgeState(c, purges)
	}

	// The clock is read with the counters, since clients make rates of the two.
	counted := h.opts.Metrics.Snapshot()
	stats.Now = time.Now()
	stats.UptimeSeconds = seconds(stats.Now.Sub(counted.Since))
	stats.Reads, stats.Memory.Evictions = h.reads(counted), counted.Evictions
	return stats
}

// firstOf returns the head of a list, which is never null in JSON.
func firstOf[T any](list []T) []T { return append([]T{}, list[:min(len(list), listed)]...) }

func (h *Handler) reads(counted metrics.Snapshot) wire.Reads {
	reads := wire.Reads{Hits: map[string]uint64{}}
	for document, c := range counted.Documents {
		if h.hides(document) {
			continue
		}
		for result, n := range c.Reads {
			if tier, ok := strings.CutPrefix(result, "hit_"); ok {
				reads.Hits[tier] += n
			}
		}
		reads.Missing += c.Reads["missing"] + c.Reads["batch_miss"]
		reads.OverBudget += c.Reads["over_budget"]
		reads.Failed += c.Reads["unavailable"]
		reads.Stale += c.Stale
		reads.NotModified += c.NotModified
	}
	return reads
}

func (h *Handler) hottest() []hypercache.Change {
	return firstOf(slices.DeleteFunc(h.opts.Store.Hottest(10*listed), func(c hypercache.Change) bool { return h.hides(c.Document) }))
}

func (h *Handler) jobs() []upkeep.JobStatus {
	jobs := []upkeep.JobStatus{}
	if h.opts.Upkeep != nil {
		jobs = append(jobs, h.opts.Upkeep.Jobs()...)
	}
	return slices.DeleteFunc(jobs, func(job upkeep.JobStatus) bool { return h.hides(job.Document) })
}

// purgeState returns the state of the last purge recorded before a change.
func purgeState(c wire.Change, purges []purge.Purge) (state string) {
	after := c.Time.Add(-purgeLead)
	for _, p := range purges {
		if p.Document == c.Document && p.Key == c.Key && p.Recorded.After(after) && !p.Recorded.After(c.Time) {
			state, after = p.State, p.Recorded
		}
	}
	return state
}

func (h *Handler) purges(ctx context.Context) wire.Purges {
	if h.opts.Outbox == nil {
		return wire.Purges{}
	}
	return wire.Purges{Enabled: true, Status: new(h.opts.Outbox.Status(ctx))}
}
