// Package teamauth turns a project token into its team, tells whether a secret
// key is that team's, and guards routes with both. Secret keys are only ever
// stored as hashes, and no method returns one. It does not know where teams
// come from or what the guarded routes do.
package teamauth

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/jsondoc"
)

const hashPrefix = "sha256$"

// errOtherToken does not quote either token: one of them may be a secret key.
var errOtherToken = errors.New(`"api_token" is not the key that the team is stored under`)

type keyHash [sha256.Size]byte

func hashKey(key string) keyHash {
	var short [128]byte // spares the usual key an allocation
	return sha256.Sum256(append(short[:0], key...))
}

// A Team is a project. It is shared between readers, who must not change it.
type Team struct {
	// ID is empty if the source does not tell, as PostHog's routes do not.
	ID    string
	Name  string
	Token string

	keys []keyHash
}

// HasKey reports whether key is one of the team's secret keys.
func (t *Team) HasKey(key string) bool {
	hash, found := hashKey(key), 0
	for i := range t.keys {
		found |= subtle.ConstantTimeCompare(hash[:], t.keys[i][:])
	}
	return found == 1
}

// HasKeys reports whether the team lists any secret key.
func (t *Team) HasKeys() bool { return len(t.keys) > 0 }

// stored is all that is kept of a team, with its fields in canonical order.
type stored struct {
	Token  string          `json:"api_token"`
	ID     json.RawMessage `json:"id,omitempty"`
	Name   string          `json:"name,omitempty"`
	Hashes []string        `json:"secret_key_hashes,omitempty"`
}

// normalize keeps the fields of [stored], and of a plain secret only its hash.
func normalize(token string, body []byte) ([]byte, error) {
	canonical, err := jsondoc.Canonical(body)
	if err != nil {
		return nil, err
	}
	members, err := jsondoc.ParseObject(canonical)
	if err != nil {
		return nil, err
	}
	var s stored
	var secret, backup string
	err = errors.Join(
		member(members, "api_token", "a string", &s.Token),
		member(members, "name", "a string", &s.Name),
		member(members, "secret_key_hashes", "an array of strings", &s.Hashes),
		member(members, "secret_api_token", "a string", &secret),
		member(members, "secret_api_token_backup", "a string", &backup),
	)
	if err != nil {
		return nil, err
	}
	if id := members["id"]; string(id) != "null" {
		s.ID = id
	}
	team, err := s.team(token)
	if err != nil {
		return nil, err
	}
	for _, plain := range [...]string{secret, backup} {
		if plain != "" {
			team.keys = append(team.keys, hashKey(plain))
		}
	}
	s.Hashes = nil
	for _, hash := range team.keys {
		s.Hashes = append(s.Hashes, hashPrefix+hex.EncodeToString(hash[:]))
	}
	slices.Sort(s.Hashes)
	s.Hashes = slices.Compact(s.Hashes)
	if body, err = json.Marshal(s); err != nil {
		return nil, err
	}
	return jsondoc.Canonical(body)
}

// member reads an optional member. Its error quotes nothing of the value.
func member[T any](members jsondoc.Object, name, want string, into *T) error {
	if raw, found := members[name]; found && json.Unmarshal(raw, into) != nil {
		return fmt.Errorf("%q must be %s", name, want)
	}
	return nil
}

func decode(token string, body []byte) (*Team, error) {
	var s stored
	if err := json.Unmarshal(body, &s); err != nil {
		return nil, err
	}
	return s.team(token)
}

func (s stored) team(token string) (*Team, error) {
	team := &Team{ID: strings.Trim(string(s.ID), `"`), Name: s.Name, Token: s.Token}
	switch {
	case s.Token == "":
		return nil, errors.New(`"api_token" is missing`)
	case s.Token != token:
		return nil, errOtherToken
	case s.ID != nil && (!hypercache.ValidKey(team.ID) || string(s.ID) == "true" || string(s.ID) == "false"):
		return nil, errors.New(`"id" must be a whole number, or a string of A-Z, a-z, 0-9, _ and -`)
	}
	for i, text := range s.Hashes {
		digits, prefixed := strings.CutPrefix(text, hashPrefix)
		hash, err := hex.DecodeString(digits)
		if !prefixed || err != nil || len(hash) != sha256.Size {
			return nil, fmt.Errorf(`"secret_key_hashes"[%d] must be %s and the 64 hex digits of a key's SHA-256`, i, hashPrefix)
		}
		team.keys = append(team.keys, keyHash(hash))
	}
	return team, nil
}
