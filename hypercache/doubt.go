package hypercache

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/configshield/configshield/internal/envelope"
)

const (
	// maxDoubt is how long a known document outlives a weak 404 when nothing
	// shows that the source works.
	maxDoubt = 24 * time.Hour
	// maxWitnesses is how many other keys one weak 404 may cost.
	maxWitnesses = 2
)

// witnesses picks other keys to ask the source for, to tell a document that is
// gone from a source that has lost them all.
type witnesses struct {
	mu        sync.Mutex
	lastFound string
	failedAt  time.Time
}

func (w *witnesses) saw(key string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.lastFound, w.failedAt = key, time.Time{}
}

// doubt returns the latest known document with the source's weak 404 noted.
func (p *pass) doubt(prior *entry, now int64) *entry {
	latest := prior.Record
	if r := p.rival; prior.Local && r != nil && r.State != envelope.Missing && r.Written > prior.Written {
		// The fleet has moved on since this node fetched alone, and a 404 is no
		// reason to take it back.
		if latest = *r; r.State != envelope.Document {
			return &entry{Record: envelope.Record{State: envelope.Removed}}
		}
	}
	p.store.doubting.Store(true)
	next := &entry{Record: latest}
	next.Doubted, next.Published = cmp.Or(latest.Doubted, now), false
	return next
}

func (p *pass) doubtedTooLong(prior *entry) bool {
	return prior.Doubted != 0 && p.store.clock.now()-prior.Doubted >= maxDoubt.Microseconds()
}

// corroborate reports whether the source has just found another key.
func (p *pass) corroborate(ctx context.Context) bool {
	w := &p.witnesses
	w.mu.Lock()
	lastFound, resting := w.lastFound, time.Since(w.failedAt) < min(p.timing.Revalidate/2, maxRetry)
	w.mu.Unlock()
	if resting {
		return false
	}
	for _, key := range p.pickWitnesses(lastFound) {
		witness := p.begin(ctx, key, false)
		r, _ := witness.sync(ctx, job{cause: CauseRevalidate, forced: true, witness: true})
		witness.end()
		if r.found {
			return true
		}
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.lastFound == lastFound {
		w.lastFound, w.failedAt = "", time.Now()
	}
	return false
}

// pickWitnesses prefers keys that are not in doubt themselves.
func (p *pass) pickWitnesses(lastFound string) []string {
	var sound, doubted []string
	if lastFound != "" && lastFound != p.id.key {
		sound = append(sound, lastFound)
	}
	for id, e := range p.store.memory.documents.Load().All() {
		switch {
		case len(sound) == maxWitnesses:
			return sound
		case id.c != p.Collection || id.key == p.id.key || e.Published || slices.Contains(sound, id.key):
		case e.Doubted == 0:
			sound = append(sound, id.key)
		case len(doubted) < maxWitnesses:
			doubted = append(doubted, id.key)
		}
	}
	all := slices.Concat(sound, doubted)
	return all[:min(len(all), maxWitnesses)]
}
