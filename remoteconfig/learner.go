package remoteconfig

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/maypok86/otter/v2"
	"golang.org/x/sync/errgroup"
	"golang.org/x/time/rate"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/lib/logthrottle"
	"github.com/configshield/configshield/internal/sites"
)

const (
	// maxSiteTTL bounds how long the tiers keep sites that callers made up.
	maxSiteTTL = 7 * 24 * time.Hour
	// maxRostered bounds the entries of all rosters together, unless one
	// roster alone may be larger.
	maxRostered = 100_000
	// maxRechecks bounds the teams that wait to have their sites checked again.
	maxRechecks = 256
	// recheckFetches is how many of a team's sites are fetched at a time.
	recheckFetches = 8
	// recallRate is how many sites a second are looked for in the tiers on
	// behalf of teams that are at their limit.
	recallRate = 20
	// renewalWait is the longest that a page load waits for a site's old verdict
	// to be renewed.
	renewalWait = 250 * time.Millisecond
)

// A learner asks the source which sites may record. The verdicts are documents
// like any other. Beside them it keeps a roster for each team, because the
// cache can neither count nor list the keys of one team.
type learner struct {
	cache    *hypercache.Cache[struct{}]
	rosters  *otter.Cache[string, *roster]
	maxSites int
	rechecks chan *roster
	recalls  *rate.Limiter
	warnings *slog.Logger
}

func newLearner(store *hypercache.Store, timing hypercache.Timing, maxSites int, log *slog.Logger) (*learner, error) {
	timing.TTL = min(timing.TTL, maxSiteTTL)
	cache, err := hypercache.Register(store, hypercache.Kind[struct{}]{
		Name:      sites.Document,
		Path:      "cache/team_sites/{key}/allowed.json",
		Timing:    timing,
		ValidKey:  sites.ValidKey,
		Normalize: normalizeSite,
		Decode:    func(string, []byte) (struct{}, error) { return struct{}{}, nil },
		Size:      func(struct{}) int { return 0 },
		Affects: func(key string) hypercache.Change {
			token, _, _ := sites.Split(key)
			return hypercache.Change{Document: Document, Key: token}
		},
		LocalMisses: true,
		Unbounded:   true,
	})
	if err != nil {
		return nil, err
	}
	return &learner{
		cache: cache,
		rosters: otter.Must(&otter.Options[string, *roster]{
			MaximumWeight: max(maxRostered, 2*recallFactor*uint64(maxSites)),
			Weigher:       func(_ string, r *roster) uint32 { return r.weight() },
		}),
		maxSites: maxSites,
		rechecks: make(chan *roster, maxRechecks),
		recalls:  rate.NewLimiter(recallRate, recallRate),
		warnings: logthrottle.New(log, 1),
	}, nil
}

func normalizeSite(_ string, body []byte) ([]byte, error) {
	if strings.TrimSpace(string(body)) != sites.Allowed {
		return nil, fmt.Errorf("%w: the document of a site must be %s", hypercache.ErrInvalidDocument, sites.Allowed)
	}
	return []byte(sites.Allowed), nil
}

// judge returns the verdict on a host, for the config with that digest. For a
// site on the roster and in memory it takes no lock and allocates nothing.
func (l *learner) judge(ctx context.Context, token string, digest uint64, host string) (verdict, hypercache.Info) {
	r := l.roster(token, digest)
	if checked := r.digest.Load(); checked != digest && len(l.rechecks) < maxRechecks && r.digest.CompareAndSwap(checked, digest) {
		select {
		case l.rechecks <- r:
		default:
			r.digest.CompareAndSwap(digest, checked)
		}
	}
	s := r.find(host)
	if s == nil {
		return l.meet(ctx, r, host)
	}
	var v verdict
	var info hypercache.Info
	if known, ok := l.cache.Peek(s.key); ok {
		v, info = verdictOf(known.Info, known.Err)
	} else if s.verdict == siteAllowed {
		v, info = l.read(ctx, s.key)
	} else {
		// The load goes on behind, and until it ends the denial stands.
		ctx, cancel := context.WithTimeout(ctx, renewalWait)
		defer cancel()
		v, info = l.read(ctx, s.key)
	}
	if v != siteUnknown && v != s.verdict {
		l.note(r, s.key, v)
	}
	return v, info
}

