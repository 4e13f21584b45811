package hypercache

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"strings"

	"golang.org/x/sync/singleflight"

	"github.com/configshield/configshield/internal/envelope"
	"github.com/configshield/configshield/internal/lib/budget"
)

// LivePrefix begins the tier key of every document's current copy.
const LivePrefix = "live/"

// A Collection is a registered kind, with the operations that need not know
// its type.
type Collection struct {
	store  *Store
	name   string
	timing Timing
	source Source // nil if documents are only published

	pathBefore, pathAfter string

	validKey   func(string) bool
	normalize  func(key string, body []byte) ([]byte, error)
	migrations []func([]byte) ([]byte, error)
	affects    func(string) Change
	// decode yields a value of valueType. Kinds share one memory, so the type
	// is erased here and restored by Cache.
	decode    func(key string, body []byte) (value any, size int, err error)
	finish    func(value any)
	valueType reflect.Type

	private, localMisses, dedicated, vouched bool
	// internal collections hold the store's own state.
	internal bool
	// ownBudget is set for unbounded kinds.
	ownBudget *budget.Budget

	flights   singleflight.Group
	witnesses witnesses
}

// Register adds a kind to the store.
func Register[T any](s *Store, kind Kind[T]) (*Cache[T], error) {
	if !ValidKey(kind.Name) {
		return nil, fmt.Errorf("document name %q: want 1 to %d of A-Z, a-z, 0-9, _ and -", kind.Name, maxKeyLength)
	}
	if kind.Source == nil {
		kind.Source = s.opts.Source
	}
	return register(s, kind, false)
}

func register[T any](s *Store, kind Kind[T], internal bool) (*Cache[T], error) {
	path := cmp.Or(kind.Path, "cache/team_tokens/{key}/documents/"+kind.Name+".json")
	before, after, found := strings.Cut(path, "{key}")
	if !found || strings.ContainsAny(before+after, "{}") {
		return nil, fmt.Errorf("document %s: path %q must hold {key} once, and no other braces", kind.Name, path)
	}
	if min(kind.TTL, kind.MissTTL, kind.Revalidate) < 0 {
		return nil, fmt.Errorf("document %s: durations cannot be negative", kind.Name)
	}
	c := &Collection{
		store: s,
		name:  kind.Name,
		timing: Timing{
			TTL:        cmp.Or(kind.TTL, DefaultTTL),
			MissTTL:    cmp.Or(kind.MissTTL, DefaultMissTTL),
			Revalidate: cmp.Or(kind.Revalidate, s.opts.Revalidate),
		},
		source:      kind.Source,
		pathBefore:  before,
		pathAfter:   after,
		validKey:    kind.ValidKey,
		normalize:   kind.Normalize,
		migrations:  kind.Migrations,
		affects:     kind.Affects,
		decode:      kind.erasedDecode,
		finish:      kind.erasedFinish,
		valueType:   reflect.TypeFor[T](),
		private:     kind.Private,
		localMisses: kind.LocalMisses,
		dedicated:   kind.Dedicated && s.dedicated != nil,
		vouched:     kind.Vouched,
		internal:    internal,
	}
	if c.validKey == nil {
		c.validKey = ValidKey
	}
	if kind.Unbounded {
		c.ownBudget = budget.New(s.opts.UnknownRate)
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	for _, other := range s.collections {
		if other.name == c.name || other.pathBefore == before && other.pathAfter == after {
			return nil, fmt.Errorf("document %s: its name or path is taken by %s", c.name, other.name)
		}
	}
	s.collections[c.name] = c
	return &Cache[T]{c}, nil
}

func (k Kind[T]) erasedDecode(key string, body []byte) (_ any, size int, err error) {
	defer recoverInto(&err)
	var value T
	if k.Decode != nil {
		value, err = k.Decode(key, body)
	} else {
		err = json.Unmarshal(body, &value)
	}
	if err != nil {
		return nil, 0, err
	}
	if k.Size != nil {
		return value, k.Size(value), nil
	}
	return value, 2 * len(body), nil
}

func (k Kind[T]) erasedFinish(value any) {
	defer recoverInto(new(error)) // the value can be read as it is
	if value, ok := value.(T); ok && k.Finish != nil {
		k.Finish(value)
	}
}

// Name returns the kind's name.
func (c *Collection) Name() string { return c.name }

// Timing returns the kind's durations, with defaults filled in.
func (c *Collection) Timing() Timing { return c.timing }

// HasSource reports whether documents can be fetched, not only published.
func (c *Collection) HasSource() bool { return c.source != nil }

// Renewable reports whether documents that nobody reads are worth fetching
// again before they expire.
func (c *Collection) Renewable() bool { return c.source != nil && c.ownBudget == nil }

func (c *Collection) schema() uint16 { return uint16(len(c.migrations)) }

func (c *Collection) path(prefix, key string) string {
	return prefix + c.pathBefore + key + c.pathAfter
}

func (c *Collection) keyOf(tierKey string) (string, bool) {
	rest, starts := strings.CutPrefix(tierKey, LivePrefix+c.pathBefore)
	key, ends := strings.CutSuffix(rest, c.pathAfter)
	return key, starts && ends && c.validKey(key)
}

// subject returns what a change to key changes for readers.
func (c *Collection) subject(key string) Change {
	if c.affects != nil {
		return c.affects(key)
	}
	return Change{Document: c.name, Key: key}
}

func (c *Collection) emit(event Event) {
	if observe := c.store.opts.Observer; observe != nil && !c.internal {
		event.Document = c.name
		observe(event)
	}
}

// document checks a body from outside and returns it as a record.
func (c *Collection) document(key string, body []byte) (r envelope.Record, err error) {
	defer func() { err = asInvalid(err) }()
	defer recoverInto(&err)
	limit := c.store.opts.MaxDocument
	if c.normalize != nil && int64(len(body)) <= limit {
		if body, err = c.normalize(key, body); err != nil {
			return r, err
		}
	}
	if int64(len(body)) > limit {
		return r, fmt.Errorf("%w: over max_document, %d bytes", ErrTooLarge, limit)
	}
	// The copy has no spare capacity, and its owner cannot change it.
	return envelope.Record{Body: append([]byte(nil), body...), Hash: hashOf(body)}, nil
}

// open reads a stored value and brings its body up to the current schema.
func (c *Collection) open(value []byte) (r envelope.Record, err error) {
	defer recoverInto(&err)
	r, err = envelope.Decode(value, c.store.opts.MaxDocument)
	if r.Schema > c.schema() {
		return r, envelope.ErrNewer
	}
	if err != nil {
		return r, err
	}
	if r.State == envelope.Document && r.Schema < c.schema() {
		for step, migrate := range c.migrations[r.Schema:] {
			if r.Body, err = migrate(r.Body); err != nil {
				return r, fmt.Errorf("migration %d: %w", int(r.Schema)+step+1, err)
			}
		}
		r.Hash = hashOf(r.Body)
	}
	r.Schema = c.schema()
	return r, nil
}

func asInvalid(err error) error {
	if err == nil || errors.Is(err, ErrInvalidDocument) {
		return err
	}
	return fmt.Errorf("%w: %w", ErrInvalidDocument, err)
}

// recoverInto turns a panic in the user's code into an error.
func recoverInto(err *error) {
	if v := recover(); v != nil {
		*err = fmt.Errorf("panic: %v", v)
	}
}
