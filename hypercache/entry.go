package hypercache

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/configshield/configshield/internal/envelope"
	"github.com/configshield/configshield/internal/lib/etag"
)

// An entry is a record as one node holds it. Once it is in memory only its
// atomic fields change.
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

	// value is the decoded body, if ready.
	value any
	size  int
	ready bool
	// unconfirmed entries come from the disk, and neither the source nor a
	// shared tier has vouched for them since.
	unconfirmed bool

	envelope.Record
}

func hashOf(body []byte) uint64 {
	sum := sha256.Sum256(body)
	return binary.BigEndian.Uint64(sum[:])
}

func etagOf(r *envelope.Record) string {
	if r.State != envelope.Document {
		return ""
	}
	return fmt.Sprintf(`W/"%016x"`, r.Hash)
}

func (e *entry) etag() string {
	if e == nil {
		return ""
	}
	return etagOf(&e.Record)
}

func (e *entry) stale(uptime time.Duration) bool { return int64(uptime) >= e.staleAt.Load() }

func (e *entry) isDocument() bool { return e != nil && e.State == envelope.Document }

func (e *entry) matches(etags string) bool { return e.isDocument() && etag.Match(etags, e.etag()) }

// sameContent reports whether a reader could not tell a from b.
func sameContent(a, b *envelope.Record) bool {
	if a.State == envelope.Document || b.State == envelope.Document {
		return a.State == b.State && a.Hash == b.Hash
	}
	return true
}

// supersedes reports whether e should replace held.
func (e *entry) supersedes(held *entry) bool {
	switch {
	case held == nil:
		return true
	case e.State == envelope.Missing && held.isDocument():
		// Whoever wrote e never saw the document, so had no cause to doubt a 404.
		return false
	case held.Local && !e.Local:
		// Revisions do not say which came first. A publish stands; otherwise
		// only the source can settle a difference.
		return e.State == held.State && e.Hash == held.Hash || e.Published && e.Revision > held.Revision
	case e.Revision != held.Revision:
		return e.Revision > held.Revision
	default:
		return !e.unconfirmed && (held.unconfirmed || e.Checked > held.Checked)
	}
}

// borrow takes over the work already done for other, if it has the same body.
func (e *entry) borrow(other *entry) {
	if other.isDocument() && other.ready && sameContent(&e.Record, &other.Record) {
		e.Body, e.value, e.size, e.ready = other.Body, other.value, other.size, true
	}
}

// prepare decodes the body, unless that is done.
func (c *Collection) prepare(key string, e *entry) (err error) {
	if e.ready || e.State != envelope.Document {
		return nil
	}
	e.value, e.size, err = c.decode(key, e.Body)
	e.ready = err == nil
	return asInvalid(err)
}
