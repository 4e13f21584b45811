package teamauth

import (
	"cmp"
	"context"
	"errors"
	"time"
	"unsafe"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/secretkey"
)

const (
	// Document is the name of the kind.
	Document = "team"
	// DefaultTTL is how long a team outlives its source.
	DefaultTTL = 5 * 24 * time.Hour
)

// Teams is the cache of teams, by project token. A secret key is not a valid
// token: it is [hypercache.ErrInvalidKey], and reaches no tier and no source.
type Teams struct {
	*hypercache.Cache[*Team]
	owners *owners
}

// Register adds the team kind to store. source is the store's own, or nil if it
// has none. Zero fields of timing take their defaults.
func Register(store *hypercache.Store, source hypercache.Source, timing hypercache.Timing) (*Teams, error) {
	timing.TTL = cmp.Or(timing.TTL, DefaultTTL)
	t := &Teams{owners: newOwners(source)}
	kind := hypercache.Kind[*Team]{
		Name:      Document,
		Path:      "team_token:{key}",
		Timing:    timing,
		Normalize: normalize,
		Decode: func(token string, body []byte) (*Team, error) {
			team, err := decode(token, body)
			if err == nil {
				t.owners.note(team)
			}
			return team, err
		},
		Size: func(t *Team) int {
			return int(unsafe.Sizeof(*t)) + len(t.ID) + len(t.Name) + len(t.Token) + cap(t.keys)*len(keyHash{})
		},
		ValidKey:     func(token string) bool { return hypercache.ValidKey(token) && !secretkey.Is(token) },
		GrantsAccess: true,
		Private:      true,
		LocalMisses:  true,
	}
	if source != nil {
		kind.Source = ownTokenOnly(source)
	}
	var err error
	if t.Cache, err = hypercache.Register(store, kind); err != nil {
		return nil, err
	}
	return t, nil
}

// ownTokenOnly reads an entry that has another token as no team. PostHog also
// keeps a team under its secret key, and a reset token may linger.
func ownTokenOnly(source hypercache.Source) hypercache.SourceFunc {
	return func(ctx context.Context, req hypercache.Request) (hypercache.Response, error) {
		response, err := source.Fetch(ctx, req)
		if err != nil {
			return response, err
		}
		if _, err := normalize(req.Key, response.Body); errors.Is(err, errOtherToken) {
			return hypercache.Response{}, hypercache.ErrNotFound
		}
		return response, nil
	}
}
