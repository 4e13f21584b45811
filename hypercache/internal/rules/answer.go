package rules

import "time"

// MaxDoubt is how long a known document outlives a weak 404 when nothing shows
// that the source works.
const MaxDoubt = 24 * time.Hour

// An Answer is what the source said.
type Answer uint8

const (
	// Found is a good document.
	Found Answer = iota
	// NotFound is certain.
	NotFound
	// MaybeGone is a weak 404: a broken source would say the same.
	MaybeGone
	// NoAnswer is an error, a timeout or a bad document.
	NoAnswer
)

// Weigh takes a weak 404 for certain if there is other evidence, or if the
// source has said so since long enough. doubtedSince is zero if it has not.
func Weigh(a Answer, believe bool, doubtedSince, now int64) Answer {
	tooLong := doubtedSince != 0 && now-doubtedSince >= MaxDoubt.Microseconds()
	if a == MaybeGone && (believe || tooLong) {
		return NotFound
	}
	return a
}

// A Conclusion is the record that an answer leads to.
type Conclusion uint8

const (
	// WriteNothing leaves the earlier copy as it is.
	WriteNothing Conclusion = iota
	// WriteDocument takes the source's.
	WriteDocument
	// WriteMissing notes a key that nobody is known to have had.
	WriteMissing
	// WriteTombstone removes the document, whoever holds it.
	WriteTombstone
	// WriteDoubted keeps the earlier document, marked as in doubt.
	WriteDoubted
	// DoubtLocally is that for a copy which the fleet is not to be given.
	DoubtLocally
	// ShareLocal gives the fleet what this node fetched while it was cut off,
	// which is the latest that anybody knows.
	ShareLocal
)

// An Earlier is the copy that an answer would replace.
type Earlier struct {
	Copy Copy
	// Local is the record's own. Trusted is from [Trust].
	Local, Trusted bool
}

// Conclude decides what an answer means for the key.
func Conclude(a Answer, t Trigger, e Earlier) Conclusion {
	switch {
	case a == Found:
		return WriteDocument
	case a == NoAnswer && t == Retry && e.Local && e.Trusted:
		return ShareLocal
	case a == NoAnswer:
		return WriteNothing
	case a == MaybeGone && e.Copy.IsDocument() && e.Trusted:
		return WriteDoubted
	case a == MaybeGone && e.Copy.IsDocument():
		return DoubtLocally
	case e.Copy != NoCopy && e.Copy != Missing:
		return WriteTombstone
	case a == NotFound && t.Announced():
		// That this node knows of no document does not mean that no other does.
		return WriteTombstone
	}
	return WriteMissing
}
