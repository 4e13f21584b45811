package metrics

import (
	"slices"
	"strings"
	"time"

	"github.com/configshield/configshield/hypercache"
)

// maxChanges bounds the recent changes.
const maxChanges = 100

// CauseOtherNode is the cause of a [Change] that another node made.
const CauseOtherNode = "other_node"

// A Snapshot is the counters at one moment.
type Snapshot struct {
	// Since is when counting began.
	Since time.Time `json:"since"`
	// Counters are the sums of those in Documents.
	Counters
	Documents map[string]Counters `json:"documents"`
}

// Counters count the answers for one kind, or for all.
type Counters struct {
	// Reads has every result: hit_memory, hit_redis, hit_s3, hit_disk,
	// hit_source, missing, batch_miss, over_budget and unavailable. Each read
	// counts under one.
	Reads       map[string]uint64 `json:"reads"`
	Stale       uint64            `json:"stale"`
	NotModified uint64            `json:"not_modified"`
	Evictions   uint64            `json:"evictions"`
}

func newCounters() Counters {
	c := Counters{Reads: map[string]uint64{}}
	for _, name := range resultNames {
		c.Reads[name] = 0
	}
	return c
}

// Snapshot returns the counters.
func (c *Collector) Snapshot() Snapshot {
	s := Snapshot{Since: c.since, Counters: newCounters(), Documents: map[string]Counters{}}
	for _, d := range *c.documents.Load() {
		one := newCounters()
		for r, name := range resultNames {
			one.Reads[name] = d.reads[r].Load()
			s.Reads[name] += one.Reads[name]
		}
		one.Stale, one.NotModified, one.Evictions = d.stale.Load(), d.notModified.Load(), d.evictions.Load()
		s.Stale += one.Stale
		s.NotModified += one.NotModified
		s.Evictions += one.Evictions
		s.Documents[d.name] = one
	}
	return s
}

// A Change is a document's content changing on this node.
type Change struct {
	Time     time.Time `json:"time"`
	Document string    `json:"document"`
	Key      string    `json:"key"`
	// Cause is a [hypercache.Cause], or [CauseOtherNode].
	Cause string `json:"cause"`
	// ETag is empty if the document is gone.
	ETag string `json:"etag,omitempty"`
	// DelaySeconds is how long another node's change took to get here.
	DelaySeconds float64 `json:"delay_seconds,omitempty"`
}

// Changes returns the last 100 changes, newest first.
func (c *Collector) Changes() []Change {
	c.mu.Lock()
	defer c.mu.Unlock()
	changes := append([]Change{}, c.changes...)
	slices.Reverse(changes)
	return changes
}

func (c *Collector) remember(event *hypercache.Event, cause string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.changes = append(c.changes[max(0, len(c.changes)+1-maxChanges):], Change{
		Time: time.Now(), Document: event.Document, Key: strings.Clone(event.Key),
		Cause: cause, ETag: event.ETag, DelaySeconds: event.Duration.Seconds(),
	})
}
