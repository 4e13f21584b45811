package hypercache

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/configshield/configshield/hypercache/internal/rules"
)

// maxProbes is how many other keys one weak 404 may cost.
const maxProbes = 2

// A prober remembers which other key to ask the source for, to tell a document
// that is gone from a source that has lost them all.
type prober struct {
	mu        sync.Mutex
	lastFound string
	failedAt  time.Time
}

func (p *prober) found(key string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.lastFound, p.failedAt = key, time.Time{}
}

// sourceFindsAnother reports whether the source has just found another key.
func (op *operation) sourceFindsAnother(ctx context.Context) bool {
	p := &op.prober
	p.mu.Lock()
	lastFound, resting := p.lastFound, time.Since(p.failedAt) < min(op.policy.Revalidate/2, retryRevalidation)
	p.mu.Unlock()
	if resting {
		return false
	}
	for _, key := range op.keysToProbe(lastFound) {
		other := op.begin(ctx, key, ifResident)
		out, _ := other.sync(ctx, request{trigger: rules.Probe, cause: CauseRevalidate})
		if other.end(); other.from == FromSource && out.ETag != "" {
			return true
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.lastFound == lastFound {
		p.lastFound, p.failedAt = "", time.Now()
	}
	return false
}

// keysToProbe prefers keys that are not in doubt themselves.
func (op *operation) keysToProbe(lastFound string) []string {
	var sound, doubted []string
	if lastFound != "" && lastFound != op.id.key {
		sound = append(sound, lastFound)
	}
	for id, e := range op.store.memory.Documents() {
		switch {
		case len(sound) == maxProbes:
			return sound
		case id.c != op.Collection, id.key == op.id.key, e.Published, slices.Contains(sound, id.key):
		case e.Doubted == 0:
			sound = append(sound, id.key)
		case len(doubted) < maxProbes:
			doubted = append(doubted, id.key)
		}
	}
	all := slices.Concat(sound, doubted)
	return all[:min(len(all), maxProbes)]
}
