package upkeep

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/configshield/configshield/hypercache"
)

type jobID struct{ name, document string }

func (id jobID) String() string {
	if id.document == "" {
		return id.name
	}
	return id.name + "." + id.document
}

type job struct {
	jobID
	every time.Duration
	work  func(context.Context, *run) error
	// lookAt is when this node next asks whether the job is due.
	lookAt time.Time
}

// An expirySet is a tier that knows when its renewable keys expire.
type expirySet interface {
	Expiring(ctx context.Context, deadline time.Time, offset, limit int) ([]string, error)
	PruneExpiries(ctx context.Context) (removed int64, err error)
}

// jobs returns those that are on and have something to do.
func (k *Keeper) jobs() (jobs []job) {
	add := func(name, document string, every time.Duration, work func(context.Context, *run) error) {
		if every > 0 {
			jobs = append(jobs, job{jobID: jobID{name, document}, every: every, work: work})
		}
	}
	kinds := k.store.Collections()
	if slices.ContainsFunc(kinds, (*hypercache.Collection).HasSource) {
		if k.expiries != nil {
			add("refresh", "", k.opts.RefreshEvery, k.refreshExpiring)
			add("prune", "", k.opts.PruneEvery, k.prune)
		} else {
			add("refresh", "", k.opts.RefreshEvery, k.refreshByInspecting)
		}
	}
	for _, c := range kinds {
		add("verify", c.Name(), k.opts.VerifyEvery, func(ctx context.Context, r *run) error { return k.verifyShare(ctx, r, c) })
	}
	return jobs
}

func (k *Keeper) verifyShare(ctx context.Context, r *run, c *hypercache.Collection) error {
	v := verifier{workerPool: r.workerPool, grace: k.opts.Grace, fix: true, load: k.shared}
	w := walk{Keeper: k, kinds: []*hypercache.Collection{c}, everywhere: true, failed: r.add}
	return r.workFromCursor(ctx, w.all(ctx), k.opts.VerifySample, 0, v.verify)
}

// refreshExpiring renews the keys that expire soonest. A renewed key leaves the
// head of the set, so the next run goes on from there by itself. One that fails
// stays, and is passed over until the backlog is done.
func (k *Keeper) refreshExpiring(ctx context.Context, r *run) error {
	skip := r.cursor.Load().Skip
	listing, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	keys, err := k.expiries.Expiring(listing, time.Now().Add(k.opts.RefreshThreshold), skip, k.opts.RefreshLimit)
	if err != nil {
		return fmt.Errorf("reading the set of expiries: %w", err)
	}
	renew := keyWork(func(ctx context.Context, t target) (outcome, error) { return warmed(r.write(ctx, t, t.Warm)) })
	for step := range slices.Chunk(keys, stepSize) {
		each(ctx, r.workerPool, slices.Values(step), func(tierKey string) outcome {
			if c, key := k.store.Resolve(tierKey); c != nil {
				return renew.listed(ctx, target{c, key})
			}
			return outcome{} // another node may know the kind
		})
		if r.gaveUp() {
			return errOutage
		}
		counts := r.soFar()
		r.cursor.Store(&cursor{Skip: skip + counts.Done - counts.Warmed - counts.Missing})
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
	}
	if len(keys) < k.opts.RefreshLimit {
		r.cursor.Store(&cursor{})
	}
	return nil
}

// refreshByInspecting is the refresh where no Redis keeps a set of expiries.
func (k *Keeper) refreshByInspecting(ctx context.Context, r *run) error {
	w := walk{Keeper: k, failed: r.add}
	return r.workFromCursor(ctx, w.known(ctx), 1, k.opts.RefreshLimit, func(ctx context.Context, t target) (outcome, error) {
		copies, _ := t.Inspect(ctx, t.key) // the key is valid, having been resolved
		if !t.Renewable() || !slices.ContainsFunc(copies, func(c hypercache.Copy) bool {
			return c.State == "document" && c.TimeLeft > 0 && c.TimeLeft < k.opts.RefreshThreshold
		}) {
			return outcome{}, nil
		}
		// Warm would renew memory alone if nothing has changed.
		return warmed(r.write(ctx, t, t.Repair))
	})
}

func (k *Keeper) prune(ctx context.Context, r *run) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	removed, err := k.expiries.PruneExpiries(ctx)
	r.add(outcome{Counts: Counts{Done: int(removed), Removed: int(removed)}})
	return err
}
