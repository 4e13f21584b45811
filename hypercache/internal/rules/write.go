package rules

import "github.com/configshield/configshield/internal/envelope"

// renewals is how often in a TTL an unchanged document is written through again.
// In between, only Redis and memory learn that it was confirmed.
const renewals = 16

// A Difference is how a new record stands to those before it.
type Difference uint8

const (
	// Identical has nothing new but its date.
	Identical Difference = iota
	// Restamped has the same content, and something else that the tiers should learn.
	Restamped
	// Unknown has nothing to be compared with. Others may still hold something.
	Unknown
	// MadePrivate has the same content, which shared caches may no longer keep.
	MadePrivate
	// Changed is not what some reader has had.
	Changed
)

// Differ compares next with the copy that it replaces and with any others that
// are known. Each may be nil.
func (p Policy) Differ(t Trigger, next, earlier *Record, others ...*Record) Difference {
	for _, r := range append(others, earlier) {
		if r != nil && r.State != envelope.Cleared && !SameContent(r, next) {
			return Changed
		}
	}
	unknown := earlier == nil || earlier.State == envelope.Cleared
	switch {
	case !unknown && becomesPrivate(earlier, next):
		return MadePrivate
	case unknown && t.Announced() && next.State == envelope.Document:
		return Changed
	case unknown, t.Announced() && earlier.State == envelope.Missing:
		return Unknown
	case stampOf(earlier) != stampOf(next), next.Written-earlier.Written >= p.TTL.Microseconds()/renewals:
		return Restamped
	case t.Announced() && (!earlier.Announced || !earlier.Final):
		// Other nodes may hold something else, or a rollback could undo it.
		return Restamped
	}
	return Identical
}

func becomesPrivate(earlier, next *Record) bool {
	return next.State == envelope.Document && next.Private && !earlier.Private
}

// A stamp is what a record says besides its content and its dates.
type stamp struct {
	state                     envelope.State
	published, local, private bool
	doubted                   int64
	version, source           uint64
	validator                 string
	hold                      envelope.Hold
}

func stampOf(r *Record) stamp {
	s := stamp{state: r.State, published: r.Published, local: r.Local, private: r.Private, doubted: r.Doubted, version: r.Version, source: r.Source, validator: r.Validator}
	if r.Hold != nil {
		s.hold = *r.Hold
	}
	return s
}

// A Storing is where a new record goes.
type Storing uint8

const (
	// Confirm restarts the clocks of the earlier revision, here and in Redis.
	Confirm Storing = iota
	// StoreEverywhere makes a new revision in every tier.
	StoreEverywhere
	// StoreLocally makes one on this node, marked as local.
	StoreLocally
	// MissInRedis shares a "not found", which never reaches S3 or the disk.
	MissInRedis
	// MissIfAffordable does so within a budget, since anybody can make up keys.
	MissIfAffordable
	// MissInMemory keeps it to this node: in Redis it could hide S3's copy.
	MissInMemory
)

// Store decides where next goes.
func Store(t Trigger, next Copy, d Difference, redis, s3 Holding) Storing {
	switch {
	case confirms(t, next, d, redis, s3):
		return Confirm
	case next != Missing && redis.Unwritable():
		return StoreLocally
	case next != Missing:
		return StoreEverywhere
	case redis == NoTier, redis.Unwritable(), s3 == Failed:
		return MissInMemory
	case t.Announced():
		return MissInRedis
	}
	return MissIfAffordable
}

// confirms reports whether a new revision would tell no tier anything. Every node
// hears a source's notice, and only the first has to write.
func confirms(t Trigger, next Copy, d Difference, redis, s3 Holding) bool {
	switch {
	case d == Changed, d == MadePrivate, d == Unknown:
		return false
	case redis == Foreign && t == Notice:
		// The notice may be the other source's message. To answer it with one would never end.
		return d == Identical
	case redis.Unwritable():
		return !t.Announced()
	case t == Repair, t.Announced() && t != Notice, d == Restamped, redis.differs():
		return false
	}
	return next == Missing || !s3.differs()
}

// An Announcing is why other nodes are told of a new revision, or why not.
type Announcing uint8

// The reasons to keep quiet come first.
const (
	// QuietFirstLoad spares every node a message for each cold key. One that does
	// hold an earlier copy finds out when it revalidates, and purges then.
	QuietFirstLoad Announcing = iota
	QuietRenewal
	AnnounceChange
	AnnounceOnRequest
	AnnounceRefill
)

// Needed reports whether the message is sent.
func (a Announcing) Needed() bool { return a >= AnnounceChange }

// Announce decides whether a new revision comes with a message.
func Announce(t Trigger, next Copy, d Difference, redis Holding) Announcing {
	switch {
	case d == Changed, d == MadePrivate:
		return AnnounceChange
	case t.Announced(), t == Repair:
		return AnnounceOnRequest
	case d == Unknown, next == Missing:
		return QuietFirstLoad
	case redis.differs() && redis != Foreign:
		return AnnounceRefill
	}
	return QuietRenewal
}
