//go:build linux

package faults

import (
	"crypto/sha256"
	"fmt"
	"strings"
	"sync/atomic"

	"github.com/configshield/configshield/internal/testing/testcaddy"
)

// A document is what the test knows of one key. Its content is a function of
// the key and a version, so any reply can be judged whole.
type document struct {
	kind, key string
	// latest is the highest version that has been offered to the fleet, and owed
	// the highest that the fleet must end up with, or with a later one.
	latest, owed atomic.Int64
	// floors holds the highest version that each node has served or acknowledged.
	floors [fleetSize]atomic.Int64
}

// polled is the kind whose changes nobody announces: revalidation finds them.
const polled = "theme"

func (d *document) path() string  { return "/" + d.kind + "/" + d.key }
func (d *document) route() string { return "documents" + d.path() }

func (d *document) body(version int64) string {
	pad := fmt.Sprintf("%x", sha256.Sum256(fmt.Append(nil, d.key, version)))
	return fmt.Sprintf(`{"a":%d,"pad":%q,"team":%q}`, version, strings.Repeat(pad, 32), d.key)
}

func (d *document) etag(version int64) string {
	sum := sha256.Sum256([]byte(d.body(version)))
	return fmt.Sprintf(`W/"%x"`, sum[:8])
}

// versionOf returns the version that a reply is, or an error if it is not
// exactly one that was offered.
func (d *document) versionOf(reply testcaddy.Reply) (version int64, err error) {
	if reply.Status != 200 {
		return 0, fmt.Errorf("a failed request: %v", reply)
	}
	_, _ = fmt.Sscanf(reply.Body, `{"a":%d`, &version)
	if version < 1 || version > d.latest.Load() || reply.Body != d.body(version) || reply.Header.Get("ETag") != d.etag(version) {
		return 0, fmt.Errorf("a wrong body: %v", reply)
	}
	return version, nil
}

// isOwed reports whether a stored ETag is that of the owed version or a later one.
func (d *document) isOwed(etag string) bool {
	for version := d.owed.Load(); version <= d.latest.Load(); version++ {
		if etag == d.etag(version) {
			return true
		}
	}
	return false
}

func raise(n *atomic.Int64, to int64) {
	for old := n.Load(); old < to && !n.CompareAndSwap(old, to); old = n.Load() {
	}
}
