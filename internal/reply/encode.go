package reply

import (
	"bytes"
	"context"
	"io"
	"math/bits"
	"slices"
	"sync"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
)

const (
	// minCompressed is the size below which a Content-Encoding header costs
	// more than it can save.
	minCompressed = 64
	// zstdWindow is well under the 8 MiB past which browsers refuse a frame.
	zstdWindow = 1 << 20
	// maxBestBrotli is the size up to which brotli's top level is worth its
	// seconds of CPU per megabyte.
	maxBestBrotli = 1 << 20
	// maxSmall is the size up to which brotli's built-in dictionary is a large
	// part of what it saves.
	maxSmall = 32 << 10
	// chunk is how much is compressed between two looks at the context.
	chunk = 64 << 10
)

// An encoder compresses one body at a time, and keeps its tables for the next.
type encoder interface {
	io.WriteCloser
	Reset(io.Writer)
}

var fastEncoders = [codings]sync.Pool{
	// Level 5 is the first that makes a small config much smaller than gzip does.
	brotliCoding: {New: func() any {
		return brotli.NewWriterOptions(nil, brotli.WriterOptions{Quality: 5, LGWin: 16})
	}},
	zstdCoding: {New: func() any { return newZstd(zstd.SpeedFastest) }},
	gzipCoding: {New: func() any { return newGzip(5) }},
}

// fastLargeBrotli has no dictionary, and takes under half of level 5's time.
var fastLargeBrotli = sync.Pool{New: func() any { return brotli.NewWriterV2(nil, 3) }}

func newZstd(level zstd.EncoderLevel) encoder {
	// It fails only for options out of range.
	e, _ := zstd.NewWriter(nil, zstd.WithEncoderLevel(level), zstd.WithEncoderConcurrency(1),
		zstd.WithWindowSize(zstdWindow), zstd.WithLowerEncoderMem(true), zstd.WithEncoderCRC(false))
	return e
}

func newGzip(level int) encoder {
	e, _ := gzip.NewWriterLevel(nil, level) // fails only for a level out of range
	return e
}

// compressFast returns plain in a coding, or nil if that is no smaller.
func compressFast(c coding, plain []byte) []byte {
	if len(plain) < minCompressed {
		return nil
	}
	pool := &fastEncoders[c]
	if c == brotliCoding && len(plain) > maxSmall {
		pool = &fastLargeBrotli
	}
	e := pool.Get().(encoder)
	defer pool.Put(e)
	return compress(context.Background(), e, plain, len(plain))
}

// compressBest returns plain in a coding, or nil if that takes limit bytes or
// more. Its encoders are large and seldom needed, so none is kept.
func compressBest(ctx context.Context, c coding, plain []byte, limit int) []byte {
	var e encoder
	switch c {
	case brotliCoding:
		// Brotli's tables grow with its window, whatever the input.
		options := brotli.WriterOptions{Quality: brotli.BestCompression, LGWin: min(max(bits.Len(uint(len(plain)+16)), 16), 22)}
		if len(plain) > maxBestBrotli {
			options.Quality = 7
		}
		e = brotli.NewWriterOptions(nil, options)
	case zstdCoding:
		// The level above this one needs over 30 MB of tables for any input.
		e = newZstd(zstd.SpeedBetterCompression)
	default:
		e = newGzip(gzip.BestCompression)
	}
	return compress(ctx, e, plain, limit)
}

func compress(ctx context.Context, e encoder, plain []byte, limit int) []byte {
	var out bytes.Buffer
	// A pooled encoder still points at out.
	defer func() { out = bytes.Buffer{} }()
	e.Reset(&out)
	for part := range slices.Chunk(plain, chunk) {
		if _, err := e.Write(part); err != nil || ctx.Err() != nil {
			return nil
		}
	}
	if e.Close() != nil || out.Len() >= limit {
		return nil
	}
	return out.Bytes()
}
