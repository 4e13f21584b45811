package hypercache

import (
	"iter"
	"math"
	"math/bits"
	"sync"
	"sync/atomic"

	"github.com/maypok86/otter/v2"
)

const (
	// entryOverhead is the heap that an entry costs besides its strings and its
	// value: the entry itself, and otter's node, table slot and sketch.
	entryOverhead = 320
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

type docID struct {
	c   *Collection
	key string
}

// memory is the first tier. Absent keys have a table of their own, so that no
// number of them can push out a document. Writers hold the key's slot.
type memory struct {
	documents atomic.Pointer[table]
	misses    *table
	options   otter.Options[docID, *entry] // of documents

	// crowded is set once documents has been half full, and has its history.
	crowded atomic.Bool
	// replacing is shared by writers, and excludes them while documents is replaced.
	replacing sync.RWMutex
}

type table = otter.Cache[docID, *entry]

func newMemory(limit int64, evicted func(docID)) *memory {
	misses := max(1, uint64(limit/missShare))
	m := &memory{
		misses: otter.Must(&otter.Options[docID, *entry]{MaximumWeight: misses, Weigher: weigh}),
		options: otter.Options[docID, *entry]{
			MaximumWeight: max(1, uint64(limit)-misses),
			Weigher:       weigh,
			OnDeletion: func(e otter.DeletionEvent[docID, *entry]) {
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
func (m *memory) addHistory() {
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
	for id, e := range old.All() {
		next.Set(id, e)
	}
	m.documents.Store(next)
}

func weigh(id docID, e *entry) uint32 {
	return uint32(min(entryOverhead+int64(len(id.key)+len(e.Validator)+cap(e.Body)+e.size), math.MaxUint32))
}

func (m *memory) get(id docID) *entry {
	if e, ok := m.documents.Load().GetIfPresent(id); ok {
		return e
	}
	e, _ := m.misses.GetIfPresent(id)
	return e
}

// peek is get for the cache's own purposes: it does not count as a use.
func (m *memory) peek(id docID) *entry {
	if e, ok := m.documents.Load().GetEntryQuietly(id); ok {
		return e.Value
	}
	e, _ := m.misses.GetEntryQuietly(id)
	return e.Value
}

// set replaces the key's entry. The old one goes first, so that a reader sees
// the old, then nothing, then the new, and never the old after the new.
func (m *memory) set(id docID, e *entry) {
	defer m.addHistory()
	m.replacing.RLock()
	defer m.replacing.RUnlock()
	home, other := m.documents.Load(), m.misses
	if !e.isDocument() {
		home, other = other, home
	}
	other.Invalidate(id)
	if uint64(weigh(id, e)) > home.GetMaximum() {
		home.Invalidate(id)
		return
	}
	home.Set(id, e)
}

func (m *memory) remove(id docID) {
	m.replacing.RLock()
	defer m.replacing.RUnlock()
	m.documents.Load().Invalidate(id)
	m.misses.Invalidate(id)
}

func (m *memory) all() iter.Seq2[docID, *entry] {
	return func(yield func(docID, *entry) bool) {
		for _, t := range [...]*table{m.documents.Load(), m.misses} {
			for id, e := range t.All() {
				if !yield(id, e) {
					return
				}
			}
		}
	}
}
