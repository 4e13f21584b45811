package hypercache

import (
	"iter"
	"math"

	"github.com/maypok86/otter/v2"
)

const (
	// entryOverhead is the heap that an entry costs besides its strings and its
	// value: the entry itself, and otter's node, table slot and sketch.
	entryOverhead = 320
	// missShare is the part of memory, as a divisor, kept for absent keys.
	missShare = 32
)

type docID struct {
	c   *Collection
	key string
}

// memory is the first tier. Absent keys have a table of their own, so that no
// number of them can push out a document. Writers hold the key's slot.
type memory struct {
	documents, misses *otter.Cache[docID, *entry]
}

func newMemory(limit int64, evicted func(docID)) *memory {
	misses := max(1, uint64(limit/missShare))
	return &memory{
		documents: otter.Must(&otter.Options[docID, *entry]{
			MaximumWeight: max(1, uint64(limit)-misses),
			Weigher:       weigh,
			OnDeletion: func(e otter.DeletionEvent[docID, *entry]) {
				if e.WasEvicted() {
					evicted(e.Key)
				}
			},
		}),
		misses: otter.Must(&otter.Options[docID, *entry]{MaximumWeight: misses, Weigher: weigh}),
	}
}

func weigh(id docID, e *entry) uint32 {
	return uint32(min(entryOverhead+int64(len(id.key)+len(e.Validator)+cap(e.Body)+e.size), math.MaxUint32))
}

func (m *memory) get(id docID) *entry {
	if e, ok := m.documents.GetIfPresent(id); ok {
		return e
	}
	e, _ := m.misses.GetIfPresent(id)
	return e
}

// peek is get for the cache's own purposes: it does not count as a use.
func (m *memory) peek(id docID) *entry {
	if e, ok := m.documents.GetEntryQuietly(id); ok {
		return e.Value
	}
	e, _ := m.misses.GetEntryQuietly(id)
	return e.Value
}

// set replaces the key's entry. The old one goes first, so that a reader sees
// the old, then nothing, then the new, and never the old after the new.
func (m *memory) set(id docID, e *entry) {
	table, other := m.documents, m.misses
	if !e.isDocument() {
		table, other = other, table
	}
	other.Invalidate(id)
	if uint64(weigh(id, e)) > table.GetMaximum() {
		table.Invalidate(id)
		return
	}
	table.Set(id, e)
}

func (m *memory) remove(id docID) {
	m.documents.Invalidate(id)
	m.misses.Invalidate(id)
}

func (m *memory) all() iter.Seq2[docID, *entry] {
	return func(yield func(docID, *entry) bool) {
		for _, table := range [...]*otter.Cache[docID, *entry]{m.documents, m.misses} {
			for id, e := range table.All() {
				if !yield(id, e) {
					return
				}
			}
		}
	}
}
