package posthog

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/klauspost/compress/zstd"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/fetch"
	"github.com/configshield/configshield/internal/jsondoc"
	"github.com/configshield/configshield/internal/lib/breaker"
	"github.com/configshield/configshield/internal/lib/logthrottle"
	"github.com/configshield/configshield/internal/pickle"
)

const (
	// djangoPrefix is what Django puts before each of PostHog's Redis keys.
	djangoPrefix = "posthog:1:"
	// pickleOverhead is more than a pickle adds to the string that it holds.
	pickleOverhead = 64

	// How many failures in a row open a store's breaker, and for how long.
	storeFailures = 3
	storeRest     = 5 * time.Second
	// timeShare is the part of a fetch's time, as a divisor, that one read may take.
	timeShare = 4
)

// ErrNotStored means that none of PostHog's stores had a readable entry, which
// says nothing of whether the document exists.
var ErrNotStored = errors.New("not in PostHog's stores")

// errStoreDown is the [ErrNotStored] of a search in which some store failed.
var errStoreDown = fmt.Errorf("%w that answered", ErrNotStored)

// A reader returns an entry as JSON text or a marker, or [hypercache.ErrAbsent].
type reader func(ctx context.Context, key string, maxSize int64) ([]byte, error)

// A store is one of PostHog's caches, behind a deadline and a breaker.
type store struct {
	name       string
	read       reader
	breaker    *breaker.Breaker
	badEntries *slog.Logger
}

func newStore(name string, timeout time.Duration, read reader, log *slog.Logger) *store {
	return &store{name: name, read: read, badEntries: logthrottle.New(log, 1), breaker: breaker.New(breaker.Options{
		Name: "posthog_" + name, Timeout: timeout, Failures: storeFailures, Rest: storeRest, Logger: log,
		IsAnswer: func(err error) bool {
			return err == nil || errors.Is(err, hypercache.ErrAbsent) || errors.Is(err, hypercache.ErrInvalidDocument)
		},
	})}
}

// get returns a JSON object as it is stored, [hypercache.ErrNotFound] for a
// marker, or [hypercache.ErrAbsent].
func (st *store) get(ctx context.Context, key string, maxSize int64) (entry []byte, err error) {
	call := breaker.Call{Op: "get"}
	if deadline, ok := ctx.Deadline(); ok {
		call.Timeout = min(st.breaker.Timeout, time.Until(deadline)/timeShare)
	}
	err = st.breaker.Do(ctx, call, func(ctx context.Context) (err error) {
		entry, err = st.read(ctx, key, maxSize)
		return err
	})
	if err == nil {
		err = checkEntry(entry, maxSize)
	} else if !errors.Is(err, hypercache.ErrInvalidDocument) {
		return nil, err // absent, or an outage, which the breaker logs
	}
	if err != nil && !errors.Is(err, hypercache.ErrNotFound) {
		st.badEntries.Warn("cannot read from PostHog's store; trying the next, then its routes", "store", st.name, "error", err)
	}
	return entry, err
}

func checkEntry(entry []byte, maxSize int64) error {
	switch {
	case string(entry) == "__missing__", string(entry) == "404":
		return hypercache.ErrNotFound
	case int64(len(entry)) > maxSize:
		return fetch.TooLarge(maxSize)
	}
	_, err := parseObject(entry)
	return err
}

func parseObject(raw []byte) (jsondoc.Object, error) {
	canonical, err := jsondoc.Canonical(raw)
	if err != nil {
		return nil, err
	}
	return jsondoc.ParseObject(canonical)
}

// A storeKey is a key in a store, which may be nil.
type storeKey struct {
	store *store
	key   string
}

// search returns the first entry or marker under keys, or [ErrNotStored].
func search(ctx context.Context, maxSize int64, keys ...storeKey) (hypercache.Response, error) {
	var failed *store
	for _, p := range keys {
		if p.store == nil || p.store == failed {
			continue
		}
		entry, err := p.store.get(ctx, p.key, maxSize)
		switch {
		case err == nil:
			return hypercache.Response{Body: entry, Location: "PostHog's " + p.store.name}, nil
		case errors.Is(err, hypercache.ErrNotFound):
			return hypercache.Response{}, err
		case !errors.Is(err, hypercache.ErrAbsent):
			failed = p.store
		}
	}
	if failed != nil {
		return hypercache.Response{}, errStoreDown
	}
	return hypercache.Response{}, ErrNotStored
}

func readBucket(bucket Bucket) reader {
	return func(ctx context.Context, key string, _ int64) ([]byte, error) {
		object, err := bucket.Get(ctx, key)
		if errors.Is(err, hypercache.ErrDenied) {
			// Without the right to list the bucket, that is how an absent object reads.
			return nil, hypercache.ErrAbsent
		}
		return object, err
	}
}

func readRedis(client Redis) reader {
	return func(ctx context.Context, key string, maxSize int64) ([]byte, error) {
		// Unlike GET, this bounds what the server sends.
		limit := maxSize + pickleOverhead
		value, err := client.GetRange(ctx, djangoPrefix+key, 0, limit).Bytes()
		switch {
		case err != nil:
			return nil, err
		case len(value) == 0:
			return nil, hypercache.ErrAbsent
		case int64(len(value)) > limit:
			return nil, fetch.TooLarge(maxSize)
		}
		entry, err := unpickle(value, maxSize)
		if err != nil {
			return nil, fmt.Errorf("%w: %w", hypercache.ErrInvalidDocument, err)
		}
		return entry, nil
	}
}

// unpickle returns the string that Django stored, or else its value as JSON.
func unpickle(stored []byte, maxSize int64) (_ []byte, err error) {
	if bytes.HasPrefix(stored, []byte("\x28\xb5\x2f\xfd")) {
		if stored, err = decompress(stored, maxSize+pickleOverhead); err != nil {
			return nil, fmt.Errorf("zstd: %w", err)
		}
	}
	value, err := pickle.Parse(stored)
	if err != nil {
		return nil, err
	}
	if text, ok := value.Text(); ok {
		return text, nil
	}
	return value.JSON(maxSize)
}

// maxRatio is the most that zstd can do: 4 bytes for a block of 128 KiB.
const maxRatio = 1 << 15

// decompress unpacks one frame. The decoder allocates the size that the frame
// claims, so that is first held against what so many bytes could hold.
func decompress(frame []byte, maxSize int64) ([]byte, error) {
	var header zstd.Header
	if err := header.Decode(frame); err != nil {
		return nil, err
	}
	limit := uint64(min(maxSize, maxRatio*int64(len(frame))))
	if header.FrameContentSize > limit {
		return nil, fmt.Errorf("the frame claims %d bytes, and may hold %d", header.FrameContentSize, limit)
	}
	// The decoder holds the window against its limit too, though it allocates none.
	window := min(header.WindowSize, hypercache.DefaultMaxDocument)
	decoder, err := zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderLowmem(true),
		zstd.WithDecoderMaxMemory(max(cmp.Or(header.FrameContentSize, limit), window, zstd.MinWindowSize)))
	if err != nil {
		return nil, err
	}
	defer decoder.Close()
	return decoder.DecodeAll(frame, nil)
}
