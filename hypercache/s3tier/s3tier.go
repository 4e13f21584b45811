// Package s3tier keeps documents in a bucket of S3 or of a server that speaks
// its protocol, and relies on conditional writes to order them. Objects do not
// expire by themselves: the cache ignores those that are past their time.
package s3tier

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"net/http"
	"strings"

	"github.com/minio/minio-go/v7"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/lib/httppool"
)

// putAttempts bounds how often a write that races with others starts over.
const putAttempts = 8

// envelopeRoom is more than a stored value adds to its document.
const envelopeRoom = 64 << 10

var errKeptChanging = errors.New("the object kept changing")

// A Tier is the objects under one prefix of one bucket. Where the server refuses a
// call, its error is a [hypercache.AbilityError].
type Tier struct {
	client *minio.Core
	pool   *httppool.Transport
	// identity is nil if the options have keys.
	identity *identity
	bucket   string
	prefix   string
	maxSize  int64
}

var (
	_ hypercache.Tier   = (*Tier)(nil)
	_ hypercache.Prober = (*Tier)(nil)
)

// New returns a tier. It does not connect yet.
func New(opts Options) (*Tier, error) {
	t := &Tier{bucket: opts.Bucket, prefix: opts.Prefix, maxSize: cmp.Or(opts.MaxDocument, hypercache.DefaultMaxDocument) + envelopeRoom}
	if err := t.makeClient(opts); err != nil {
		return nil, fmt.Errorf("s3: %w", err)
	}
	return t, nil
}

// Close closes idle connections, and stops renewing credentials.
func (t *Tier) Close() {
	t.pool.CloseIdleConnections()
	t.identity.close()
}

// Get implements [hypercache.Tier].
func (t *Tier) Get(ctx context.Context, key string) ([]byte, error) {
	value, _, err := t.get(ctx, key)
	return value, err
}

func (t *Tier) get(ctx context.Context, key string) (value []byte, etag string, err error) {
	if err := t.identity.await(ctx); err != nil {
		return nil, "", err
	}
	body, info, _, err := t.client.GetObject(ctx, t.bucket, t.prefix+key, minio.GetObjectOptions{})
	if code(err) == minio.NoSuchKey {
		return nil, "", hypercache.ErrAbsent
	}
	if err != nil {
		return nil, "", t.explain(err, read)
	}
	t.identity.readWorked()
	defer func() { _ = body.Close() }()
	value, err = io.ReadAll(io.LimitReader(body, t.maxSize+1))
	if err == nil && int64(len(value)) > t.maxSize {
		return nil, info.ETag, fmt.Errorf("%w: the object has over %d bytes", hypercache.ErrTooLarge, t.maxSize)
	}
	return value, info.ETag, err
}

// Put implements [hypercache.Tier].
func (t *Tier) Put(ctx context.Context, key string, item hypercache.Item) error {
	_, err := t.put(ctx, key, item.Value, hypercache.Supersedes)
	return err
}

// put returns the object's version, if the bucket keeps those.
func (t *Tier) put(ctx context.Context, key string, value []byte, supersedes func(next, stored []byte) bool) (version string, err error) {
	for attempt := range putAttempts {
		opts := minio.PutObjectOptions{ContentType: "application/octet-stream", DisableContentSha256: true}
		stored, etag, readErr := t.get(ctx, key)
		switch {
		case errors.Is(readErr, hypercache.ErrAbsent), errors.Is(readErr, hypercache.ErrDenied):
			opts.SetMatchETagExcept("*")
		case readErr != nil && !errors.Is(readErr, hypercache.ErrTooLarge):
			return "", readErr
		case attempt > 0 && bytes.Equal(value, stored):
			return "", nil // its reply was lost, and the repeat found this write's own object
		case !supersedes(value, stored):
			return "", hypercache.ErrSuperseded
		default:
			opts.SetMatchETag(etag)
		}
		var written minio.UploadInfo
		written, err = t.client.PutObject(ctx, t.bucket, t.prefix+key, bytes.NewReader(value), int64(len(value)), "", "", opts)
		switch code(err) {
		case minio.PreconditionFailed, "ConditionalRequestConflict", minio.NoSuchKey:
			// Another write came between the read and this one.
		default:
			// Other conflicts can pass too. A server that keeps objects as files has one
			// when a delete removes the folder that this write needs.
			if minio.ToErrorResponse(err).StatusCode != http.StatusConflict || attempt == putAttempts-1 {
				return written.VersionID, t.explain(err, write)
			}
		}
	}
	return "", fmt.Errorf("%w: %w", errKeptChanging, err)
}

// Delete implements [hypercache.Tier].
func (t *Tier) Delete(ctx context.Context, key string) error {
	if err := t.identity.await(ctx); err != nil {
		return err
	}
	return t.explain(t.client.RemoveObject(ctx, t.bucket, t.prefix+key, minio.RemoveObjectOptions{}), remove)
}

// Keys implements [hypercache.Tier].
func (t *Tier) Keys(ctx context.Context, prefix string) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		if err := t.identity.await(ctx); err != nil {
			yield("", err)
			return
		}
		for object := range t.client.ListObjectsIter(ctx, t.bucket, minio.ListObjectsOptions{Prefix: t.prefix + prefix, Recursive: true}) {
			if !yield(strings.TrimPrefix(object.Key, t.prefix), t.explain(object.Err, list)) || object.Err != nil {
				return
			}
		}
		// minio-go ends a cancelled listing as if it were complete.
		if err := ctx.Err(); err != nil {
			yield("", err)
		}
	}
}
