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
	brrr "github.com/molecule-man/go-brrr"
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
	brotliCoding: {New: func() any { return newBrotli(5, 16) }},
	zstdCoding:   {New: func() any { return newZstd(nil, zstd.SpeedFastest) }},
	gzipCoding:   {New: func() any { return newGzip(nil, 5) }},
}

// fastLargeBrotli is still smaller than gzip, in about half of level 5's time.
var fastLargeBrotli = sync.Pool{New: func() any { return newBrotli(4, 18) }}

func newBrotli(level, windowBits int) encoder {
	// It fails only for options out of range.
	e, _ := brrr.NewWriterOptions(nil, level, brrr.WriterOptions{LGWin: windowBits})
	return e
}

func newZstd(out io.Writer, level zstd.EncoderLevel) encoder {
	// It fails only for options out of range.
	e, _ := zstd.NewWriter(out, zstd.WithEncoderLevel(level), zstd.WithEncoderConcurrency(1),
		zstd.WithWindowSize(zstdWindow), zstd.WithLowerEncoderMem(true), zstd.WithEncoderCRC(false))
	return e
}

func newGzip(out io.Writer, level int) encoder {
	e, _ := gzip.NewWriterLevel(out, level) // fails only for a level out of range
	return e
}

func compressFast(c coding, plain []byte) []byte {
	pool := &fastEncoders[c]
	if c == brotliCoding && len(plain) > maxSmall {
		pool = &fastLargeBrotli
	}
	e := pool.Get().(encoder)
	defer pool.Put(e)
	out := bytes.NewBuffer(make([]byte, 0, min(len(plain), 1024+len(plain)/4)))
	// The pooled encoder still points at out.
	defer func() { *out = bytes.Buffer{} }()
	e.Reset(out)
	compress(context.Background(), e, plain)
	return out.Bytes()
}

// compressBest keeps no encoder: they are large and seldom needed. For brotli it
// takes the slower library, since at this level the other works on several cores
// and pools tables of ten megabytes and more.
func compressBest(ctx context.Context, c coding, plain []byte) []byte {
	var e encoder
	out := new(bytes.Buffer)
	switch c {
	case brotliCoding:
		level := brotli.BestCompression
		if len(plain) > maxBestBrotli {
			level = 7
		}
		// Brotli's tables grow with its window, whatever the input.
		e = brotli.NewWriterOptions(out, brotli.WriterOptions{Quality: level, LGWin: min(max(bits.Len(uint(len(plain)+16)), 16), 22)})
	case zstdCoding:
		// The level above this one needs over 30 MB of tables for any input.
		e = newZstd(out, zstd.SpeedBetterCompression)
	default:
		e = newGzip(out, gzip.BestCompression)
	}
	compress(ctx, e, plain)
	return out.Bytes()
}

// compress stops short once ctx has ended. Nothing else can fail in memory.
func compress(ctx context.Context, e encoder, plain []byte) {
	for part := range slices.Chunk(plain, chunk) {
		if _, _ = e.Write(part); ctx.Err() != nil {
			break
		}
	}
	_ = e.Close()
}
