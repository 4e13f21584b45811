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
	// maxDenied bounds the denied sites on a roster. They are only there to be
	// refreshed; the rest wait for their revalidation.
	maxDenied = 100
	// recallFactor times the limit bounds a roster's allowed sites, with those
	// that were learnt elsewhere.
	recallFactor = 4
	// idleMinutes is how long a site that nobody asks for keeps its place on a
	// roster that is full.
	idleMinutes = 60
)

// A roster lists the sites that this node has judged for one team. A site in
// use never loses its place: when there is no room, the newcomer goes without.
type roster struct {
	token string
	limit int
	// digest is that of the config under which the sites were last checked.
	digest atomic.Uint64
	// byHost is replaced, never changed, so that hits need no lock.
	byHost atomic.Pointer[map[string]*site]

	mu    sync.Mutex
	count [siteUnknown]int
	// asking counts the callers that wait for each key's first verdict. Each
	// key holds a place, or a burst would overshoot the limit.
	asking map[string]int
	swept  int64
}

type site struct {
	key     string
	verdict verdict
	seen    atomic.Int64 // a minute
}

func minute() int64 { return time.Now().Unix() / 60 }

func newRoster(token string, digest uint64, limit int) *roster {
	r := &roster{token: token, limit: limit}
	r.digest.Store(digest)
	r.byHost.Store(&map[string]*site{})
	return r
}

// weight returns the roster's heap, in units of one site's.
func (r *roster) weight() uint32 { return uint32(4 + len(*r.byHost.Load())) }

// find returns a host's site and marks it as in use, or returns nil.
func (r *roster) find(host string) *site {
	s := (*r.byHost.Load())[host]
	if s != nil {
		if now := minute(); s.seen.Load() != now {
			s.seen.Store(now)
		}
	}
	return s
}

// keys returns the keys of all sites, the latest used first.
func (r *roster) keys() []string {
	all := slices.SortedFunc(maps.Values(*r.byHost.Load()), func(a, b *site) int {
		return cmp.Compare(b.seen.Load(), a.seen.Load())
	})
	keys := make([]string, len(all))
	for i, s := range all {
		keys[i] = s.key
	}
	return keys
}

// reserve reports whether there is room to learn one more site. If so, release
// must follow.
func (r *roster) reserve(key string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	// Another caller may have learnt the site since this one looked for it.
	known := r.asking[key] > 0 || (*r.byHost.Load())[r.hostOf(key)] != nil
	if !known && !r.hasRoom(siteAllowed, r.limit-len(r.asking)) {
		return false
	}
	if r.asking == nil {
		r.asking = map[string]int{}
	}
	r.asking[key]++
	return true
}

func (r *roster) release(key string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.asking[key]--; r.asking[key] == 0 {
		delete(r.asking, key)
	}
	if len(r.asking) == 0 {
		r.asking = nil // a map never shrinks
	}
}

func (r *roster) mayRecall() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.count[siteAllowed] < recallFactor*r.limit
}

// note records a verdict, and reports whether the roster has changed.
func (r *roster) note(key string, v verdict) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	host := r.hostOf(key)
	old := (*r.byHost.Load())[host]
	if old != nil && old.verdict == v {
		return false
	}
	fits := v == siteAllowed || r.hasRoom(siteDenied, maxDenied)
	if old == nil && !fits {
		return false
	}
	next := maps.Clone(*r.byHost.Load())
	delete(next, host)
	if fits {
		next[host] = &site{key: key, verdict: v}
		next[host].seen.Store(minute())
	}
	r.replace(next)
	return true
}

// hostOf returns a key's host, which shares the key's memory and not a request's.
func (r *roster) hostOf(key string) string { return key[len(r.token)+len(sites.Separator):] }

// hasRoom reports whether fewer than limit sites have the verdict v, once idle
// ones are dropped. r.mu is held.
func (r *roster) hasRoom(v verdict, limit int) bool {
	if now := minute(); r.count[v] >= limit && now != r.swept {
		r.swept = now
		next := maps.Clone(*r.byHost.Load())
		maps.DeleteFunc(next, func(_ string, s *site) bool { return now-s.seen.Load() > idleMinutes })
		r.replace(next)
	}
	return r.count[v] < limit
}

func (r *roster) replace(next map[string]*site) {
	clear(r.count[:])
	for _, s := range next {
		r.count[s.verdict]++
	}
	r.byHost.Store(&next)
}
