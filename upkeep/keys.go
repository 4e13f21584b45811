package upkeep

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"iter"
	"math"
	"slices"
	"time"

	"github.com/configshield/configshield/hypercache"
)

const (
	// listStallTimeout is how long a list may take over its next key.
	listStallTimeout = 2 * time.Minute
	// maxSeen bounds the memory that tells a repeated key from a new one, to
	// about 40 MB. Past it a key may be worked on twice, which does no harm.
	maxSeen = 1 << 20
)

var errListStalled = fmt.Errorf("no key came for %v", listStallTimeout)

// A target is one key of one kind.
type target struct {
	*hypercache.Collection
	key string
}

// A KeyFor returns the key under which a kind keeps the document that an
// operator means by name, as when a token stands for its team's id. It is
// called concurrently.
type KeyFor func(ctx context.Context, document, name string) (string, error)

// target returns a target that is fit for messages even with an error.
func (f KeyFor) target(ctx context.Context, kind *hypercache.Collection, name string) (target, error) {
	if f == nil {
		return target{kind, name}, nil
	}
	key, err := f(ctx, kind.Name(), name)
	if err != nil {
		key = name
	}
	return target{kind, key}, err
}

// A walk yields the keys of some kinds. A list that fails is passed to failed,
// and the walk goes on with the next.
type walk struct {
	*Keeper
	kinds []*hypercache.Collection
	// everywhere adds the keys that the tiers know even where the source has a
	// list, which finds documents that the source has dropped.
	everywhere bool
	// skip, if set, leaves keys out.
	skip   func(target) bool
	failed func(outcome)
}

func (w walk) all(ctx context.Context) iter.Seq[target] {
	return func(take func(target) bool) {
		yield := func(t target) bool { return w.skip != nil && w.skip(t) || take(t) }
		isNew := firstSight()
		var fromTiers []*hypercache.Collection
		for _, c := range w.kinds {
			listed := false
			for key := range w.listed(ctx, c) {
				listed = true
				t := target{c, key}
				if (!w.everywhere || isNew(t)) && !yield(t) {
					return
				}
			}
			// An empty list is also what a source says of a kind that it has
			// never heard of, such as one derived from another.
			if w.everywhere || !listed {
				fromTiers = append(fromTiers, c)
			}
		}
		if len(fromTiers) == 0 {
			return
		}
		for t := range w.known(ctx) {
			if slices.Contains(fromTiers, t.Collection) && isNew(t) && !yield(t) {
				return
			}
		}
	}
}

// listed yields the keys that the source lists for c, if it can.
func (w walk) listed(ctx context.Context, c *hypercache.Collection) iter.Seq[string] {
	return func(yield func(string) bool) {
		if w.lister == nil || !c.HasSource() {
			return
		}
		err := list(ctx, w.lister, c.Name(), yield)
		if err != nil && !errors.Is(err, errors.ErrUnsupported) && ctx.Err() == nil {
			w.failed(failure(c.Name(), "", "source", fmt.Errorf("listing keys: %w", err)))
		}
	}
}

// known yields the keys in memory and in each tier, most of them several times.
func (w walk) known(ctx context.Context) iter.Seq[target] {
	return func(yield func(target) bool) {
		for _, hot := range w.store.Hottest(math.MaxInt) {
			if !yield(target{w.store.Collection(hot.Document), hot.Key}) {
				return
			}
		}
		for _, t := range w.tiers {
			for tierKey := range t.keys(ctx, hypercache.LivePrefix, w.failed) {
				if c, key := w.store.Resolve(tierKey); c != nil && !yield(target{c, key}) {
					return
				}
			}
		}
	}
}

func (t tier) keys(ctx context.Context, prefix string, failed func(outcome)) iter.Seq[string] {
	return func(yield func(string) bool) {
		if err := list(ctx, t, prefix, yield); err != nil && ctx.Err() == nil {
			failed(failure("", "", t.name, fmt.Errorf("listing keys: %w", err)))
		}
	}
}

// list passes on the keys of a source or a tier until yield refuses one. A list
// has no deadline as a whole, since its reader sets the pace.
func list(ctx context.Context, from hypercache.Lister, which string, yield func(string) bool) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	stalled := time.AfterFunc(listStallTimeout, func() { cancel(errListStalled) })
	defer stalled.Stop()
	for key, err := range from.Keys(ctx, which) {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		if err != nil {
			return err
		}
		stalled.Stop()
		if !yield(key) {
			return nil
		}
		stalled.Reset(listStallTimeout)
	}
	return context.Cause(ctx) // a list that is cut off need not say so
}

// firstSight returns a function that reports whether a target is new to it.
func firstSight() func(target) bool {
	seed, seen := maphash.MakeSeed(), map[uint64]bool{}
	return func(t target) bool {
		h := maphash.Comparable(seed, t)
		isNew := !seen[h]
		if len(seen) < maxSeen {
			seen[h] = true
		}
		return isNew
	}
}
