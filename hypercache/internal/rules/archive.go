package rules

// A Move is how a write changes a document's cache version.
type Move uint8

// The moves.
const (
	WithinVersion Move = iota
	IntoOpenBump
	IntoSettledVersion
)

// An Archiving is what a write means for the rollback of a bump.
type Archiving uint8

const (
	// ArchiveEarlier sets the earlier document aside, for a rollback to restore.
	ArchiveEarlier Archiving = iota
	// ArchiveUnchanged leaves a rollback as possible as it was.
	ArchiveUnchanged
	// FinalNoEarlier has nothing to go back to.
	FinalNoEarlier
	// FinalNotTheBumps is a change that a rollback must not undo: one that was
	// announced, a removal, or any change of what grants access.
	FinalNotTheBumps
)

// Archive decides for the write of next.
func Archive(p Policy, t Trigger, e Earlier, next Copy, move Move) Archiving {
	switch {
	case t.Announced(), next.isTombstone(), p.GrantsAccess:
		return FinalNotTheBumps
	case !e.Copy.IsDocument(), !next.IsDocument():
		return FinalNoEarlier
	case move == WithinVersion:
		return ArchiveUnchanged
	case move == IntoOpenBump && e.Trusted:
		return ArchiveEarlier
	}
	return FinalNoEarlier
}

// RollsBack reports whether the archive, and not the source, replaces a copy.
// final is the record's own.
func RollsBack(p Policy, t Trigger, held Copy, f Freshness, final bool) bool {
	switch {
	case f != RolledBack, held != Fetched, final, p.GrantsAccess:
		return false
	}
	return t == Read || t == Revalidation || t == CatchUp
}
