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
)

// putAttempts bounds how often a write that races with others starts over.
const putAttempts = 8

// envelopeRoom is more than a stored value adds to its document.
const envelopeRoom = 64 << 10

// A Tier is the objects under one prefix of one bucket.
type Tier struct {
	client    *minio.Core
	transport *http.Transport
	bucket    string
	prefix    string
	maxSize   int64
}

var _ hypercache.Tier = (*Tier)(nil)

// New returns a tier. It does not connect yet.
func New(opts Options) (*Tier, error) {
	client, transport, err := newClient(opts)
	if err != nil {
		return nil, fmt.Errorf("s3: %w", err)
	}
	return &Tier{
		client: client, transport: transport, bucket: opts.Bucket, prefix: opts.Prefix,
		maxSize: cmp.Or(opts.MaxDocument, hypercache.DefaultMaxDocument) + envelopeRoom,
	}, nil
}

// Close closes idle connections.
func (t *Tier) Close() { t.transport.CloseIdleConnections() }

// Get implements [hypercache.Tier].
func (t *Tier) Get(ctx context.Context, key string) ([]byte, error) {
	value, _, err := t.get(ctx, key)
	return value, err
}

func (t *Tier) get(ctx context.Context, key string) (value []byte, etag string, err error) {
	body, info, _, err := t.client.GetObject(ctx, t.bucket, t.prefix+key, minio.GetObjectOptions{})
	switch code(err) {
	case minio.NoSuchKey:
		return nil, "", hypercache.ErrAbsent
	case minio.AccessDenied:
		return nil, "", fmt.Errorf("%w: %w", hypercache.ErrDenied, err)
	}
	if err != nil {
		return nil, "", err
	}
	defer func() { _ = body.Close() }()
	value, err = io.ReadAll(io.LimitReader(body, t.maxSize+1))
	if err == nil && int64(len(value)) > t.maxSize {
		return nil, info.ETag, fmt.Errorf("%w: the object has over %d bytes", hypercache.ErrTooLarge, t.maxSize)
	}
	return value, info.ETag, err
}

// Put implements [hypercache.Tier].
func (t *Tier) Put(ctx context.Context, key string, item hypercache.Item) (err error) {
	for range putAttempts {
		opts := minio.PutObjectOptions{ContentType: "application/octet-stream", DisableContentSha256: true}
		stored, etag, readErr := t.get(ctx, key)
		switch {
		case errors.Is(readErr, hypercache.ErrAbsent), errors.Is(readErr, hypercache.ErrDenied):
			opts.SetMatchETagExcept("*")
		case readErr != nil && !errors.Is(readErr, hypercache.ErrTooLarge):
			return readErr
		case !hypercache.Supersedes(item.Value, stored):
			return hypercache.ErrSuperseded
		default:
			opts.SetMatchETag(etag)
		}
		_, err = t.client.PutObject(ctx, t.bucket, t.prefix+key, bytes.NewReader(item.Value), int64(len(item.Value)), "", "", opts)
		switch code(err) {
		case minio.PreconditionFailed, "ConditionalRequestConflict", minio.NoSuchKey:
			// Another write came between the read and this one.
		default:
			return err
		}
	}
	return fmt.Errorf("the object kept changing: %w", err)
}

// Delete implements [hypercache.Tier].
func (t *Tier) Delete(ctx context.Context, key string) error {
	return t.client.RemoveObject(ctx, t.bucket, t.prefix+key, minio.RemoveObjectOptions{})
}

// Keys implements [hypercache.Tier].
func (t *Tier) Keys(ctx context.Context, prefix string) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		for object := range t.client.ListObjectsIter(ctx, t.bucket, minio.ListObjectsOptions{Prefix: t.prefix + prefix, Recursive: true}) {
			if !yield(strings.TrimPrefix(object.Key, t.prefix), object.Err) || object.Err != nil {
				return
			}
		}
		// minio-go ends a cancelled listing as if it were complete.
		if err := ctx.Err(); err != nil {
			yield("", err)
		}
	}
}

func code(err error) string {
	response, _ := errors.AsType[minio.ErrorResponse](err)
	return response.Code
}
