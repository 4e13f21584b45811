package reply

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"slices"

	brrr "github.com/molecule-man/go-brrr"

	"github.com/configshield/configshield/hypercache"
)

// A packed body is its ETag, one byte for its coding, and its content in that:
// brotli, unless that would be no smaller. Every browser and CDN takes brotli,
// and it is the smallest to keep.
const (
	// Format names that layout, and must change with it.
	Format   = "reply 1"
	etagSize = len(`W/"0123456789abcdef"`)
)

var errMalformed = errors.New("malformed packed reply")

// Whole is the packing of a kind whose documents are served as they are stored.
var Whole = &hypercache.Packing{
	ID:     Format,
	Pack:   func(_ string, body []byte) ([]byte, error) { return Pack(nil, body), nil },
	Unpack: Unpack,
}

// Pack returns prefix and then the packed form of plain, in one new slice.
func Pack(prefix, plain []byte) []byte {
	sum := sha256.Sum256(plain)
	head := append(hex.AppendEncode([]byte(`W/"`), sum[:8]), '"', byte(identity))
	if len(plain) >= minCompressed {
		if data := compressFast(brotliCoding, plain); len(data) < len(plain) {
			head[etagSize], plain = byte(brotliCoding), data
		}
	}
	return slices.Concat(prefix, head, plain)
}

// Unpack returns the content that was packed, which may share memory with it.
func Unpack(packed []byte) ([]byte, error) {
	c, data, err := split(packed)
	if err != nil {
		return nil, err
	}
	return decompress(c, data)
}

func split(packed []byte) (coding, []byte, error) {
	if len(packed) > etagSize {
		if c := coding(packed[etagSize]); c == identity || c == brotliCoding {
			return c, packed[etagSize+1:], nil
		}
	}
	return 0, nil, errMalformed
}

func decompress(c coding, data []byte) ([]byte, error) {
	if c == identity {
		return data, nil
	}
	return brrr.Decompress(data)
}
