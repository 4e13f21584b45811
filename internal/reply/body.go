package reply

import (
	"bytes"
	"net/http"
	"strconv"
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/lib/etag"
)

// A Type is the media type of a body.
type Type uint8

// The types that are served.
const (
	JSON Type = iota
	JavaScript
	CSS
)

var (
	contentTypes = [...][]string{
		JSON: Value("application/json"),
		// A script with no charset is read in the encoding of the page.
		JavaScript: Value("application/javascript; charset=utf-8"),
		CSS:        Value("text/css; charset=utf-8"),
	}
	varyEncoding = Value("Accept-Encoding")
)

// A Body is the content of a 200. It keeps the one form that it was packed in,
// and makes any other when that is first asked for. It is safe for concurrent use.
type Body struct {
	kept form
	etag [1]string
	// made is nil for most bodies. It is replaced under making, never changed.
	made      atomic.Pointer[forms]
	making    sync.Mutex
	keptAs    coding
	mediaType Type
}

type forms [codings]*form

// A form is a body in one coding.
type form struct {
	data   []byte
	length [1]string
	// wanted is set by each use, and cleared by each Shrink.
	wanted atomic.Bool
	heat   heat
}

// The heap that each holds besides its struct and its bytes: header values.
const (
	bodyTexts    = 32
	formOverhead = int(unsafe.Sizeof(form{})) + 16
)

func newForm(data []byte) *form {
	// The copy has no more capacity than the allocator's rounding gives it.
	f := &form{data: bytes.Clone(data), length: [1]string{strconv.Itoa(len(data))}}
	f.wanted.Store(true)
	return f
}

func (f *form) want() {
	if !f.wanted.Load() {
		f.wanted.Store(true)
	}
}

// cool starts f's count of uses anew, and reports whether it had any. Otherwise a
// rare team would become hot in time, and lose its best form before its next use.
func (f *form) cool() (wanted bool) {
	f.heat.hits.Store(0)
	return f.wanted.Swap(false)
}

// Open makes b, which must be new, serve what [Pack] returned. It keeps packed,
// which nobody may change afterwards.
func (b *Body) Open(mediaType Type, packed []byte) (err error) {
	if b.keptAs, b.kept.data, err = split(packed); err != nil {
		return err
	}
	// One allocation, since the garbage collector visits each of each team.
	texts := string(packed[:etagSize]) + strconv.Itoa(len(b.kept.data))
	b.etag[0], b.kept.length[0], b.mediaType = texts[:etagSize], texts[etagSize:], mediaType
	b.kept.want()
	return nil
}

// ETag returns W/"<16 hex digits>", from the SHA-256 of the content.
// To ask for it is a use of the body.
func (b *Body) ETag() string {
	b.kept.want()
	return b.etag[0]
}

// Bytes returns the uncompressed content, which must not be changed.
func (b *Body) Bytes() ([]byte, error) {
	f, err := b.form(identity)
	if err != nil {
		return nil, err
	}
	return f.data, nil
}

// Size returns the heap that b holds now, besides itself and the packed bytes.
func (b *Body) Size() int {
	size := bodyTexts
	if made := b.made.Load(); made != nil {
		size += int(unsafe.Sizeof(*made))
		for _, f := range made {
			if f != nil {
				size += formOverhead + cap(f.data)
			}
		}
	}
	return size
}

// Shrink drops the forms that nobody has wanted since it was last called, and
// lets the others cool. It reports whether anybody has wanted the body at all.
func (b *Body) Shrink() (wanted bool) {
	if b.made.Load() != nil {
		b.making.Lock()
		defer b.making.Unlock()
		for c := range codings {
			if f := b.madeForm(c); f != nil && !f.cool() {
				b.setForm(c, nil)
			}
		}
	}
	return b.kept.cool()
}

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
	chosen := b.choose(r.Header["Accept-Encoding"])
	f, err := b.form(chosen)
	if err != nil {
		delete(w.Header(), "Cache-Tag")
		delete(w.Header(), "Cache-Status")
		return ProblemOf(hypercache.ErrUnavailable).Send(w)
	}
	h := w.Header()
	b.identify(h)
	h["Content-Type"], h["Content-Length"] = contentTypes[b.mediaType], f.length[:]
	if chosen != identity {
		h["Content-Encoding"] = codingNames[chosen][:]
		c.notice(hotForm{b, chosen}, &f.heat)
	}
	WriteHeader(w, http.StatusOK)
	if r.Method != http.MethodHead {
		writeShared(w, f.data)
	}
	return http.StatusOK
}

func (b *Body) identify(h http.Header) {
	b.kept.want()
	h["Etag"] = b.etag[:]
	Vary(h, varyEncoding)
}

// choose returns the coding that weighs most. Of equals it is the smallest that
// is ready, if any is. If all are refused it is identity, which serves a client
// better than a 406.
func (b *Body) choose(acceptEncoding []string) coding {
	if b.keptAs == identity {
		return identity // what brotli cannot shrink, the others cannot
	}
	weights := weigh(acceptEncoding)
	chosen, highest := identity, weight(1)
	for c := range codings {
		if q := weights.of(c); q > highest || q == highest && (chosen == identity || b.ready(c) != nil) {
			chosen, highest = c, q
		}
	}
	return chosen
}

func (b *Body) madeForm(c coding) *form {
	if made := b.made.Load(); made != nil {
		return made[c]
	}
	return nil
}

func (b *Body) ready(c coding) *form {
	if f := b.madeForm(c); f != nil || c != b.keptAs {
		return f
	}
	return &b.kept
}

// form returns the body in a coding. Of all who find it unmade, one makes it.
func (b *Body) form(c coding) (*form, error) {
	if f := b.ready(c); f != nil {
		f.want()
		return f, nil
	}
	b.making.Lock()
	defer b.making.Unlock()
	if f := b.ready(c); f != nil {
		return f, nil
	}
	data, err := b.plain()
	if err != nil {
		return nil, err
	}
	if c != identity {
		data = compressFast(c, data)
	}
	f := newForm(data)
	b.setForm(c, f)
	return f, nil
}

// plain returns the content, and does not keep it.
func (b *Body) plain() ([]byte, error) {
	if f := b.ready(identity); f != nil {
		return f.data, nil
	}
	return decompress(b.keptAs, b.kept.data)
}

// setForm needs b.making.
func (b *Body) setForm(c coding, f *form) {
	var next forms
	if made := b.made.Load(); made != nil {
		next = *made
	}
	if next[c] = f; next == (forms{}) {
		b.made.Store(nil)
	} else {
		b.made.Store(&next)
	}
}
