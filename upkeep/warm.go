package upkeep

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/configshield/configshield/hypercache"
)

// A WarmRequest says what to load from the source.
type WarmRequest struct {
	// Document is one kind. Empty stands for all.
	Document string `json:"document,omitempty"`
	// Keys are loaded in this order, each for every kind that can have it. With
	// none, the keys are those that the source lists or, for a kind that it
	// cannot list, those that the tiers know.
	Keys []string `json:"keys,omitempty"`
	// KeyFor, if set, says where each kind keeps what one of Keys names.
	KeyFor KeyFor `json:"-"`
	// InvalidateFirst trusts no cached copy: each is replaced in every tier, a
	// recent publish included, and documents that the source no longer has are
	// removed. A copy is still served until the source has answered for it.
	InvalidateFirst bool `json:"invalidate_first,omitempty"`
	// Rate, in keys a second, replaces [Options.Rate].
	Rate int `json:"rate,omitempty"`
}

// Warm loads documents from the source into the tiers. Where there is no
// source, it copies published documents to the tiers that lack them.
//
// A key that fails is reported and keeps its document; it is no error of Warm's.
// The error is [ErrInvalidRequest], before any event, or that of ctx. report
// may be nil.
func (k *Keeper) Warm(ctx context.Context, req WarmRequest, report func(Progress)) (Counts, error) {
	kinds, err := k.collections(req.Document)
	if err != nil {
		return Counts{}, err
	}
	if req.Rate < 0 {
		return Counts{}, errNegativeRate
	}
	if req.InvalidateFirst && !slices.ContainsFunc(kinds, (*hypercache.Collection).HasSource) {
		return Counts{}, fmt.Errorf("%w: with no source, invalidating would lose the only copy", ErrInvalidRequest)
	}

	p := k.newWorkerPool(cmp.Or(req.Rate, k.opts.Rate), report)
	if len(req.Keys) > 0 {
		p.add(outcome{Counts: Counts{Total: len(req.Keys)}})
		each(ctx, p, slices.Values(req.Keys), func(key string) outcome { return p.warmNamed(ctx, kinds, key, req) })
		return p.finish(ctx.Err())
	}
	w := walk{Keeper: k, kinds: kinds, everywhere: req.InvalidateFirst, failed: p.add}
	p.add(outcome{Counts: Counts{Total: w.count(ctx, nil)}})
	each(ctx, p, w.all(ctx), func(t target) outcome {
		out, err := p.warm(ctx, t, req.InvalidateFirst)
		return warmed(t, out, err)
	})
	return p.finish(ctx.Err())
}

var errNegativeRate = fmt.Errorf("%w: the rate cannot be negative", ErrInvalidRequest)

func (p *workerPool) warm(ctx context.Context, t target, invalidate bool) (hypercache.Outcome, error) {
	switch {
	case !t.HasSource():
		return p.write(ctx, t.key, t.Repair)
	case !invalidate:
		return p.write(ctx, t.key, t.Warm)
	}
	// Clear would lose the document if the source then failed, and Refresh
	// would believe a source that answers 404 for everybody.
	copies, err := t.Inspect(ctx, t.key)
	if err != nil {
		return hypercache.Outcome{}, err
	}
	if newest(copies).Standing {
		return p.write(ctx, t.key, t.Notify)
	}
	return p.write(ctx, t.key, t.Repair)
}

// warmed returns the outcome of a write to t.
func warmed(t target, out hypercache.Outcome, err error) outcome {
	switch {
	case err != nil:
		return failureOf(t, err)
	case out.ETag == "":
		return outcome{Counts: Counts{Missing: 1}}
	case out.Changed:
		return outcome{Counts: Counts{Warmed: 1, Changed: 1}}
	default:
		return outcome{Counts: Counts{Warmed: 1}}
	}
}

// warmNamed warms one key for several kinds, and counts it once.
func (p *workerPool) warmNamed(ctx context.Context, kinds []*hypercache.Collection, key string, req WarmRequest) (all outcome) {
	var document string
	if len(kinds) == 1 {
		document = kinds[0].Name()
	}
	unfit := hypercache.ErrInvalidKey
	tried := false
	for _, kind := range kinds {
		var out hypercache.Outcome
		t, err := req.KeyFor.target(ctx, kind, key)
		if err == nil {
			out, err = p.warm(ctx, t, req.InvalidateFirst)
		}
		if notThisKind(err) {
			unfit = err
			continue
		}
		tried = true
		o := warmed(t, out, err)
		all.Failed, all.Warmed, all.Changed = max(all.Failed, o.Failed), max(all.Warmed, o.Warmed), max(all.Changed, o.Changed)
		all.findings = append(all.findings, o.findings...)
	}
	switch {
	case !tried:
		return failure(document, key, "", unfit)
	case all.Failed > 0:
		all.Warmed, all.Changed = 0, 0
	case all.Warmed == 0:
		return outcome{Counts{Missing: 1}, []Finding{{Problem: Missing, Document: document, Key: key, Detail: "no such document"}}}
	}
	return all
}

// notThisKind reports whether err says that a kind cannot have the key at all.
func notThisKind(err error) bool {
	return errors.Is(err, hypercache.ErrInvalidKey) || errors.Is(err, errors.ErrUnsupported)
}
