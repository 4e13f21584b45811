package control

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/nodes"
	"github.com/configshield/configshield/internal/wire"
	"github.com/configshield/configshield/purge"
	"github.com/configshield/configshield/upkeep"
)

// maxHealthyPurgeAge is past the time that a purge and its repeat take at the pace
// of Cloudflare's Free plan.
const maxHealthyPurgeAge = 2 * time.Minute

// outages says what is called what, and what it means to be without it.
var outages = map[string]struct{ name, cost string }{
	"source":      {"The source", "Cached documents are still served, but may go out of date."},
	"redis":       {"Redis", "Reads go on; publish and clear answer 503, and other nodes do not hear of changes."},
	"flags_redis": {"The Redis for flags", "Flags are read from the other tiers."},
	"s3":          {"S3", "Reads go on; publish and clear answer 503."},
	"disk":        {"The disk", "Reads go on, but a restart may find no last-known-good copies in state_dir."},
}

// health answers 200 whatever is wrong: a degraded shield still serves, and a
// load balancer that dropped it would turn a fault into an outage.
func (h *Handler) health(context.Context) wire.Health { return h.assess(h.opts.Store.Status()) }

// assess does no I/O.
func (h *Handler) assess(status hypercache.Status) wire.Health {
	problems := append(storeFaults(status), holdFaults(status)...)
	if h.opts.Outbox != nil {
		problems = append(problems, outboxFaults(h.opts.Outbox.Summary())...)
	}
	problems = append(problems, jobFaults(h.jobs())...)
	if h.opts.Problems != nil {
		problems = append(problems, h.opts.Problems()...)
	}
	problems = append(problems, h.opts.Nodes.Faults()...)

	has := func(name string) bool {
		return slices.ContainsFunc(status.Dependencies, func(d hypercache.Dependency) bool { return d.Name == name })
	}
	// With Redis, the list of nodes knows better, and knows when the other source has gone.
	if status.OtherSource && !has("redis") {
		problems = append(problems, wire.Fault{Part: "prefix", Remedy: nodes.MendSourceClash,
			Detail: "There is a clash: a node with another source writes under the same prefix in S3. Its documents are served only while this node's source cannot answer."})
	}
	if has("redis") && !has("s3") && !has("source") {
		problems = append(problems, wire.Fault{Part: "documents", Advisory: true,
			Detail: "With no source and no S3, published documents are only as safe as Redis. Turn on its persistence, or add s3."})
	}

	health := wire.Health{Status: "ok", Problems: problems}
	if slices.ContainsFunc(problems, func(f wire.Fault) bool { return !f.Advisory }) {
		health.Status = "degraded"
	}
	return health
}

// dependency names the worst that is known of d.
func dependency(d hypercache.Dependency, abilities []hypercache.AbilityStatus) wire.Dependency {
	out := wire.Dependency{Name: d.Name, State: "up", Breaker: d.Breaker, Since: d.Since}
	for _, a := range abilities {
		if a.Dependency == d.Name && a.Err != nil {
			out.State, out.Error, out.Since = "impaired", a.Err.Error(), a.Since
		}
	}
	if d.Err != nil {
		out.State, out.Error, out.Since = "failing", d.Err.Error(), d.Since
	}
	if d.Breaker != "closed" {
		out.State = "down"
	}
	return out
}

func dependencyFaults(d hypercache.Dependency, abilities []hypercache.AbilityStatus) (faults []wire.Fault) {
	outage, state := outages[d.Name], dependency(d, nil)
	if state.State != "up" {
		faults = append(faults, wire.Fault{Part: d.Name, Since: d.Since,
			Detail: fmt.Sprintf("%s is %s (%s). %s", outage.name, state.State, cmp.Or(state.Error, "its breaker is "+d.Breaker), outage.cost)})
	}
	for _, a := range abilities {
		// In an outage every probe fails, and has nothing to add.
		if a.Dependency != d.Name || a.Err == nil || state.State != "up" && a.Remedy() == "" {
			continue
		}
		lack, cost := "takes no writes", outage.cost
		if a.Ability == hypercache.AbilityListen {
			lack, cost = "does not tell this node of changes", "They wait for revalidation."
		}
		faults = append(faults, wire.Fault{Part: d.Name, Ability: string(a.Ability), Since: a.Since, Remedy: a.Remedy(),
			Detail: fmt.Sprintf("%s %s (%v). %s The CDN keeps replies for a minute at most.", outage.name, lack, a.Err, cost)})
	}
	return faults
}

