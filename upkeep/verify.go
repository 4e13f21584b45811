package upkeep

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"math"
	"slices"
	"time"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/envelope"
)

// A VerifyRequest says what to compare with the source.
type VerifyRequest struct {
	// Document is one kind. Empty stands for all.
	Document string `json:"document,omitempty"`
	// Keys default to all that the source lists or a tier knows.
	Keys []string `json:"keys,omitempty"`
	// KeyFor, if set, says where each kind keeps what one of Keys names.
	KeyFor KeyFor `json:"-"`
	// Sample is the share of those to take, at random. Zero takes all.
	Sample float64 `json:"sample,omitempty"`
	// Grace replaces [Options.Grace].
	Grace *Duration `json:"grace,omitempty"`
	// Fix repairs what differs, and loads what is not cached at all.
	Fix bool `json:"fix,omitempty"`
	// Rate, in keys a second, replaces [Options.Rate].
	Rate int `json:"rate,omitempty"`
}

// Verify compares this node's memory and each tier with the source or, where a
// publish stands, with that. Without Fix it changes nothing. [Counts.OK] says
// whether all is well; errors are as for [Keeper.Warm].
func (k *Keeper) Verify(ctx context.Context, req VerifyRequest, report func(Progress)) (Counts, error) {
	kinds, err := k.collections(req.Document)
	grace := time.Duration(*cmp.Or(req.Grace, new(Duration(k.opts.Grace))))
	switch {
	case err != nil:
		return Counts{}, err
	case req.Rate < 0:
		return Counts{}, errNegativeRate
	case grace < 0:
		return Counts{}, fmt.Errorf("%w: the grace cannot be negative", ErrInvalidRequest)
	case !isShare(req.Sample):
		return Counts{}, fmt.Errorf("%w: the sample must be from 0 to 1", ErrInvalidRequest)
	}

	v := verifier{workerPool: k.newWorkerPool(cmp.Or(req.Rate, k.opts.Rate), report), grace: grace, fix: req.Fix, load: req.Fix && k.shared}
	if len(req.Keys) > 0 {
		return v.eachNamed(ctx, kinds, req.Keys, req.KeyFor, v.verify, mergeVerified)
	}
	seed := maphash.MakeSeed()
	return v.eachListed(ctx, walk{Keeper: k, kinds: kinds, everywhere: true, skip: func(t target) bool {
		return req.Sample != 0 && float64(maphash.Comparable(seed, t)) > req.Sample*math.MaxUint64
	}}, v.verify)
}

type verifier struct {
	*workerPool
	grace time.Duration
	// fix repairs what differs, and load fetches what no tier holds.
	fix, load bool
}

// mergeVerified counts a name as uncached only if no kind has it.
func mergeVerified(_, _ string, byKind []outcome) outcome {
	all := sum(byKind)
	all.Uncached /= len(byKind)
	return all
}

func (v verifier) verify(ctx context.Context, t target) (o outcome, err error) {
	copies, err := t.Inspect(ctx, t.key)
	if err != nil {
		return o, err
	}
	if !slices.ContainsFunc(copies, func(c hypercache.Copy) bool { return holds(c) || c.Err != nil }) {
		o.Uncached = 1
		if v.load && t.HasSource() {
			var out hypercache.Outcome
			if out, err = v.write(ctx, t, t.Warm); out.ETag != "" {
				o.Warmed = 1
			}
		}
		return o, err
	}

	want, err := v.expect(ctx, t, copies)
	if err != nil {
		return o, err
	}
	if o = compare(t, copies, want); o.Differing == 0 {
		return o, nil
	}
	// A change may have landed while the source was asked.
	if copies, err = t.Inspect(ctx, t.key); err != nil {
		return o, err
	}
	if o = compare(t, copies, want); o.Differing == 0 {
		return o, nil
	}
	if latest := newest(copies); latest.Revision != 0 && latest.SinceWritten < v.grace && !slices.ContainsFunc(copies, corrupt) {
		o.findings = slices.DeleteFunc(o.findings, func(f Finding) bool { return f.Problem == Differs })
		o.Differing, o.InGrace = 0, 1
	} else if v.fix {
		v.repair(ctx, t, &o)
	}
	return o, nil
}

