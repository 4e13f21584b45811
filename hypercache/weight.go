package hypercache

import (
	"context"
	"strings"
	"time"

	"github.com/configshield/configshield/internal/lib/backoff"
)

const (
	shrinkEvery = time.Minute
	// readHalfLife is how many of those a read counts in full for [Store.Hottest].
	readHalfLife = 10
)

// Reweigh counts a value against memory again. Call it after any use that may have
// changed its [Kind.Size], with the Info of the read that returned it. It never
// waits for I/O, and if the size is what it was it takes no lock and allocates nothing.
func (c *Collection) Reweigh(key string, info Info) {
	if e := info.entry; c.kind.Size == nil || !e.isDocument() || e.size.Load() == int64(c.kind.Size(e.value)) {
		return
	}
	id := docID{c, strings.Clone(key)}
	st := c.store.keys.retain(id)
	defer c.store.keys.release(id, st)
	// Its holder may be waiting for the disk. Then the next use counts the value.
	if !st.mu.TryLock() {
		return
	}
	defer st.mu.Unlock()
	if e := c.store.memory.Peek(id); e.isDocument() {
		e.size.Store(int64(c.kind.Size(e.value)))
		c.store.memory.Set(id, e, true)
	}
}

// ageMemory lets values drop what is no longer used, and old reads fade.
func (s *Store) ageMemory(ctx context.Context) {
	for round := 1; backoff.Sleep(ctx, shrinkEvery); round++ {
		for id, e := range s.memory.Documents() {
			if shrink := id.c.kind.Shrink; shrink != nil {
				shrink(e.value)
				id.c.Reweigh(id.key, Info{entry: e})
			}
			if round%readHalfLife == 0 {
				e.reads.halve()
			}
		}
	}
}
