package hypercache

import (
	"fmt"
	"sync/atomic"
	"time"

	"github.com/configshield/configshield/hypercache/internal/rules"
	"github.com/configshield/configshield/internal/envelope"
	"github.com/configshield/configshield/internal/lib/etag"
)

// entryOverhead is the heap that an entry in memory costs besides its strings
// and its value: the entry itself, and otter's node, table slot and sketch.
const entryOverhead = 368

// A docID names a document within a store.
type docID struct {
	c   *Collection
	key string
}

// An entry is a record as one node holds it. Once it is a key's latest, only
// its atomic fields change. The methods that only read take a nil entry too.
type entry struct {
	// due is the uptime from which a read has more to do than answer.
	due atomic.Int64
	// epoch is the store's when due was worked out.
	epoch atomic.Uint32
	// saved is set once the disk has this revision.
	saved atomic.Bool
	// staleAt is the uptime from which answers are marked as stale.
	staleAt atomic.Int64
	reads   popularity

	// value and size are set if decoded, as every document in memory is.
	value   any
	size    atomic.Int64
	decoded bool
	origin  rules.Origin

	envelope.Record
}

func weigh(id docID, e *entry) int64 {
	return entryOverhead + int64(len(id.key)+len(e.Validator)+cap(e.Body)+cap(e.Packed)) + e.size.Load()
}

func (e *entry) record() *envelope.Record {
	if e == nil {
		return nil
	}
	return &e.Record
}

func (e *entry) revision() uint64 {
	if e == nil {
		return 0
	}
	return e.Revision
}

func (e *entry) isDocument() bool { return e != nil && e.State == envelope.Document }

func (e *entry) etag() string { return etagOf(e.record()) }

func etagOf(r *envelope.Record) string {
	if r == nil || r.State != envelope.Document {
		return ""
	}
	return fmt.Sprintf(`W/"%016x"`, r.Hash)
}

func (e *entry) matches(etags string) bool { return e.isDocument() && etag.Match(etags, e.etag()) }

func (e *entry) isDue(uptime time.Duration) bool { return int64(uptime) >= e.due.Load() }

func (e *entry) isStale(uptime time.Duration) bool { return int64(uptime) >= e.staleAt.Load() }

// needsSaving reports whether the disk lacks e. Absent keys stay off it: anybody
// can make them up.
func (e *entry) needsSaving() bool { return e != nil && e.State != envelope.Missing && !e.saved.Load() }

// reuse takes over the work already done for other, if it has the same body.
func (e *entry) reuse(other *entry) {
	if !other.isDocument() || e.decoded && !other.decoded || !rules.SameContent(&e.Record, &other.Record) {
		return
	}
	if other.Packed != nil {
		e.Packed = other.Packed
	} else if e.Packed == nil {
		e.Body = other.Body
	}
	if other.decoded {
		e.value, e.decoded = other.value, true
		e.size.Store(other.size.Load())
	}
}

func (e *entry) clone() *entry {
	c := &entry{Record: e.Record, origin: e.origin}
	c.reuse(e)
	c.saved.Store(e.saved.Load())
	return c
}
