package remoteconfig

import (
	"context"
	"net/http"
	"strings"
	"unsafe"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/cachetag"
	"github.com/configshield/configshield/internal/jsondoc"
	"github.com/configshield/configshield/internal/public"
	"github.com/configshield/configshield/internal/reply"
)

// DocumentOptions configure a declared kind of document.
type DocumentOptions struct {
	// Shield is the name that cache tags are made from.
	Shield string
	Timing hypercache.Timing
}

// Documents are the declared documents of one kind: any JSON value, public,
// and served as stored.
type Documents struct {
	shield string
	store  *hypercache.Store
	cache  *hypercache.Cache[*document]
}

type document struct {
	body reply.Body
	tags [1]string
}

// RegisterDocument adds a declared kind to store.
func RegisterDocument(store *hypercache.Store, name string, opts DocumentOptions) (*Documents, error) {
	cache, err := hypercache.Register(store, hypercache.Kind[*document]{
		Name:      name,
		Timing:    opts.Timing,
		ValidKey:  validDocumentKey,
		Normalize: func(_ string, body []byte) ([]byte, error) { return jsondoc.Canonical(body) },
		Packing:   reply.Whole,
		Decode: func(key string, packed []byte) (*document, error) {
			d := &document{tags: [1]string{cachetag.Header(opts.Shield, name, key)}}
			return d, d.body.Open(reply.JSON, packed)
		},
		Size:   func(d *document) int { return int(unsafe.Sizeof(*d)) + tagsSize + d.body.Size() },
		Shrink: func(d *document) { d.body.Shrink() },
	})
	if err != nil {
		return nil, err
	}
	return &Documents{shield: opts.Shield, store: store, cache: cache}, nil
}

// A DocumentHandler serves one declared kind on one site.
type DocumentHandler struct {
	documents  *Documents
	caching    *public.Caching
	compressor *reply.Compressor
	passThru   bool
}

// Handler returns a handler for one site.
func (d *Documents) Handler(opts HandlerOptions) *DocumentHandler {
	return &DocumentHandler{documents: d, caching: public.NewCaching(d.store, d.shield, opts.caching()), compressor: opts.Compressor, passThru: opts.PassThru}
}

// Serve is [DocumentHandler.ServeKey] for the last segment of the path.
func (h *DocumentHandler) Serve(w http.ResponseWriter, r *http.Request) (status int) {
	name, clean := lastSegment(r.URL)
	if !clean {
		return answerWithoutDocument(w, r)
	}
	return h.ServeKey(w, r, name)
}

// ServeKey answers with the document that name stands for: its key, which .json may
// follow. It returns the status, which is 0 only with [HandlerOptions.PassThru]. A name
// that can be no key is then passed on too.
func (h *DocumentHandler) ServeKey(w http.ResponseWriter, r *http.Request, name string) (status int) {
	cache, key := h.documents.cache, KeyNamed(name)
	if valid := key != ""; !valid || !public.IsRead(r) {
		if h.passThru && (!valid || h.lacks(r.Context(), key)) {
			return 0
		}
		return answerWithoutDocument(w, r)
	}
	d, info, err := cache.GetWithSource(r.Context(), key)
	if h.passThru && reply.IsMissing(err) {
		return 0
	}
	public.AllowAnyOrigin(w.Header())
	if err != nil {
		return h.caching.Failed(w, err, info, cache.Name(), key)
	}
	h.caching.Found(w.Header(), public.Everyone, d.tags[:], info)
	status = d.body.Serve(w, r, h.compressor)
	cache.Reweigh(key, info)
	return status
}

func (h *DocumentHandler) lacks(ctx context.Context, key string) bool {
	_, err := h.documents.cache.Get(ctx, key)
	return reply.IsMissing(err)
}

var malformedKey = reply.NewProblem(http.StatusBadRequest, "invalid_token",
	"A key is 1 to 200 of A-Z, a-z, 0-9, _, - and single dots, and does not start with a dot.")

// answerWithoutDocument takes a request that is no read, or that has no key.
func answerWithoutDocument(w http.ResponseWriter, r *http.Request) int {
	if status := public.AnswerWithoutDocument(w, r, true); status != 0 {
		return status
	}
	return public.Refuse(w, malformedKey)
}

const keySuffix = ".json"

// KeyNamed returns the key that a reader means by name, which may end in .json. It is "" if
// that can be no key.
func KeyNamed(name string) string {
	if key := strings.TrimSuffix(name, keySuffix); validDocumentKey(key) {
		return key
	}
	return ""
}

// validDocumentKey keeps keySuffix out of keys, so that a name has one meaning.
func validDocumentKey(key string) bool {
	return hypercache.ValidDottedKey(key) && !strings.HasSuffix(key, keySuffix)
}
