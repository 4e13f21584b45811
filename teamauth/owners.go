package teamauth

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/configshield/configshield/hypercache"
)

const (
	// maxOwners bounds the secret keys whose team is remembered.
	maxOwners = 50_000
	// maxSearched is the most teams that are loaded to find the owner of a key.
	maxSearched = 1000
	// searchTimeout bounds that search, and searchRetry spaces failed ones.
	searchTimeout = 5 * time.Second
	searchRetry   = 3 * time.Second
)

// owners remembers which team each secret key was last seen in. It is only a
// hint: the team's current document decides.
type owners struct {
	tokens *otter.Cache[keyHash, string]
	lister hypercache.Lister // nil if the source cannot list

	// turn holds the last search, and is empty while one runs.
	turn chan search
}

type search struct {
	next time.Time
	err  error
}

func newOwners(source hypercache.Source) *owners {
	o := &owners{
		tokens: otter.Must(&otter.Options[keyHash, string]{MaximumSize: maxOwners}),
		turn:   make(chan search, 1),
	}
	o.lister, _ = source.(hypercache.Lister)
	o.turn <- search{}
	return o
}

func (o *owners) note(team *Team) {
	for _, hash := range team.keys {
		o.tokens.Set(hash, team.Token)
	}
}

// Inherit copies what old knows of whose key is whose. Teams that a store
// inherits are not decoded again, so nothing else would tell t.
func (t *Teams) Inherit(old *Teams) {
	for hash, token := range old.owners.tokens.All() {
		t.owners.tokens.SetIfAbsent(hash, token)
	}
}

// Owner returns the team of a secret key that came with no token, or
// [hypercache.ErrNotFound]. Sources are keyed by token, so it finds only the
// teams that this node has loaded or published, and those of a source that
// lists at most 1,000. It lists them at most once in each Revalidate.
func (t *Teams) Owner(ctx context.Context, key string) (*Team, error) {
	team, err := t.rememberedOwner(ctx, key)
	if !errors.Is(err, hypercache.ErrNotFound) || t.owners.lister == nil {
		return team, err
	}
	var last search
	select {
	case last = <-t.owners.turn:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if time.Now().After(last.next) {
		rest := t.Timing().Revalidate
		if last.err = t.loadAll(context.WithoutCancel(ctx)); last.err != nil {
			rest = min(rest, searchRetry)
		}
		last.next = time.Now().Add(rest)
	}
	t.owners.turn <- last

	if team, err = t.rememberedOwner(ctx, key); errors.Is(err, hypercache.ErrNotFound) && last.err != nil {
		return nil, fmt.Errorf("%w: looking for the key's team: %w", hypercache.ErrUnavailable, last.err)
	}
	return team, err
}

func (t *Teams) rememberedOwner(ctx context.Context, key string) (*Team, error) {
	token, found := t.owners.tokens.GetIfPresent(hashKey(key))
	if !found {
		return nil, hypercache.ErrNotFound
	}
	team, err := t.Get(ctx, token)
	if err == nil && !team.HasKey(key) {
		return nil, hypercache.ErrNotFound
	}
	return team, err
}

// loadAll notes the keys of every team, unless there are too many teams.
func (t *Teams) loadAll(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, searchTimeout)
	defer cancel()
	var tokens []string
	for token, err := range t.owners.lister.Keys(ctx, Document) {
		switch {
		case errors.Is(err, errors.ErrUnsupported), len(tokens) == maxSearched:
			return nil
		case err != nil:
			return err
		}
		tokens = append(tokens, token)
	}
	var failed error
	for _, result := range t.GetMany(ctx, tokens) {
		switch {
		case result.Err == nil:
			t.owners.note(result.Value)
		case errors.Is(result.Err, hypercache.ErrInvalidDocument):
		case errors.Is(result.Err, hypercache.ErrUnavailable), ctx.Err() != nil:
			failed = result.Err
		}
	}
	return failed
}
