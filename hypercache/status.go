package hypercache

import (
	"time"

	"github.com/configshield/configshield/internal/lib/breaker"
)

// Status is a store's state, as known without I/O.
type Status struct {
	Dependencies []Dependency
	// Abilities has one entry for each [Probe] that is run.
	Abilities []AbilityStatus
	// Doubting means that the source answers "not found" for known documents
	// and has found none since. They are still served.
	Doubting bool
	// OtherSource means that a store with another source has lately written to a shared tier.
	OtherSource bool
	// Rejected lists up to 100 documents that were bad when this node last
	// fetched them, oldest first.
	Rejected []Rejection
	// Pins and Freezes are the fleet's, and in force.
	Pins    []Pin
	Freezes []Freeze
	// Unfinished counts the keys whose refresh, copy or purge waits for
	// something to come back.
	Unfinished int
	// Documents and Misses count the entries in memory.
	Documents, Misses        int
	MemoryBytes, MemoryLimit int64
}

// A Dependency is the state of the source or of a tier.
type Dependency struct {
	// Name is flags_redis, redis, s3, disk or source.
	Name string
	// Breaker is closed, half-open or open.
	Breaker string
	// Err is the last call's failure, and Since when the failures began.
	Err   error
	Since time.Time
}

// Status returns the store's state.
func (s *Store) Status() Status {
	unfinished := map[Change]bool{}
	for _, w := range s.repairs.Unfinished(taskRefresh, taskCatchUp, taskCopy, taskPurge) {
		unfinished[Change{w.Document, w.Key}] = true
	}
	status := Status{
		Dependencies: s.Dependencies(), Abilities: s.abilities.list(), Doubting: s.doubting.Load() || s.awaitsRecheck(), Rejected: s.rejected.list(),
		OtherSource: s.seesOtherSource(), Unfinished: len(unfinished), MemoryLimit: s.opts.Memory, Pins: s.pins(), Freezes: s.holds.current().freezesAt(s.now()),
	}
	status.Documents, status.Misses, status.MemoryBytes = s.memory.Usage()
	for _, state := range [...]*Collection{s.versions.document.Collection, s.holds.document.Collection} {
		if e := s.memory.Peek(docID{state, stateKey}); e.isDocument() {
			status.Documents--
		} else if e != nil {
			status.Misses--
		}
	}
	return status
}

// Dependencies returns that part of [Store.Status], for much less.
func (s *Store) Dependencies() []Dependency {
	all := make([]Dependency, 0, 5)
	for _, t := range configured(s.dedicated, s.redis, s.s3, s.disk) {
		all = append(all, dependency(t.Breaker))
	}
	if s.opts.Source != nil {
		all = append(all, dependency(s.source))
	}
	return all
}

func dependency(b *breaker.Breaker) Dependency {
	since, err := b.Failing()
	return Dependency{Name: b.Name, Breaker: b.State(), Err: err, Since: since}
}
