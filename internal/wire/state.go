package wire

import (
	"time"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/purge"
	"github.com/configshield/configshield/upkeep"
)

// Health says what is wrong, if anything.
type Health struct {
	// Status is "ok", or "degraded" if there is a fault that is not advisory.
	Status   string  `json:"status"`
	Problems []Fault `json:"problems"`
}

// A Fault is one thing that is wrong.
type Fault struct {
	// Part is a dependency's name, or purge, backlog, jobs, documents, flags, pin, freeze or node.
	Part string `json:"part"`
	// Node is set with the part node, and names it.
	Node string `json:"node,omitempty"`
	// Ability is set if the part lacks only that: write or listen.
	Ability string `json:"ability,omitempty"`
	Detail  string `json:"detail"`
	// Remedy says how to mend it, where that is known.
	Remedy string    `json:"remedy,omitempty"`
	Since  time.Time `json:"since,omitzero"`
	// Advisory faults are risks of the set-up, not something that has broken.
	Advisory bool `json:"advisory,omitempty"`
}

// Readiness says whether a node should be sent traffic.
type Readiness struct {
	Ready  bool   `json:"ready"`
	Detail string `json:"detail,omitempty"`
}

// Stats is all that one node knows of itself.
type Stats struct {
	Shield        string    `json:"shield"`
	Node          string    `json:"node"`
	Release       string    `json:"release"`
	Now           time.Time `json:"now"`
	UptimeSeconds float64   `json:"uptime_seconds"`
	Health        Health    `json:"health"`
	Ready         Readiness `json:"ready"`

	Documents    []string     `json:"documents"`
	Reads        Reads        `json:"reads"`
	Memory       Memory       `json:"memory"`
	Dependencies []Dependency `json:"dependencies"`
	Fleet        Nodes        `json:"fleet"`
	// Hottest has roughly the most read first, and Changes the newest.
	Hottest []hypercache.Change `json:"hottest"`
	Changes []Change            `json:"changes"`
	// Outbox is nil if no CDN is purged. Its lists are cut short.
	Outbox  *purge.Status       `json:"outbox,omitempty"`
	Jobs    []upkeep.JobStatus  `json:"jobs"`
	Version hypercache.Versions `json:"version"`
	Pins    []hypercache.Pin    `json:"pins"`
	Freezes []hypercache.Freeze `json:"freezes"`
}

// Reads counts a node's reads since it started. Each is a hit, or missing, over
// budget or failed.
type Reads struct {
	// Hits are by the level that answered.
	Hits    map[string]uint64 `json:"hits"`
	Missing uint64            `json:"missing"`
	// OverBudget reads were of unknown keys, past unknown_rate.
	OverBudget  uint64 `json:"over_budget"`
	Failed      uint64 `json:"failed"`
	Stale       uint64 `json:"stale"`
	NotModified uint64 `json:"not_modified"`
}

// Memory is the state of the first tier.
type Memory struct {
	Documents int    `json:"documents"`
	Misses    int    `json:"misses"`
	Bytes     int64  `json:"bytes"`
	Limit     int64  `json:"limit"`
	Evictions uint64 `json:"evictions"`
}

// A Dependency is the state of the source or of a tier.
type Dependency struct {
	Name string `json:"name"`
	// State is "up", "impaired" if it answers but lacks an ability, "failing" if
	// the last call failed, or "down" if the breaker is not closed.
	State   string    `json:"state"`
	Breaker string    `json:"breaker"`
	Error   string    `json:"error,omitempty"`
	Since   time.Time `json:"since,omitzero"`
}

// A Change is a document's content changing. It is stored, so fields are only added.
type Change struct {
	Time     time.Time `json:"time"`
	Document string    `json:"document"`
	Key      string    `json:"key"`
	Cause    string    `json:"cause"`
	// ETag is empty if the document is gone.
	ETag string `json:"etag,omitempty"`
	// Replaced is the ETag before, and is empty if there was no document.
	Replaced string `json:"replaced,omitempty"`
	// Node is the one that made the change.
	Node    string `json:"node,omitempty"`
	Author  string `json:"author,omitempty"`
	Message string `json:"message,omitempty"`
	// Purge is the state of the change's purge, if this node knows of one.
	Purge string `json:"purge,omitempty"`
}

// Purges is the outbox in detail.
type Purges struct {
	// Enabled is false, and Status nil, if no CDN is purged.
	Enabled bool `json:"enabled"`
	*purge.Status
}

// A Diagnosis is the result of trying each part for real.
type Diagnosis struct {
	// OK is false if a check has failed.
	OK     bool    `json:"ok"`
	Checks []Check `json:"checks"`
}

// A Check is the result of trying one part.
type Check struct {
	Part string `json:"part"`
	// Status is ok, warning, failed or skipped.
	Status string `json:"status"`
	Detail string `json:"detail"`
	// Remedy says how to mend what is wrong.
	Remedy string `json:"remedy,omitempty"`
}
