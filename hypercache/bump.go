package hypercache

import (
	"context"
	"fmt"
	"slices"
)

func (s *Store) versionsChanged(old, next *Versions) {
	s.epoch.Add(1)
	if !slices.Equal(old.RolledBack, next.RolledBack) {
		s.repairs.Try(workFor(taskScanTiers, Change{}))
	}
}

// editVersions publishes a change of the state, and purges the scope that it returns.
func (s *Store) editVersions(ctx context.Context, change func(*Versions) (*Scope, error)) (Versions, error) {
	var purges []func()
	defer func() {
		for _, done := range purges {
			done()
		}
	}()
	return s.versions.edit(ctx, func(current *Versions) (Versions, error) {
		edited := current.clone()
		scope, err := change(&edited)
		if err != nil || scope == nil || s.opts.Purger == nil {
			return edited, err
		}
		for _, change := range scope.changes() {
			done, err := s.opts.Purger.Record(ctx, change)
			if err != nil {
				return edited, unavailable(fmt.Errorf("recording the purge: %w", err))
			}
			purges = append(purges, done)
		}
		return edited, nil
	})
}

func (s *Scope) changes() []Change {
	if len(s.Keys) == 0 {
		return []Change{{Document: s.Document}}
	}
	changes := make([]Change, len(s.Keys))
	for i, key := range s.Keys {
		changes[i] = Change{s.Document, key}
	}
	return changes
}

// Versions returns the state of the cache version, as far as this node can
// find out.
func (s *Store) Versions(ctx context.Context) Versions { return s.versions.latest(ctx).clone() }

// Bump opens a new version for percent of the keys in scope, on every node,
// and purges the scope. An open bump that is fully rolled out is completed.
func (s *Store) Bump(ctx context.Context, scope Scope, percent int) (Versions, error) {
	if scope.Document != "" && s.Collection(scope.Document) == nil {
		return Versions{}, fmt.Errorf("%w: there is no document %q", ErrVersionState, scope.Document)
	}
	if len(scope.Keys) > maxBumps || slices.ContainsFunc(scope.Keys, func(key string) bool { return !ValidDottedKey(key) }) {
		return Versions{}, fmt.Errorf("%w: a bump takes up to %d well-formed keys", ErrInvalidKey, maxBumps)
	}
	return s.editVersions(ctx, func(v *Versions) (*Scope, error) {
		if v.Open != nil {
			if v.Open.Percent < 100 {
				return nil, fmt.Errorf("%w %d is rolled out to %d%%: complete it or roll it back first", ErrVersionState, v.Open.Version, v.Open.Percent)
			}
			v.complete()
		}
		v.Latest++
		v.Open = &Bump{Version: v.Latest, Scope: scope}
		return v.rollOut(percent)
	})
}

// Rollout widens the open bump to percent of its keys.
func (s *Store) Rollout(ctx context.Context, percent int) (Versions, error) {
	return s.editVersions(ctx, func(v *Versions) (*Scope, error) { return v.rollOut(percent) })
}

// Complete widens the open bump to all of its keys and gives up the way back.
func (s *Store) Complete(ctx context.Context) (Versions, error) {
	return s.editVersions(ctx, func(v *Versions) (*Scope, error) {
		scope, err := v.rollOut(100)
		if err == nil {
			v.complete()
		}
		return scope, err
	})
}

// Rollback undoes the open bump. Documents go back to what they were before it,
// until they are next revalidated. Those that grant access do not, nor those that
// have been removed, published or refreshed since.
func (s *Store) Rollback(ctx context.Context) (Versions, error) {
	return s.editVersions(ctx, func(v *Versions) (*Scope, error) {
		if v.Open == nil {
			return nil, errNoOpenBump
		}
		scope := v.Open.Scope
		v.RolledBack, v.Open = lastOf(append(v.RolledBack, v.Open.Version)), nil
		return &scope, nil
	})
}
