package hypercache

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/configshield/configshield/internal/envelope"
	"github.com/configshield/configshield/internal/lib/backoff"
)

const (
	versionsName = ".versions"
	versionsKey  = "state"
	// versionsPoll bounds the delay of a bump whose message was lost.
	versionsPoll = 2 * time.Second
)

// versions keeps this node's [Versions] in step with the fleet's.
type versions struct {
	store    *Store
	document *Cache[*Versions]
	state    atomic.Pointer[Versions]
}

func newVersions(s *Store) (v *versions, err error) {
	v = &versions{store: s}
	v.state.Store(&Versions{Latest: 1})
	v.document, err = register(s, Kind[*Versions]{Name: versionsName, Path: "versions/{key}", Private: true, Vouched: true})
	return v, err
}

// current returns a state that nobody may change.
func (v *versions) current() *Versions { return v.state.Load() }

// use is called, in order, with each state that this node comes to hold.
func (v *versions) use(e *entry) {
	if !e.isDocument() || v.document.decode(versionsKey, e) != nil {
		return
	}
	next := e.value.(*Versions)
	if old := v.state.Swap(next); old != next {
		v.store.epoch.Add(1)
		if !slices.Equal(old.RolledBack, next.RolledBack) {
			v.store.repairs.Try(workFor(taskScanTiers, Change{}))
		}
	}
}

func (v *versions) poll(ctx context.Context) {
	// Watching keeps the state on this node whatever memory evicts.
	_, stop := v.document.Watch(versionsKey)
	defer stop()
	for ok := true; ok; ok = backoff.Sleep(ctx, versionsPoll) {
		v.store.Versions(ctx)
	}
}

// edit publishes a change of the state, and purges the scope that it returns.
func (v *versions) edit(ctx context.Context, change func(*Versions) (*Scope, error)) (edited Versions, err error) {
	var purges []func()
	defer func() {
		for _, done := range purges {
			done()
		}
	}()
	_, err = v.document.publish(ctx, versionsKey, CausePublish, func(held *entry) (*entry, error) {
		if held.isDocument() {
			v.use(held.clone())
		}
		edited = v.current().clone()
		scope, err := change(&edited)
		if err != nil {
			return nil, err
		}
		if purger := v.store.opts.Purger; purger != nil && scope != nil {
			for _, change := range scope.changes() {
				done, err := purger.Record(ctx, change)
				if err != nil {
					return nil, unavailable(fmt.Errorf("recording the purge: %w", err))
				}
				purges = append(purges, done)
			}
		}
		body, err := json.Marshal(edited)
		return &entry{Record: envelope.Record{Body: body, Hash: hashOf(body)}}, err
	})
	return edited, err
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
func (s *Store) Versions(ctx context.Context) Versions {
	_, _ = s.versions.document.Get(ctx, versionsKey) // absent until the first bump
	op := s.versions.document.begin(ctx, versionsKey, resident)
	defer op.end()
	if op.pull(ctx); op.held().isDocument() && op.redis.beside(op.held()).Lacks() {
		_ = op.checkS3AndRestore(ctx) // the next poll tries again
	}
	return s.versions.current().clone()
}

// Bump opens a new version for percent of the keys in scope, on every node,
// and purges the scope. An open bump that is fully rolled out is completed.
func (s *Store) Bump(ctx context.Context, scope Scope, percent int) (Versions, error) {
	if scope.Document != "" && s.Collection(scope.Document) == nil {
		return Versions{}, fmt.Errorf("%w: there is no document %q", ErrVersionState, scope.Document)
	}
	if len(scope.Keys) > maxBumps || slices.ContainsFunc(scope.Keys, func(key string) bool { return !ValidKey(key) }) {
		return Versions{}, fmt.Errorf("%w: a bump takes up to %d well-formed keys", ErrInvalidKey, maxBumps)
	}
	return s.versions.edit(ctx, func(v *Versions) (*Scope, error) {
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
	return s.versions.edit(ctx, func(v *Versions) (*Scope, error) { return v.rollOut(percent) })
}

// Complete widens the open bump to all of its keys and gives up the way back.
func (s *Store) Complete(ctx context.Context) (Versions, error) {
	return s.versions.edit(ctx, func(v *Versions) (*Scope, error) {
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
	return s.versions.edit(ctx, func(v *Versions) (*Scope, error) {
		if v.Open == nil {
			return nil, errNoOpenBump
		}
		scope := v.Open.Scope
		v.RolledBack, v.Open = lastOf(append(v.RolledBack, v.Open.Version)), nil
		return &scope, nil
	})
}