func storeFaults(status hypercache.Status) []wire.Fault {
	faults := []wire.Fault{}
	for _, d := range status.Dependencies {
		faults = append(faults, dependencyFaults(d, status.Abilities)...)
	}
	if status.Doubting {
		faults = append(faults, wire.Fault{Part: "source",
			Detail: "The source answers 404 for known teams and has found none since, so it may be misconfigured or failing. Their documents are still served. If a team was really deleted, refresh it."})
	}
	if bad := status.Rejected; len(bad) > 0 {
		faults = append(faults, wire.Fault{Part: "documents", Since: bad[0].Since,
			Detail: fmt.Sprintf("The source has bad documents, whose last good copies are served: %d. The first is %s/%s (%v).",
				len(bad), bad[0].Document, bad[0].Key, bad[0].Err)})
	}
	if status.Unfinished > 0 {
		faults = append(faults, wire.Fault{Part: "backlog",
			Detail: fmt.Sprintf("Refreshes, copies or purges wait for something to come back, and are retried. Keys waiting: %d.", status.Unfinished)})
	}
	return faults
}

func outboxFaults(outbox purge.Summary) (faults []wire.Fault) {
	add := func(format string, args ...any) {
		faults = append(faults, wire.Fault{Part: "purge", Detail: fmt.Sprintf(format, args...)})
	}
	if outbox.Problem != "" {
		add("Purges are held up: %s.", strings.TrimSuffix(outbox.Problem, "."))
	}
	if oldest := time.Duration(outbox.OldestSeconds) * time.Second; oldest > maxHealthyPurgeAge {
		add("The oldest purge in the outbox, of %d, has waited %s. The CDN may be serving old documents.", outbox.Depth, oldest)
	}
	return faults
}

// jobFaults are advisory: a run's result stands until the next, long after its
// cause may have passed, and a cause that lasts has a fault of its own.
func jobFaults(jobs []upkeep.JobStatus) (faults []wire.Fault) {
	var failed []string
	for _, job := range jobs {
		if job.Last != nil && job.Last.Verdict == upkeep.Faulty {
			failed = append(failed, strings.TrimSpace(job.Job+" "+job.Document))
		}
	}
	if failed != nil {
		faults = append(faults, wire.Fault{Part: "jobs", Advisory: true, Detail: "These jobs had failures in their last run: " + strings.Join(failed, ", ") + "."})
	}
	return faults
}

func (h *Handler) ready(w http.ResponseWriter, _ *http.Request) error {
	readiness := h.readiness()
	if !readiness.Ready {
		return answer(w, http.StatusServiceUnavailable, readiness)
	}
	return answer(w, http.StatusOK, readiness)
}

func (h *Handler) readiness() wire.Readiness {
	if h.opts.Exiting != nil && h.opts.Exiting() {
		return wire.Readiness{Detail: "The node is shutting down."}
	}
	if h.opts.Upkeep != nil && !h.opts.Upkeep.Ready() {
		return wire.Readiness{Detail: "The keys that were hottest before the restart are being loaded."}
	}
	return wire.Readiness{Ready: true}
}

func (h *Handler) doctor(w http.ResponseWriter, r *http.Request) error {
	if h.opts.Doctor == nil {
		return &refusal{http.StatusNotImplemented, "not_available", "This shield was set up without a doctor."}
	}
	checks := h.opts.Doctor(r.Context())
	failed := slices.ContainsFunc(checks, func(c wire.Check) bool { return c.Status == "failed" })
	return answer(w, http.StatusOK, wire.Diagnosis{OK: !failed, Checks: checks})
}
