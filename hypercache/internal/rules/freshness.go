package rules

import (
	"hash/fnv"
	"math"
	"time"

	"github.com/configshield/configshield/internal/envelope"
)

const (
	// PublishStands is how long a publish holds before a revalidation may
	// overrule it with what the source says.
	PublishStands = 5 * time.Minute
	// maxSkew is how far in the future a record's date is still believed.
	maxSkew = time.Minute

	// Never is a time that does not come.
	Never = math.MaxInt64
)

// A Policy is what the rules need to know of a kind of document.
type Policy struct {
	TTL, MissTTL, Revalidate time.Duration
	HasSource, GrantsAccess  bool
	// PublishesExpire gives them the TTL even where there is no source.
	PublishesExpire bool
	// Immutable documents never change at the source.
	Immutable bool
}

// IsFixed reports whether the source can have nothing new in place of r.
func (p Policy) IsFixed(r *Record) bool {
	return p.Immutable && r.State == envelope.Document && !r.Published && r.Doubted == 0
}

// Lifetime returns how long r is kept after it was checked, or zero for ever.
// A tombstone lasts as long as any copy that it has to keep out.
func (p Policy) Lifetime(r *Record) time.Duration {
	switch {
	case r.Published && !p.HasSource && !p.PublishesExpire:
		return 0
	case r.State == envelope.Missing:
		return p.MissTTL
	}
	return p.TTL
}

// Expiry returns when r ceases to count.
func (p Policy) Expiry(r *Record) int64 {
	if lifetime := p.Lifetime(r); lifetime > 0 {
		return r.Checked + lifetime.Microseconds()
	}
	return Never
}

// Classify returns the kind of r, which may be nil.
func (p Policy) Classify(r *Record, now int64) Copy {
	switch {
	case r == nil:
		return NoCopy
	case now >= p.Expiry(r) && r.State == envelope.Document:
		return Expired
	case now >= p.Expiry(r):
		return NoCopy
	case r.State == envelope.Document && r.Published:
		return Published
	}
	return [...]Copy{envelope.Document: Fetched, envelope.Missing: Missing, envelope.Removed: Removed, envelope.Cleared: Cleared}[r.State]
}

// Usable reports whether a read may be answered with a copy, however old. A
// clear leaves it to the source, if there is one.
func (p Policy) Usable(c Copy) bool {
	return c != NoCopy && c != Expired && (c != Cleared || !p.HasSource)
}

// Stands reports whether r is not to be compared with the source.
func (p Policy) Stands(r *Record, now int64) bool {
	return !p.HasSource || isPlainPublish(r) && stoodAt(r, now)
}

// Deadlines returns from when r's age makes it due, and from when stale.
func (p Policy) Deadlines(key string, r *Record) (due, stale int64) {
	if !p.HasSource {
		return Never, Never
	}
	if p.IsFixed(r) {
		// Only so that a document in use does not expire in an outage.
		return r.Checked + p.TTL.Microseconds()/2, Never
	}
	stale = r.Checked + p.Revalidate.Microseconds()
	if HoldOf(r, r.Checked) != NoHold && r.Hold.Source == 0 {
		// Until it is known what the source has, nothing that it says is news.
		return r.Checked, stale
	}
	if HoldOf(r, r.Checked) == Pinned && r.Hold.Pinned < stale {
		return r.Hold.Pinned, r.Hold.Pinned
	}
	if isPlainPublish(r) && stoodAt(r, r.Checked) {
		due = r.Written + PublishStands.Microseconds()
		return due, max(due, stale)
	}
	return stale - p.jitter(key, r), stale
}

// jitter returns how much early to revalidate: up to a tenth of the period the
// first time, to spread documents that were loaded together, and little after
// that, since they stay spread. Every node draws the same.
func (p Policy) jitter(key string, r *Record) int64 {
	span := p.Revalidate.Microseconds() / 200
	if r.Checked == r.Written {
		span *= 20
	}
	h := fnv.New64a()
	_, _ = h.Write([]byte(key))
	return int64((h.Sum64() ^ uint64(r.Checked)*0x9e3779b97f4a7c15) % uint64(span+1))
}

// A Freshness says how far a copy can be relied on.
type Freshness uint8

const (
	// Standing is a publish that the source does not overrule by itself.
	Standing Freshness = iota
	// Fresh has been confirmed within Revalidate.
	Fresh
	// Unchecked is either of those, but the shared tiers are due for a look.
	Unchecked
	// Expiring is due, and not stale yet.
	Expiring
	// Outdated belongs in a later cache version.
	Outdated
	// Old has not been confirmed within Revalidate.
	Old
	// Unverified may have missed a change, whatever its age.
	Unverified
	// OtherSource is foreign, and served only if this node's source cannot answer.
	OtherSource
	// RolledBack was written under a cache version that has been undone.
	RolledBack
	// Unusable cannot be served at all.
	Unusable
)

// Due reports whether the source is to be asked.
func (f Freshness) Due() bool { return f >= Expiring }

// Stale reports whether answers are marked so, which keeps them out of the CDN
// for more than seconds.
func (f Freshness) Stale() bool { return f >= Outdated }

// Circumstances are what bears on a copy besides its own dates.
type Circumstances struct {
	Now int64
	// VerifiedSince is when this node last had cause to check every such copy.
	VerifiedSince int64
	// Version is [Fresh], [Outdated] or [RolledBack].
	Version Freshness
	Redis   Holding
	// Foreign is set if the copy was fetched from another source.
	Foreign bool
}

// Assess returns the freshness of r, which may be nil.
func (p Policy) Assess(key string, r *Record, c Circumstances) Freshness {
	held := p.Classify(r, c.Now)
	if !p.Usable(held) {
		return Unusable
	}
	due, stale := p.Deadlines(key, r)
	switch {
	case p.Stands(r, c.Now):
		return Standing
	case c.Foreign:
		return OtherSource
	case c.Version == RolledBack:
		return RolledBack
	case c.Redis == Conflicting, r.Checked > c.Now+maxSkew.Microseconds():
		return Unverified
	case !p.IsFixed(r) && (lacks(c.Redis, held) || r.Checked < c.VerifiedSince):
		return Unverified
	case c.Now >= stale:
		return Old
	case c.Version == Outdated:
		return Outdated
	case c.Now >= due:
		return Expiring
	}
	return Fresh
}

// lacks reports whether Redis casts doubt on a copy by not having it. Unknown keys
// are often left out of it.
func lacks(redis Holding, held Copy) bool { return held != Missing && redis.Lacks() }
