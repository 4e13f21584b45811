package rules

// A Serving is what a read does with this node's copy.
type Serving uint8

const (
	// ServeAsIs answers with it.
	ServeAsIs Serving = iota
	// ServeAndRevalidate answers with it, and checks it in the background.
	ServeAndRevalidate
	// Load waits for the tiers and the source. That goes for an absence that is
	// due too: browsers ask once, so a new team's first visitor must not get an
	// old 404.
	Load
	// LoadBriefly is Load, but answers with the copy if that takes long. Without
	// the wait, a key that was revoked while it lay unused would work once more.
	LoadBriefly
)

// Serve decides a read.
func Serve(p Policy, held Copy, f Freshness) Serving {
	switch {
	case f == Standing, f == Fresh:
		return ServeAsIs
	case f == Unusable, f == OtherSource:
		return Load
	case held.IsDocument() && (f == Expiring || f == Outdated):
		return ServeAndRevalidate
	case p.GrantsAccess:
		return LoadBriefly
	case held.IsDocument():
		return ServeAndRevalidate
	}
	return Load
}

// A Fetching is why the source is asked, or why not.
type Fetching uint8

// The reasons not to ask come first.
const (
	SkipPublishStands Fetching = iota
	SkipNotDue
	SkipJustFetched
	FetchDue
	FetchOnRequest
)

// Needed reports whether the source is asked.
func (f Fetching) Needed() bool { return f >= FetchDue }

// An Attempt is a trigger with what it has learnt while it waited for the lease.
type Attempt struct {
	Trigger Trigger
	// MayOverrule is set if the request is later than the publish that is held.
	MayOverrule bool
	// Overtaken is set if the held copy was fetched after the request began.
	Overtaken bool
	// Confirming is set to ask once more about a weak 404.
	Confirming bool
}

// Fetch decides whether to ask the source.
func Fetch(a Attempt, f Freshness) Fetching {
	switch {
	case f == Standing && !a.MayOverrule:
		return SkipPublishStands
	case f == Standing, a.Confirming:
		return FetchOnRequest
	}
	switch a.Trigger {
	case Read, Revalidation:
		if !f.Due() {
			return SkipNotDue
		}
		return FetchDue
	case CatchUp:
		// Age alone is no reason to fetch what nobody reads.
		if f != Unverified && f != OtherSource && f != RolledBack {
			return SkipNotDue
		}
		return FetchDue
	case Warm, Notice:
		if a.Overtaken && !f.Due() {
			return SkipJustFetched
		}
	}
	return FetchOnRequest
}