// An expectation is what the tiers should hold.
type expectation struct {
	// etag is empty if there should be no document.
	etag string
	// who says so, for messages.
	who string
}

func (v verifier) expect(ctx context.Context, t target, copies []hypercache.Copy) (expectation, error) {
	if latest := newest(copies); latest.Standing || !t.HasSource() {
		return expectation{latest.ETag, "the latest publish"}, nil
	}
	want := expectation{who: "the source"}
	err := v.try(ctx, func() (err error) {
		want.etag, err = t.SourceETag(ctx, t.key)
		return err
	})
	if errors.Is(err, hypercache.ErrNotFound) {
		err = nil
	}
	return want, err
}

// repair marks as fixed only what it then finds to be so.
func (v verifier) repair(ctx context.Context, t target, o *outcome) {
	out, err := v.write(ctx, t, t.Repair)
	var copies []hypercache.Copy
	if out.Doubted {
		err = errDoubted
	} else if err == nil {
		copies, err = t.Inspect(ctx, t.key)
	}
	if err != nil {
		o.Failed = 1
		o.findings = append(o.findings, failure(t.Name(), t.key, "", fmt.Errorf("repairing: %w", err)).findings...)
		return
	}
	left := compare(t, copies, expectation{etag: out.ETag})
	fixed := left.Differing == 0
	for i, f := range o.findings {
		if f.Problem == Differs {
			o.findings[i].Fixed = !slices.ContainsFunc(left.findings, func(l Finding) bool { return l.Tier == f.Tier })
			fixed = fixed && o.findings[i].Fixed
		}
	}
	if fixed {
		o.Fixed = 1
	}
	if left.Failed > o.Failed {
		o.Failed = 1
		o.findings = append(o.findings, slices.DeleteFunc(left.findings, func(f Finding) bool { return f.Problem != Failed })...)
	}
}

// compare returns a finding for each copy that is wrong or cannot be read.
func compare(t target, copies []hypercache.Copy, want expectation) (o outcome) {
	wanted := want.who + " has " + cmp.Or(want.etag, "no such document")
	for _, c := range copies {
		f := Finding{Problem: Differs, Document: t.Name(), Key: t.key, Tier: c.Tier}
		switch {
		case errors.Is(c.Err, envelope.ErrNewer):
			continue // it is for the release that wrote it to judge
		case corrupt(c):
			f.Detail = "holds a corrupt value; " + wanted
		case c.Err != nil:
			f.Problem, f.Detail = Failed, c.Err.Error()
		case holds(c) && c.ETag != want.etag:
			f.Detail = "holds " + cmp.Or(c.ETag, `"no such document"`) + "; " + wanted
		case !holds(c) && want.etag != "" && c.Tier != "memory" && c.Tier != "disk":
			// A node keeps only what it is asked for; the shared tiers keep all.
			f.Detail = "holds nothing; " + wanted
		default:
			continue
		}
		if f.Problem == Failed {
			o.Failed = 1
		} else {
			o.Differing = 1
		}
		o.findings = append(o.findings, f)
	}
	return o
}

// holds reports whether a read could be answered from c.
func holds(c hypercache.Copy) bool {
	return c.State == "document" || c.State == "missing" || c.State == "removed"
}

func corrupt(c hypercache.Copy) bool { return errors.Is(c.Err, envelope.ErrCorrupt) }

// newest returns the copy with the highest revision.
func newest(copies []hypercache.Copy) hypercache.Copy {
	return slices.MaxFunc(copies, func(a, b hypercache.Copy) int { return cmp.Compare(a.Revision, b.Revision) })
}
