package hypercache

import (
	"strings"
	"time"
)

// Defaults for the zero fields of a [Kind].
const (
	DefaultTTL     = 30 * 24 * time.Hour
	DefaultMissTTL = 24 * time.Hour
)

// maxKeyLength is PostHog's limit for a project token.
const maxKeyLength = 200

// Timing holds the two clocks of a kind: freshness and retention.
type Timing struct {
	// TTL is how long a document is kept after the source last confirmed it,
	// and so how long the cache can outlive the source.
	TTL time.Duration
	// MissTTL is how long "no such document" is kept.
	MissTTL time.Duration
	// Revalidate is how old a document may be before a read makes the cache
	// ask the source again, in the background. Zero takes the store's.
	Revalidate time.Duration
}

// A Kind describes one family of documents, read as values of type T.
type Kind[T any] struct {
	// Name identifies the kind to sources and operators.
	Name string
	// Path is where tiers keep a document, with {key} for its key. The default
	// is cache/team_tokens/{key}/documents/<Name>.json.
	Path string

	Timing

	// Normalize checks a body that comes from the source or a publisher and
	// returns the form to store. Bodies that mean the same should come out
	// equal, since a difference is a change. Nil stores bodies as they come.
	Normalize func(key string, body []byte) ([]byte, error)
	// Packing, if set, makes Decode take a packed form in place of the body.
	Packing *Packing
	// Decode turns a stored body into the value that reads return. It runs when
	// a document enters memory, so it is the place for all work that a hit
	// should not do. The value is shared between readers and may refer to body,
	// which nobody changes. Nil decodes with encoding/json.
	Decode func(key string, body []byte) (T, error)
	// Finish does the part of that work which a value can be read without, and
	// may run beside readers and more than once. It runs before a value enters
	// memory, but for a read that a tier answers, just after: that reader does
	// not wait for it, unless thousands are waiting already. It may be nil.
	Finish func(T)
	// Size returns the bytes of heap that a finished value holds besides the
	// body. Nil assumes twice the body's length.
	Size func(T) int
	// Shrink is for a value that grows as it is used; see [Collection.Reweigh]. It
	// is called about once a minute, beside readers, and should drop what nobody
	// has used since the last call. It may be nil.
	Shrink func(T)
	// Migrations upgrade stored bodies on read: the first step takes the form
	// stored when there were no steps, the second takes the first's result, and
	// so on. Only ever append. A body stored with more steps than these is a
	// miss and is left alone.
	Migrations []func(body []byte) ([]byte, error)

	// ValidKey replaces the default check, [ValidKey]. It must refuse braces,
	// and anything that a file system or S3 would read as a path.
	ValidKey func(key string) bool
	// Source replaces the store's source for this kind.
	Source Source
	// Affects names the documents whose replies depend on this one, for a kind
	// that is not served itself. They are purged and their watchers are woken
	// in its place.
	Affects func(key string) Change

	// Immutable reports whether a key's document never changes at the source. It is
	// then fetched again only on request, or to renew it when it is read after half
	// its TTL. validator is the one that the source gave with it. It may be nil.
	Immutable func(key, validator string) bool

	// GrantsAccess is for kinds that let a caller in, such as credentials. A read
	// that finds a stale one waits up to half a second for its revalidation, and
	// no rollback of a version brings an earlier one back.
	GrantsAccess bool
	// SeldomRemoved kinds keep a document through [ErrMaybeGone] for a day, or until
	// a refresh, even if the source finds others.
	SeldomRemoved bool
	// Private kinds never reach a CDN, so their changes are not purged.
	Private bool
	// LocalMisses keeps "no such document" for never-seen keys out of Redis, unless
	// it answers a refresh or a notice.
	LocalMisses bool
	// Dedicated kinds are also kept in [Options.DedicatedRedis].
	Dedicated bool
	// Vouched kinds are read only for callers who have proved that the key is
	// real, so their lookups are not rationed.
	Vouched bool
	// Unbounded kinds have keys that callers can make up and still find, such
	// as host names under a wildcard. They get a lookup budget of their own,
	// which every lookup of an unseen key spends.
	Unbounded bool
	// Internal kinds hold state that the program itself keeps with Set. They have
	// no source, expire after their TTL, and are left out of [Store.Collections]
	// and of events.
	Internal bool
}

// A Packing turns a kind's bodies into a compact form that is ready to use. The
// node that writes a document packs it, and the tiers keep both forms, so that no
// other node repeats the work. Memory keeps only the packed one.
type Packing struct {
	// ID must change whenever Pack's rules or its layout do. A form that was
	// stored under another ID is not used, and the body is packed again.
	ID string
	// Pack is given what Normalize returned, and may refuse it. Its result must
	// share no memory with body.
	Pack func(key string, body []byte) ([]byte, error)
	// Unpack returns that body again, byte for byte.
	Unpack func(packed []byte) ([]byte, error)
}

// ValidDottedKey is [ValidKey] for keys that may also hold dots, as host names do,
// though not at the start and not two in a row.
func ValidDottedKey(key string) bool {
	for part := range strings.SplitSeq(strings.TrimSuffix(key, "."), ".") {
		if !ValidKey(part) {
			return false
		}
	}
	return len(key) <= maxKeyLength
}

// ValidKey reports whether key is 1 to 200 of A-Z, a-z, 0-9, _ and -.
func ValidKey(key string) bool {
	if key == "" || len(key) > maxKeyLength {
		return false
	}
	for i := range len(key) {
		c := key[i]
		if (c < 'a' || c > 'z') && (c < 'A' || c > 'Z') && (c < '0' || c > '9') && c != '_' && c != '-' {
			return false
		}
	}
	return true
}
