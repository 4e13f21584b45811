package reply

import (
	"crypto/sha256"
	"encoding/hex"
	"net/http"
	"strconv"
	"sync/atomic"
	"unsafe"

	"github.com/configshield/configshield/internal/etag"
)

// A Type is the media type of a body.
type Type uint8

// The types that are served.
const (
	JSON Type = iota
	JavaScript
)

var (
	contentTypes = [...][]string{
		JSON: Value("application/json"),
		// A script with no charset is read in the encoding of the page.
		JavaScript: Value("application/javascript; charset=utf-8"),
	}
	varyEncoding = Value("Accept-Encoding")
)

// A Body is the content of a 200 with all the work done that does not depend
// on the request. It is safe for concurrent use.
type Body struct {
	forms atomic.Pointer[forms]
	etag  [1]string
	// hits counts up to hotAfter, and is then only read.
	hits atomic.Uint32
	// claim is the id of the Compressor that has queued the body, or finished.
	claim     atomic.Uint32
	size      int
	mediaType Type
}

// forms holds a body in each coding. One that does not shrink it is left empty.
type forms [codings]form

type form struct {
	data   []byte
	length [1]string
}

func newForm(data []byte) form {
	return form{data: data, length: [1]string{strconv.Itoa(len(data))}}
}

// bodyOverhead is the heap of a Body besides its bytes: the two structs, the
// ETag and the lengths, rounded up as the allocator does.
const bodyOverhead = int(unsafe.Sizeof(Body{})+unsafe.Sizeof(forms{})) + 24 + 8*int(codings)

// NewBody hashes plain and compresses it at fast levels. It keeps plain, which
// nobody may change afterwards.
func NewBody(mediaType Type, plain []byte) *Body {
	sum := sha256.Sum256(plain)
	b := &Body{mediaType: mediaType, size: bodyOverhead}
	b.etag[0] = `W/"` + hex.EncodeToString(sum[:8]) + `"`
	all := &forms{identity: newForm(plain)}
	for c := identity + 1; c < codings; c++ {
		if data := compressFast(c, plain); data != nil {
			all[c] = newForm(data)
			b.size += cap(data)
		}
	}
	b.forms.Store(all)
	return b
}

// Bytes returns the uncompressed content, which must not be changed.
func (b *Body) Bytes() []byte { return b.forms.Load()[identity].data }

// ETag returns W/"<16 hex digits>", from the SHA-256 of the content.
func (b *Body) ETag() string { return b.etag[0] }

// Size returns the most heap that b ever holds besides the bytes that it was
// given, which their owner counts.
func (b *Body) Size() int { return b.size }

// Serve answers a GET or HEAD with 200, or with 304 if If-None-Match lists the
// ETag, and returns the status. It adds to the headers that the caller has set.
// A body that is often asked for is handed to c, unless that is nil.
func (b *Body) Serve(w http.ResponseWriter, r *http.Request, c *Compressor) int {
	for _, tags := range r.Header["If-None-Match"] {
		if etag.Match(tags, b.etag[0]) {
			b.identify(w.Header())
			WriteHeader(w, http.StatusNotModified)
			return http.StatusNotModified
		}
	}
	return b.ServeWhole(w, r, c)
}

// ServeWhole is Serve, but ignores If-None-Match.
func (b *Body) ServeWhole(w http.ResponseWriter, r *http.Request, c *Compressor) int {
	all := b.forms.Load()
	chosen := negotiate(r.Header["Accept-Encoding"], all)
	h := w.Header()
	b.identify(h)
	h["Content-Type"] = contentTypes[b.mediaType]
	h["Content-Length"] = all[chosen].length[:]
	if chosen != identity {
		h["Content-Encoding"] = codingNames[chosen][:]
		c.notice(b)
	}
	WriteHeader(w, http.StatusOK)
	if r.Method != http.MethodHead {
		_, _ = w.Write(all[chosen].data) // fails only if the client has gone
	}
	return http.StatusOK
}

func (b *Body) identify(h http.Header) {
	h["Etag"] = b.etag[:]
	Vary(h, varyEncoding)
}
