package hypercache

import (
	"context"
	"iter"
)

// A Source is the truth that the cache shields. It may also be a [Watcher]
// or a [Lister]. Its errors are logged and shown to operators, so they must
// hold no secret.
type Source interface {
	// Fetch returns one document. It returns [ErrNotFound] or [ErrMaybeGone]
	// if there is none, and may return [ErrNotModified] if req.Validator still
	// matches. Any other error leaves the cached document as it is. ctx has a
	// deadline and carries nothing from the caller but a trace span.
	Fetch(ctx context.Context, req Request) (Response, error)
}

// SourceFunc adapts a function to [Source].
type SourceFunc func(ctx context.Context, req Request) (Response, error)

// Fetch calls f.
func (f SourceFunc) Fetch(ctx context.Context, req Request) (Response, error) { return f(ctx, req) }

// A Request asks a source for one document.
type Request struct {
	// Document is the name of the [Kind].
	Document string
	// Key has passed the kind's key check.
	Key string
	// Validator is that of the cached copy, or empty if the whole document is
	// wanted. Cached is that of the cached copy either way.
	Validator, Cached string
	// Removed means that the source was last believed to have removed the document.
	Removed bool
	// MaxSize is the most bytes that the source should read or unpack before
	// it gives up with [ErrTooLarge].
	MaxSize int64
	// Bulk requests come many at a time and no reader waits for them, so they
	// may share a round trip.
	Bulk bool
}

// A Response is a document as its source has it.
type Response struct {
	Body []byte
	// Validator, such as an HTTP ETag, comes back in the next Request.
	Validator string
	// Private means that the document is not for shared caches; see [Info.Private].
	Private bool
	// StatesPrivacy is for an [ErrNotModified] whose Private replaces the cached copy's.
	StatesPrivacy bool
	// Location names the file or address in messages about a bad body.
	Location string
}

// A Watcher is a source that announces its changes.
type Watcher interface {
	// Watch calls notify for each change until ctx is done, and recovers from
	// failures by itself. Whenever changes may have gone unseen, which includes
	// the moment at which it starts to watch, it sends the zero Change.
	// notify does not block.
	Watch(ctx context.Context, notify func(Change))
}

// A Lister is a source that knows all of its keys.
type Lister interface {
	// Keys yields the keys of one kind of document without holding them all in
	// memory. An error ends the sequence; it is [errors.ErrUnsupported] if this
	// kind cannot be listed.
	Keys(ctx context.Context, document string) iter.Seq2[string, error]
}

// A Change names what changed. An empty field stands for all: with no Key it
// is a whole kind, with no Document one key of every kind, with neither
// everything.
type Change struct {
	Document string `json:"document,omitempty"`
	Key      string `json:"key,omitempty"`
}

// A Purger removes copies from caches in front of this one.
type Purger interface {
	// Record durably notes the intent to purge. The cache calls it before it
	// makes the change, and calls done once the change is made or has failed.
	// The purge must go out after done, and also if the process dies first.
	Record(ctx context.Context, change Change) (done func(), err error)
}
