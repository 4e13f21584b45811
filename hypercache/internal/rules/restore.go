package rules

// An Origin is how this node came by its copy.
type Origin uint8

const (
	// ThisRun has been kept up to date since it was written or found.
	ThisRun Origin = iota
	// EarlierRun is from the disk, and nothing has vouched for it since the start.
	// The node may have missed its removal.
	EarlierRun
)

// A Restoring is why a copy is given, as it is, to the shared tiers that lack
// it, or why not.
type Restoring uint8

// The reasons to withhold it come first.
const (
	WithholdNothingToGive Restoring = iota
	// WithholdUntilTiersAnswer is for a tier that may have something later.
	WithholdUntilTiersAnswer
	// WithholdForSource is for a copy that a fetch can bring back.
	WithholdForSource
	// WithholdForOperator is for a document that may be the only copy, or may
	// have been cleared while this node was down.
	WithholdForOperator
	RestoreFromOtherTier
	RestoreOverEarlier
	RestoreTombstone
	RestoreOnlyCopy
)

// Allowed reports whether the copy is given.
func (r Restoring) Allowed() bool { return r >= RestoreFromOtherTier }

// Restore decides whether this node's copy, which is not local, may go to the
// shared tiers. Only an operator's [Repair] differs from other triggers.
func Restore(t Trigger, held Copy, origin Origin, redis, s3 Holding) Restoring {
	switch {
	case !held.IsDocument() && !held.isTombstone():
		return WithholdNothingToGive
	case redis == Same, s3 == Same:
		return RestoreFromOtherTier
	case redis == Behind, s3 == Behind:
		return RestoreOverEarlier
	case redis.Unwritable(), s3.Unwritable():
		return WithholdUntilTiersAnswer
	case redis == Conflicting, s3 == Conflicting:
		return WithholdForSource
	case held.isTombstone():
		return RestoreTombstone
	case held == Fetched && (redis != NoTier || origin == EarlierRun):
		return WithholdForSource
	case origin == EarlierRun && t != Repair:
		return WithholdForOperator
	}
	return RestoreOnlyCopy
}

// Trust reports whether a copy that the source has not just confirmed may be
// written under a new revision, or archived.
func Trust(held Copy, origin Origin, redis, s3 Holding) bool {
	switch {
	case redis == NoTier && s3 == NoTier, held.isTombstone():
		return true
	case redis == Same, redis == Behind, s3 == Same, s3 == Behind:
		return true
	}
	return origin == ThisRun && s3 != Failed
}