func (l *learner) roster(token string, digest uint64) *roster {
	r, ok := l.rosters.GetIfPresent(token)
	if !ok {
		r = newRoster(strings.Clone(token), digest, l.maxSites)
		r, _ = l.rosters.SetIfAbsent(r.token, r)
	}
	return r
}

// meet judges a host that is not on the roster.
func (l *learner) meet(ctx context.Context, r *roster, host string) (verdict, hypercache.Info) {
	key := sites.Key(r.token, host)
	if !sites.ValidKey(key) {
		return siteDenied, hypercache.Info{}
	}
	if r.reserve(key) {
		defer r.release(key)
	} else if !l.recall(ctx, r, key) {
		return siteUnknown, hypercache.Info{}
	}
	// The load outlives a caller that hangs up, and must still be counted.
	v, info := l.read(context.WithoutCancel(ctx), key)
	if v != siteUnknown {
		l.note(r, key, v)
	}
	return v, info
}

// recall reports whether a site that found the roster full was allowed before:
// on another node, or until a restart. Made-up sites must not lock those out.
func (l *learner) recall(ctx context.Context, r *roster, key string) bool {
	if !r.mayRecall() {
		return false
	}
	if known, ok := l.cache.Peek(key); ok || !l.recalls.Allow() {
		return ok && known.Err == nil
	}
	copies, _ := l.cache.Inspect(ctx, key) // a failure finds none
	if slices.ContainsFunc(copies, func(c hypercache.Copy) bool { return c.State == "document" }) {
		return true
	}
	l.warnings.Warn("a team is at its limit of learnt sites; new ones get recording off", "key", r.token, "limit", l.maxSites)
	return false
}

func (l *learner) read(ctx context.Context, key string) (verdict, hypercache.Info) {
	_, info, err := l.cache.GetWithSource(ctx, key)
	return verdictOf(info, err)
}

func verdictOf(info hypercache.Info, err error) (verdict, hypercache.Info) {
	switch {
	case err == nil:
		return siteAllowed, info
	case errors.Is(err, hypercache.ErrNotFound):
		return siteDenied, info
	default:
		return siteUnknown, hypercache.Info{}
	}
}

func (l *learner) note(r *roster, key string, v verdict) {
	if r.note(key, v) {
		l.rosters.Set(r.token, r) // to be weighed again
	}
}

func (l *learner) knows(token string) bool {
	_, ok := l.rosters.GetIfPresent(token)
	return ok
}

// refresh checks a team's sites now, for the config with that digest.
func (l *learner) refresh(ctx context.Context, token string, digest uint64) error {
	r := l.roster(token, digest)
	checked := r.digest.Swap(digest)
	err := recheck(ctx, r, l.cache.Notify)
	if err != nil {
		r.digest.CompareAndSwap(digest, checked)
	}
	return err
}

func (l *learner) run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case r := <-l.rechecks:
			// The cache logs a failure, and each site is revalidated in time.
			_ = recheck(ctx, r, l.cache.Warm)
		}
	}
}

func recheck(ctx context.Context, r *roster, fetch func(context.Context, string) (hypercache.Outcome, error)) error {
	fetches, failed := errgroup.WithContext(ctx)
	fetches.SetLimit(recheckFetches)
	for _, key := range r.keys() {
		fetches.Go(func() error {
			err := failed.Err()
			if err == nil {
				_, err = fetch(ctx, key)
			}
			return err
		})
	}
	if err := fetches.Wait(); err != nil {
		return fmt.Errorf("checking a team's sites: %w", err)
	}
	return nil
}
