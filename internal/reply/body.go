package reply

import (
	"crypto/sha256"
	"encoding/hex"
	"net/http"
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/configshield/configshield/internal/lib/etag"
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
	heat  [codings]heat
	// making is held while forms is replaced, and while a fast form is made.
	making    sync.Mutex
	size      int
	mediaType Type
}

// bodyOverhead is the heap of a Body besides its bytes: the two structs, and the
// ETag with the lengths, rounded up as the allocator does.
const bodyOverhead = int(unsafe.Sizeof(Body{})+unsafe.Sizeof(forms{})) + 48

// NewBody hashes plain and compresses it with gzip, which is quick and tells
// what the other codings will take. [Body.Finish] makes those. The body keeps
// plain, which nobody may change afterwards.
func NewBody(mediaType Type, plain []byte) *Body {
	sum := sha256.Sum256(plain)
	all := &forms{etag: [1]string{`W/"` + hex.EncodeToString(sum[:8]) + `"`}, lengths: [codings][1]string{{"0"}}}
	all = all.with(identity, best, plain)
	if packed := compressFast(gzipCoding, plain); packed != nil {
		all = all.with(gzipCoding, fast, packed)
	} else {
		// What gzip cannot shrink, the others cannot by enough to matter.
		all.stages = [codings]stage{best, useless, useless, useless}
	}
	b := &Body{mediaType: mediaType, size: bodyOverhead + int(codings-1)*len(all.data[gzipCoding])*17/16}
	b.forms.Store(all)
	return b
}

// Finish makes the forms that are left, at fast levels. Until then a request
// that prefers one of them to gzip makes it.
func (b *Body) Finish() {
	for c := range codings {
		b.make(c)
	}
}

func (b *Body) make(c coding) {
	b.making.Lock()
	defer b.making.Unlock()
	all := b.forms.Load()
	if all.stages[c] != unmade {
		return
	}
	if data := compressFast(c, all.data[identity]); data != nil {
		b.forms.Store(all.with(c, fast, data))
	} else {
		b.forms.Store(all.with(c, useless, nil))
	}
}

// Bytes returns the uncompressed content, which must not be changed.
func (b *Body) Bytes() []byte { return b.forms.Load().data[identity] }

// ETag returns W/"<16 hex digits>", from the SHA-256 of the content.
func (b *Body) ETag() string { return b.forms.Load().etag[0] }

// Size returns the heap that b holds once it is finished, besides the bytes that
// it was given, which their owner counts. Each coding counts as much as gzip,
// with a sixteenth for the allocator's rounding.
func (b *Body) Size() int { return b.size }

// Serve answers a GET or HEAD with 200, or with 304 if If-None-Match lists the
// ETag, and returns the status. It adds to the headers that the caller has set.
// A body that is often asked for is handed to c, unless that is nil.
func (b *Body) Serve(w http.ResponseWriter, r *http.Request, c *Compressor) int {
	for _, tags := range r.Header["If-None-Match"] {
		if all := b.forms.Load(); etag.Match(tags, all.etag[0]) {
			all.identify(w.Header())
			WriteHeader(w, http.StatusNotModified)
			return http.StatusNotModified
		}
	}
	return b.ServeWhole(w, r, c)
}

// ServeWhole is Serve, but ignores If-None-Match.
func (b *Body) ServeWhole(w http.ResponseWriter, r *http.Request, c *Compressor) int {
	chosen, all := b.choose(r.Header["Accept-Encoding"])
	h := w.Header()
	all.identify(h)
	h["Content-Type"] = contentTypes[b.mediaType]
	h["Content-Length"] = all.lengths[chosen][:]
	if chosen != identity {
		h["Content-Encoding"] = codingNames[chosen][:]
	}
	if all.stages[chosen] == fast {
		c.notice(b, chosen)
	}
	WriteHeader(w, http.StatusOK)
	if r.Method != http.MethodHead {
		_, _ = w.Write(all.data[chosen]) // fails only if the client has gone
	}
	return http.StatusOK
}

// choose returns the coding to answer the Accept-Encoding lines in, and forms
// that have it.
func (b *Body) choose(lines []string) (coding, *forms) {
	weights := weigh(lines)
	for {
		all := b.forms.Load()
		c := all.choose(&weights)
		if all.stages[c] != unmade {
			return c, all
		}
		b.make(c)
	}
}

func (f *forms) identify(h http.Header) {
	h["Etag"] = f.etag[:]
	Vary(h, varyEncoding)
}
