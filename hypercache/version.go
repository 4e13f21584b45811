package hypercache

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/configshield/configshield/internal/envelope"
)

const (
	versionsName = ".versions"
	versionsKey  = "state"
	// versionsPoll bounds the delay of a bump whose message was lost.
	versionsPoll = 2 * time.Second
	// maxBumps bounds each list in [Versions]. A bump that falls off the end
	// has long been overtaken by revalidation.
	maxBumps = 256
)

// A Scope is what a bump covers. Empty fields stand for all.
type Scope struct {
	Document string   `json:"document,omitempty"`
	Keys     []string `json:"keys,omitempty"`
}

// A Bump moves the documents in its scope to a new version. Each keeps being
// served until it has been fetched again, at [Options.RefillRate].
type Bump struct {
	Version uint64 `json:"version"`
	Scope
	// Percent is the share of the scope's keys that has moved. A key that is in
	// at one percentage is in at every higher one.
	Percent int `json:"percent"`
}

// Versions is the state of the cache version. It is itself kept as a published
// document, so it is as safe and spreads as fast as one.
type Versions struct {
	// Latest is the highest version so far. None is used twice.
	Latest uint64 `json:"latest"`
	// Open is the bump that can still be rolled out or back.
	Open       *Bump    `json:"open,omitempty"`
	Completed  []Bump   `json:"completed,omitempty"`
	RolledBack []uint64 `json:"rolled_back,omitempty"`
}

func (b *Bump) covers(document, key string) bool {
	return (b.Document == "" || b.Document == document) && (len(b.Keys) == 0 || slices.Contains(b.Keys, key)) &&
		(b.Percent >= 100 || hashOf([]byte(key))%100 < uint64(b.Percent))
}

// of returns the version that a document belongs in.
func (v *Versions) of(document, key string) uint64 {
	if v.Open != nil && v.Open.covers(document, key) {
		return v.Open.Version
	}
	return v.settled(document, key)
}

// settled is of without the open bump.
func (v *Versions) settled(document, key string) uint64 {
	for i := len(v.Completed) - 1; i >= 0; i-- {
		if v.Completed[i].covers(document, key) {
			return v.Completed[i].Version
		}
	}
	return 1
}

func (v *Versions) undid(version uint64) bool { return slices.Contains(v.RolledBack, version) }

func (v *Versions) outdates(document, key string, version uint64) bool {
	return version < v.of(document, key) || v.undid(version)
}

// archivePrefix begins the tier keys of copies that are kept for a rollback.
func archivePrefix(version uint64) string { return "v" + strconv.FormatUint(version, 10) + "/" }

// Retired returns the prefixes of the tier keys that no rollback needs any
// more. The copies that a bump replaces are kept under the version before it.
func (v *Versions) Retired() []string {
	var prefixes []string
	for version := uint64(1); version < v.Latest; version++ {
		replacedBy := version + 1
		if v.Open == nil || v.Open.Version != replacedBy {
			prefixes = append(prefixes, archivePrefix(version))
		}
	}
	return prefixes
}

func (s *Store) registerVersions() (err error) {
	s.versions.Store(&Versions{Latest: 1})
	s.versionDoc, err = register(s, Kind[*Versions]{Name: versionsName, Path: "versions/{key}", Private: true}, true)
	return err
}

// useVersions is called, in order, with each state that this node comes to hold.
func (s *Store) useVersions(e *entry) {
	if !e.isDocument() || s.versionDoc.prepare(versionsKey, e) != nil {
		return
	}
	next := e.value.(*Versions)
	if old := s.versions.Swap(next); old != next {
		s.epoch.Add(1)
		if !slices.Equal(old.RolledBack, next.RolledBack) {
			s.distrusted.raise()
		}
	}
}

func (s *Store) followVersions(ctx context.Context) {
	// Watching keeps the state on this node whatever memory evicts.
	_, stop := s.versionDoc.Watch(versionsKey)
	defer stop()
	for ok := true; ok; ok = pause(ctx, versionsPoll) {
		s.Versions(ctx)
	}
}

// Versions returns the state of the cache version, as far as this node can
// find out.
func (s *Store) Versions(ctx context.Context) Versions {
	_, _ = s.versionDoc.Get(ctx, versionsKey) // absent until the first bump
	p := s.versionDoc.begin(ctx, versionsKey, true)
	defer p.end()
	p.pull(ctx)
	p.fillRedis(ctx)
	return s.versions.Load().clone()
}

func (v *Versions) clone() Versions {
	c := Versions{Latest: v.Latest, Completed: slices.Clone(v.Completed), RolledBack: slices.Clone(v.RolledBack)}
	if v.Open != nil {
		c.Open = new(*v.Open)
	}
	return c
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

// Rollback undoes the open bump. Documents go back to what they were before
// it, until they are next revalidated, except those removed or published since.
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

var errNoOpenBump = fmt.Errorf("%w: no bump is open", ErrVersionState)

// rollOut returns the scope to purge, or nil if no key has moved.
func (v *Versions) rollOut(percent int) (*Scope, error) {
	switch {
	case v.Open == nil:
		return nil, errNoOpenBump
	case percent < v.Open.Percent || percent > 100:
		return nil, fmt.Errorf("%w %d: the percentage must be from %d to 100; to go back, roll back", ErrVersionState, v.Open.Version, v.Open.Percent)
	case percent == v.Open.Percent:
		return nil, nil
	}
	v.Open.Percent = percent
	return &v.Open.Scope, nil
}

func (v *Versions) complete() {
	if v.Open.Document == "" && len(v.Open.Keys) == 0 {
		v.Completed = nil
	}
	v.Completed, v.Open = lastOf(append(v.Completed, *v.Open)), nil
}

func lastOf[T any](list []T) []T { return list[max(0, len(list)-maxBumps):] }

// editVersions publishes an edit of the state, and purges the scope that the
// edit returns.
func (s *Store) editVersions(ctx context.Context, edit func(*Versions) (*Scope, error)) (Versions, error) {
	c := s.versionDoc.Collection
	var edited Versions
	var purges []func()
	defer func() {
		for _, done := range purges {
			done()
		}
	}()
	_, err := c.publish(ctx, versionsKey, CausePublish, func(prior *entry) (*entry, error) {
		if prior.isDocument() {
			s.useVersions(prior.clone())
		}
		edited = s.versions.Load().clone()
		scope, err := edit(&edited)
		if err != nil {
			return nil, err
		}
		for _, change := range s.changesOf(scope) {
			done, err := s.opts.Purger.Record(ctx, change)
			if err != nil {
				return nil, unavailable(fmt.Errorf("recording the purge: %w", err))
			}
			purges = append(purges, done)
		}
		body, err := json.Marshal(edited)
		return &entry{Record: envelope.Record{Body: body, Hash: hashOf(body)}}, err
	})
	return edited, err
}

func (s *Store) changesOf(scope *Scope) []Change {
	if scope == nil || s.opts.Purger == nil {
		return nil
	}
	if len(scope.Keys) == 0 {
		return []Change{{Document: scope.Document}}
	}
	changes := make([]Change, len(scope.Keys))
	for i, key := range scope.Keys {
		changes[i] = Change{scope.Document, key}
	}
	return changes
}
