package reply

import (
	"crypto/sha256"
	"encoding/hex"
	"net/http"
	"strconv"
	"sync"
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
	// forms holds the body in each coding, or nil until that is made.
	forms [codings]atomic.Pointer[form]
	etag  [1]string
	// making is held while a form is made, so that each is made once.
	making    sync.Mutex
	size      int
	mediaType Type
}

// A form is a body in one coding.
type form struct {
	data   []byte
	length [1]string
	// hits counts up to hotAfter, and is then only read.
	hits atomic.Uint32
	// claim is the id of the Compressor that has queued the form, or finished.
	claim atomic.Uint32
}

func newForm(data []byte) *form {
	return &form{data: data, length: [1]string{strconv.Itoa(len(data))}}
}

// useless stands for a form that would be no smaller than the plain one.
var useless = new(form)

// The heap of a Body with its ETag, and of a form with its length, besides
// their bytes.
const (
	bodyOverhead = int(unsafe.Sizeof(Body{})) + 32
	formOverhead = int(unsafe.Sizeof(form{})) + 8
)

// NewBody hashes plain and compresses it with gzip, which is quick and tells
// what the other codings will take. [Body.Finish] makes those. The body keeps
// plain, which nobody may change afterwards.
func NewBody(mediaType Type, plain []byte) *Body {
	sum := sha256.Sum256(plain)
	b := &Body{mediaType: mediaType, size: bodyOverhead + formOverhead}
	b.etag[0] = `W/"` + hex.EncodeToString(sum[:8]) + `"`
	b.forms[identity].Store(newForm(plain))
	if packed := b.form(gzipCoding); packed != useless {
		b.size += int(codings-1) * (formOverhead + cap(packed.data))
	} else {
		// What gzip cannot shrink, the others cannot by enough to matter.
		b.forms[zstdCoding].Store(useless)
		b.forms[brotliCoding].Store(useless)
	}
	return b
}

// Finish makes the forms that are left, at fast levels. Until then a request
// that prefers one of them to gzip makes it.
func (b *Body) Finish() {
	for c := range codings {
		b.form(c)
	}
}

func (b *Body) form(c coding) *form {
	if f := b.forms[c].Load(); f != nil {
		return f
	}
	b.making.Lock()
	defer b.making.Unlock()
	f := b.forms[c].Load()
	if f == nil {
		f = useless
		if data := compressFast(c, b.Bytes()); data != nil {
			f = newForm(data)
		}
		b.forms[c].Store(f)
	}
	return f
}

// Bytes returns the uncompressed content, which must not be changed.
func (b *Body) Bytes() []byte { return b.forms[identity].Load().data }

// ETag returns W/"<16 hex digits>", from the SHA-256 of the content.
func (b *Body) ETag() string { return b.etag[0] }

// Size returns the heap that b holds once it is finished, besides the bytes that
// it was given, which their owner counts. Each coding counts as much as gzip.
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
	chosen, f := b.choose(r.Header["Accept-Encoding"])
	h := w.Header()
	b.identify(h)
	h["Content-Type"] = contentTypes[b.mediaType]
	h["Content-Length"] = f.length[:]
	if chosen != identity {
		h["Content-Encoding"] = codingNames[chosen][:]
		c.notice(b, chosen, f)
	}
	WriteHeader(w, http.StatusOK)
	if r.Method != http.MethodHead {
		_, _ = w.Write(f.data) // fails only if the client has gone
	}
	return http.StatusOK
}

// choose returns the form that the Accept-Encoding lines weigh highest, of those
// that are worth sending. Of equals it is the smallest that is ready. If the
// lines refuse every form it is identity, which serves a client better than a 406.
func (b *Body) choose(lines []string) (coding, *form) {
	weights := weigh(lines)
	for {
		best, highest := identity, weight(1)
		for c := range codings {
			q, f := weights.of(c), b.forms[c].Load()
			if f != useless && (q > highest || q == highest && (f != nil || best == identity)) {
				best, highest = c, q
			}
		}
		if f := b.form(best); f != useless {
			return best, f
		}
	}
}

func (b *Body) identify(h http.Header) {
	h["Etag"] = b.etag[:]
	Vary(h, varyEncoding)
}
