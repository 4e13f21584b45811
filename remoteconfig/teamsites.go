package remoteconfig

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/configshield/configshield/internal/sites"
)

const (
	// maxDenied bounds the denied sites of a team. They are only there to be
	// refreshed; the rest wait for their revalidation.
	maxDenied = 100
	// hardLimitFactor times the limit bounds a team's allowed sites, with those
	// that were learnt elsewhere.
	hardLimitFactor = 4
	// idleMinutes is how long a site that nobody asks for is kept for a
	// team that is at its limit.
	idleMinutes = 60
)

// teamSites lists the sites that this node has judged for one team. A site in
// use is never dropped: when there is no room, the newcomer goes without.
type teamSites struct {
	token string
	limit int
	// digest is that of the config under which the sites were last checked.
	digest atomic.Uint64
	// byHost is replaced, never changed, so that hits need no lock.
	byHost atomic.Pointer[map[string]*site]

	mu    sync.Mutex
	count [siteUnknown]int
	// asking counts the callers that wait for each key's first verdict. Each
	// key counts as a site, or a burst would overshoot the limit.
	asking        map[string]int
	idleDroppedAt int64
}

type site struct {
	key     string
	verdict verdict
	seen    atomic.Int64 // a minute
}

func minute() int64 { return time.Now().Unix() / 60 }

func newTeamSites(token string, digest uint64, limit int) *teamSites {
	team := &teamSites{token: token, limit: limit}
	team.digest.Store(digest)
	team.byHost.Store(&map[string]*site{})
	return team
}

// weight returns the list's heap, in units of one site's.
func (team *teamSites) weight() uint32 { return uint32(4 + len(*team.byHost.Load())) }

// find returns a host's site and marks it as in use, or returns nil.
func (team *teamSites) find(host string) *site {
	s := (*team.byHost.Load())[host]
	if s != nil {
		if now := minute(); s.seen.Load() != now {
			s.seen.Store(now)
		}
	}
	return s
}

// all returns the sites, the latest used first.
func (team *teamSites) all() []*site {
	return slices.SortedFunc(maps.Values(*team.byHost.Load()), func(a, b *site) int {
		return cmp.Compare(b.seen.Load(), a.seen.Load())
	})
}

// reserve reports whether there is room to learn one more site. If so, release
// must follow.
func (team *teamSites) reserve(key string) bool {
	team.mu.Lock()
	defer team.mu.Unlock()
	// Another caller may have learnt the site since this one looked for it.
	known := team.asking[key] > 0 || (*team.byHost.Load())[team.hostOf(key)] != nil
	if !known && !team.hasRoom(siteAllowed, team.limit-len(team.asking)) {
		return false
	}
	if team.asking == nil {
		team.asking = map[string]int{}
	}
	team.asking[key]++
	return true
}

func (team *teamSites) release(key string) {
	team.mu.Lock()
	defer team.mu.Unlock()
	if team.asking[key]--; team.asking[key] == 0 {
		delete(team.asking, key)
	}
	if len(team.asking) == 0 {
		team.asking = nil // a map never shrinks
	}
}

func (team *teamSites) belowHardLimit() bool {
	team.mu.Lock()
	defer team.mu.Unlock()
	return team.count[siteAllowed] < hardLimitFactor*team.limit
}

// record keeps a verdict, and reports whether the list has changed.
func (team *teamSites) record(key string, v verdict) bool {
	team.mu.Lock()
	defer team.mu.Unlock()
	host := team.hostOf(key)
	old := (*team.byHost.Load())[host]
	if old != nil && old.verdict == v {
		return false
	}
	fits := v == siteAllowed || team.hasRoom(siteDenied, maxDenied)
	if old == nil && !fits {
		return false
	}
	next := maps.Clone(*team.byHost.Load())
	delete(next, host)
	if fits {
		next[host] = &site{key: key, verdict: v}
		next[host].seen.Store(minute())
	}
	team.replace(next)
	return true
}

// hostOf returns a key's host, which shares the key's memory and not a request's.
func (team *teamSites) hostOf(key string) string { return key[len(team.token)+len(sites.Separator):] }

// hasRoom reports whether fewer than limit sites have the verdict v, once idle
// ones are dropped. team.mu is held.
func (team *teamSites) hasRoom(v verdict, limit int) bool {
	if now := minute(); team.count[v] >= limit && now != team.idleDroppedAt {
		team.idleDroppedAt = now
		next := maps.Clone(*team.byHost.Load())
		maps.DeleteFunc(next, func(_ string, s *site) bool { return now-s.seen.Load() > idleMinutes })
		team.replace(next)
	}
	return team.count[v] < limit
}

func (team *teamSites) replace(next map[string]*site) {
	clear(team.count[:])
	for _, s := range next {
		team.count[s.verdict]++
	}
	team.byHost.Store(&next)
}
