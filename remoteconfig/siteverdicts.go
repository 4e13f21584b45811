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
	// maxTrackedSites bounds the sites of all teams together, unless one
	// team alone may have more.
	maxTrackedSites = 100_000
	// maxRechecks bounds the teams that wait to have their sites checked again.
	maxRechecks = 256
	// recheckFetches is how many of a team's sites are fetched at a time.
	recheckFetches = 8
	// tierLookupRate is how many sites a second are looked for in the tiers on
	// behalf of teams that are at their limit.
	tierLookupRate = 20
)

// siteVerdicts asks the source which sites may record. The verdicts are documents
// like any other. Beside them it tracks the sites of each team, because the
// cache can neither count nor list the keys of one team.
type siteVerdicts struct {
	cache       *hypercache.Cache[struct{}]
	teams       *otter.Cache[string, *teamSites]
	maxSites    int
	rechecks    chan *teamSites
	tierLookups *rate.Limiter
	warnings    *slog.Logger
}

func newSiteVerdicts(store *hypercache.Store, timing hypercache.Timing, maxSites int, log *slog.Logger) (*siteVerdicts, error) {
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
		GrantsAccess: true,
		LocalMisses:  true,
		Unbounded:    true,
	})
	if err != nil {
		return nil, err
	}
	return &siteVerdicts{
		cache: cache,
		teams: otter.Must(&otter.Options[string, *teamSites]{
			MaximumWeight: max(maxTrackedSites, 2*hardLimitFactor*uint64(maxSites)),
			Weigher:       func(_ string, team *teamSites) uint32 { return team.weight() },
		}),
		maxSites:    maxSites,
		rechecks:    make(chan *teamSites, maxRechecks),
		tierLookups: rate.NewLimiter(tierLookupRate, tierLookupRate),
		warnings:    logthrottle.New(log, 1),
	}, nil
}

func normalizeSite(_ string, body []byte) ([]byte, error) {
	if strings.TrimSpace(string(body)) != sites.Allowed {
		return nil, fmt.Errorf("%w: the document of a site must be %s", hypercache.ErrInvalidDocument, sites.Allowed)
	}
	return []byte(sites.Allowed), nil
}

// judge returns the verdict on a host, for the config with that digest. For a
// site that is tracked and in memory it takes no lock and allocates nothing.
func (sv *siteVerdicts) judge(ctx context.Context, token string, digest uint64, host string) (verdict, hypercache.Info) {
	team := sv.sitesOf(token, digest)
	if checked := team.digest.Load(); checked != digest && len(sv.rechecks) < maxRechecks && team.digest.CompareAndSwap(checked, digest) {
		select {
		case sv.rechecks <- team:
		default:
			team.digest.CompareAndSwap(digest, checked)
		}
	}
	s := team.find(host)
	if s == nil {
		return sv.judgeNewSite(ctx, team, host)
	}
	v, info := sv.read(ctx, s.key)
	if v != siteUnknown && v != s.verdict {
		sv.record(team, s.key, v)
	}
	return v, info
}

func (sv *siteVerdicts) sitesOf(token string, digest uint64) *teamSites {
	team, ok := sv.teams.GetIfPresent(token)
	if !ok {
		team = newTeamSites(strings.Clone(token), digest, sv.maxSites)
		team, _ = sv.teams.SetIfAbsent(team.token, team)
	}
	return team
}

// judgeNewSite judges a host that is not tracked.
func (sv *siteVerdicts) judgeNewSite(ctx context.Context, team *teamSites, host string) (verdict, hypercache.Info) {
	key := sites.Key(team.token, host)
	if !sites.ValidKey(key) {
		return siteDenied, hypercache.Info{}
	}
	if team.reserve(key) {
		defer team.release(key)
	} else if !sv.allowedBefore(ctx, team, key) {
		return siteUnknown, hypercache.Info{}
	}
	// The load outlives a caller that hangs up, and must still be counted.
	v, info := sv.read(context.WithoutCancel(ctx), key)
	if v != siteUnknown {
		sv.record(team, key, v)
	}
	return v, info
}

// allowedBefore reports whether a site of a team at its limit was allowed before:
// on another node, or until a restart. Made-up sites must not lock those out.
func (sv *siteVerdicts) allowedBefore(ctx context.Context, team *teamSites, key string) bool {
	if !team.belowHardLimit() {
		return false
	}
	if known, ok := sv.cache.Peek(key); ok || !sv.tierLookups.Allow() {
		return ok && known.Err == nil
	}
	copies, _ := sv.cache.Inspect(ctx, key) // a failure finds none
	if slices.ContainsFunc(copies, func(c hypercache.Copy) bool { return c.State == "document" }) {
		return true
	}
	sv.warnings.Warn("a team is at its limit of learnt sites; new ones get recording off", "key", team.token, "limit", sv.maxSites)
	return false
}

func (sv *siteVerdicts) read(ctx context.Context, key string) (verdict, hypercache.Info) {
	_, info, err := sv.cache.GetWithSource(ctx, key)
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

func (sv *siteVerdicts) record(team *teamSites, key string, v verdict) {
	if team.record(key, v) {
		sv.teams.Set(team.token, team) // to be weighed again
	}
}

func (sv *siteVerdicts) knows(token string) bool {
	_, ok := sv.teams.GetIfPresent(token)
	return ok
}

// refresh checks a team's sites now, for the config with that digest.
func (sv *siteVerdicts) refresh(ctx context.Context, token string, digest uint64) error {
	team := sv.sitesOf(token, digest)
	checked := team.digest.Swap(digest)
	err := sv.recheck(ctx, team, sv.cache.Notify)
	if err != nil {
		team.digest.CompareAndSwap(digest, checked)
	}
	return err
}

func (sv *siteVerdicts) run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case team := <-sv.rechecks:
			// The cache logs a failure, and each site is revalidated in time.
			_ = sv.recheck(ctx, team, sv.cache.Warm)
		}
	}
}

// recheck only warms the sites that were denied: anybody can make those up, and a
// notice would leave a tombstone for each in every tier.
func (sv *siteVerdicts) recheck(ctx context.Context, team *teamSites, fetchAllowed func(context.Context, string) (hypercache.Outcome, error)) error {
	fetches, failed := errgroup.WithContext(ctx)
	fetches.SetLimit(recheckFetches)
	for _, s := range team.all() {
		fetch := sv.cache.Warm
		if s.verdict == siteAllowed {
			fetch = fetchAllowed
		}
		fetches.Go(func() error {
			err := failed.Err()
			if err == nil {
				_, err = fetch(ctx, s.key)
			}
			return err
		})
	}
	if err := fetches.Wait(); err != nil {
		return fmt.Errorf("checking a team's sites: %w", err)
	}
	return nil
}
