package hypercache

import (
	"context"

	"github.com/configshield/configshield/internal/envelope"
)

// A Cache reads one kind of document as values of type T. Values are shared
// between readers, who must not change them.
type Cache[T any] struct {
	*Collection
}

// Info describes an answer. It is also set for [ErrNotFound].
type Info struct {
	// From is the level that answered.
	From Level
	// Stale means that the source has not confirmed the answer within the
	// kind's Revalidate.
	Stale bool

	entry *entry
}

// ETag returns the stored document's ETag, or "" if there is no document.
func (i Info) ETag() string { return i.entry.etag() }

// Private reports whether the source has marked the document as not for shared caches. A
// document that is published in its place keeps the mark.
func (i Info) Private() bool { return i.entry != nil && i.entry.Private }

// Get returns the document under key. The error is [ErrNotFound],
// [ErrInvalidKey], [ErrUnavailable] or that of ctx. Cancelling ctx ends only
// this caller's wait, not the load.
func (c *Cache[T]) Get(ctx context.Context, key string) (T, error) {
	value, _, err := c.GetWithSource(ctx, key)
	return value, err
}

// GetWithSource is Get, and also says where the answer came from.
func (c *Cache[T]) GetWithSource(ctx context.Context, key string) (T, Info, error) {
	info, ok := c.hit(key)
	var err error
	if !ok {
		info, err = c.miss(ctx, key)
	}
	return c.answer(key, info, err, false)
}

// Peek is GetWithSource for a caller that cannot wait. Where that would have
// to, it reports false, and starts no load.
func (c *Cache[T]) Peek(key string) (_ Result[T], ok bool) {
	info, ok := c.hit(key)
	if !ok {
		return Result[T]{}, false
	}
	value, info, err := c.answer(key, info, nil, false)
	return Result[T]{value, info, err}, true
}

// GetIfNoneMatch is GetWithSource, but returns [ErrNotModified] and no value
// if the document's ETag is among those that etags lists.
func (c *Cache[T]) GetIfNoneMatch(ctx context.Context, key, etags string) (T, Info, error) {
	value, info, err := c.GetWithSource(ctx, key)
	if err == nil && info.entry.matches(etags) {
		var none T
		return none, info, ErrNotModified
	}
	return value, info, err
}

// A Result is the answer for one key.
type Result[T any] struct {
	Value T
	Info  Info
	Err   error
}

// GetMany returns a result for each key, in order. What memory lacks is read
// from Redis in pipelined batches.
func (c *Cache[T]) GetMany(ctx context.Context, keys []string) []Result[T] {
	results := make([]Result[T], len(keys))
	c.readMany(ctx, keys, func(i int, info Info, err error) {
		r := &results[i]
		r.Value, r.Info, r.Err = c.answer(keys[i], info, err, true)
	})
	return results
}

func (c *Cache[T]) answer(key string, info Info, err error, batch bool) (value T, _ Info, _ error) {
	switch {
	case err != nil:
	case info.entry.State != envelope.Document:
		err = ErrNotFound
	default:
		if !batch {
			info.entry.reads.count()
		}
		value, _ = info.entry.value.(T) // fails only for a nil interface, which is the zero T
	}
	if c.store.opts.Observer != nil {
		c.emit(Event{Op: OpRead, Key: key, From: info.From, Stale: info.Stale, Batch: batch, Err: err})
	}
	return value, info, err
}
