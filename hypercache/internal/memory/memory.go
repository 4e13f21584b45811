// Package memory is the cache's first tier: values by key, within a number of
// bytes. Absent keys have a table of their own, so that no number of them can
// push out a document. It does not know what the values are.
package memory

import (
	"iter"
	"math"
	"math/bits"
	"sync"
	"sync/atomic"

	"github.com/maypok86/otter/v2"
)

const (
	// missShare is the part of memory, as a divisor, kept for absent keys.
	missShare = 32

	// history is how many keys' reads otter counts for each document that fits,
	// or down to half of that. Left at one, it forgets so soon that it cannot
	// tell a team of middling popularity from a passing one.
	history = 20
	// historyCost is the heap that counting one key takes, and historyShare the
	// part of memory, as a divisor, that all may take.
	historyCost  = 24
	historyShare = 16
)

// A Memory is safe for concurrent use, if each key has one writer at a time.
// The zero V stands for no value.
type Memory[K comparable, V any] struct {
	documents atomic.Pointer[otter.Cache[K, V]]
	misses    *otter.Cache[K, V]
	options   otter.Options[K, V] // of documents

	// crowded is set once documents has been half full, and has its history.
	crowded atomic.Bool
	// replacing is shared by writers, and excludes them while documents is replaced.
	replacing sync.RWMutex
}

// New returns an empty memory. It calls evicted for each document that leaves
// for lack of room.
func New[K comparable, V any](limit int64, size func(K, V) int64, evicted func(K)) *Memory[K, V] {
	weigh := func(key K, value V) uint32 { return uint32(min(size(key, value), math.MaxUint32)) }
	misses := max(1, uint64(limit/missShare))
	m := &Memory[K, V]{
		misses: otter.Must(&otter.Options[K, V]{MaximumWeight: misses, Weigher: weigh}),
		options: otter.Options[K, V]{
			MaximumWeight: max(1, uint64(limit)-misses),
			Weigher:       weigh,
			OnDeletion: func(e otter.DeletionEvent[K, V]) {
				if e.WasEvicted() {
					evicted(e.Key)
				}
			},
		},
	}
	m.documents.Store(otter.Must(&m.options))
	return m
}

// addHistory replaces documents, once it is half full, by a table with a longer
// history, which otter takes only at the start. Until then it counts no reads,
// so a node with room to spare pays nothing for eviction.
func (m *Memory[K, V]) addHistory() {
	old, opts := m.documents.Load(), m.options
	if m.crowded.Load() || old.WeightedSize() < opts.MaximumWeight/2 || m.crowded.Swap(true) {
		return
	}
	m.replacing.Lock()
	defer m.replacing.Unlock()
	keys := min(2*history*uint64(old.EstimatedSize()), opts.MaximumWeight/historyShare/historyCost)
	// Otter's arrays are powers of two, which fifteen sixteenths of one just fill.
	keys = 1 << bits.Len64(keys) / 2
	opts.InitialCapacity = int(keys / 16 * 15)
	opts.MaximumWeight -= keys * historyCost
	next := otter.Must(&opts)
	for key, value := range old.All() {
		next.Set(key, value)
	}
	m.documents.Store(next)
}

// Get returns a key's value, and counts that as a use.
func (m *Memory[K, V]) Get(key K) V {
	if value, ok := m.documents.Load().GetIfPresent(key); ok {
		return value
	}
	value, _ := m.misses.GetIfPresent(key)
	return value
}

// Peek is Get, but does not count as a use.
func (m *Memory[K, V]) Peek(key K) V {
	if e, ok := m.documents.Load().GetEntryQuietly(key); ok {
		return e.Value
	}
	e, _ := m.misses.GetEntryQuietly(key)
	return e.Value
}

// Set replaces the key's value. The old one goes first, so that a reader sees
// the old, then nothing, then the new, and never the old after the new.
func (m *Memory[K, V]) Set(key K, value V, isDocument bool) {
	defer m.addHistory()
	m.replacing.RLock()
	defer m.replacing.RUnlock()
	table, other := m.documents.Load(), m.misses
	if !isDocument {
		table, other = other, table
	}
	other.Invalidate(key)
	if uint64(m.options.Weigher(key, value)) > table.GetMaximum() {
		table.Invalidate(key)
		return
	}
	table.Set(key, value)
}

// Remove drops a key.
func (m *Memory[K, V]) Remove(key K) {
	m.replacing.RLock()
	defer m.replacing.RUnlock()
	m.documents.Load().Invalidate(key)
	m.misses.Invalidate(key)
}

// Documents yields the documents, in any order.
func (m *Memory[K, V]) Documents() iter.Seq2[K, V] { return m.documents.Load().All() }

// All yields the documents, and then the absent keys.
func (m *Memory[K, V]) All() iter.Seq2[K, V] {
	return func(yield func(K, V) bool) {
		for _, table := range [...]*otter.Cache[K, V]{m.documents.Load(), m.misses} {
			for key, value := range table.All() {
				if !yield(key, value) {
					return
				}
			}
		}
	}
}

// Usage returns how many documents and absent keys there are, and their bytes.
func (m *Memory[K, V]) Usage() (documents, misses int, bytes int64) {
	table := m.documents.Load()
	return table.EstimatedSize(), m.misses.EstimatedSize(), int64(table.WeightedSize() + m.misses.WeightedSize())
}
