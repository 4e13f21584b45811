package public

import (
	"net/http"
	"strings"

	"github.com/configshield/configshield/internal/lib/cachecontrol"
	"github.com/configshield/configshield/internal/reply"
)

const allowOrigin = "Access-Control-Allow-Origin"

// A Site is what the site around a handler has decided about one reply.
type Site struct {
	// Private keeps it from every shared cache.
	Private bool
	// Each of these is nil unless the site has set that header.
	cacheControl, cdnControl, allowOrigin []string
	// instructsOtherCDNs is set if it has set a header for those.
	instructsOtherCDNs bool
}

// SiteOf reads the headers that were set before the handler ran.
func SiteOf(h http.Header, private bool) Site {
	return Site{private, h["Cache-Control"], h[cdnControl], h[allowOrigin], h[cachecontrol.AnyCDN] != nil || h[cachecontrol.Surrogate] != nil}
}

// KeepPrivate keeps out of shared caches a reply that another handler is yet to make.
func KeepPrivate(h http.Header) {
	h.Add("Cache-Control", "private")
	h.Set(cdnControl, "no-store")
}

// Wrap returns w itself if the site has decided nothing.
func (s Site) Wrap(w http.ResponseWriter) http.ResponseWriter {
	if !s.Private && s.cacheControl == nil && s.cdnControl == nil && s.allowOrigin == nil && !s.instructsOtherCDNs {
		return w
	}
	return &siteWriter{w, s}
}

// apply amends a handler's headers. The site may always keep a reply out of caches,
// but may put in only a document that is the same for everyone.
func (s Site) apply(h http.Header, status int) {
	if s.allowOrigin != nil {
		h[allowOrigin] = s.allowOrigin
	}
	own := h.Get("Cache-Control")
	lifetime, shared := strings.CutPrefix(own, "public")
	if shared && s.Private {
		h["Cache-Control"], h[cdnControl], shared = reply.Value("private"+lifetime), cdnNever, false
	}
	free := shared && (status == http.StatusOK || status == http.StatusNotModified)
	switch {
	case s.cacheControl == nil, own == "no-store":
	case free:
		// The CDN would obey its own header instead.
		h["Cache-Control"] = s.cacheControl
		delete(h, cdnControl)
	case cachecontrol.ForbidsSharing(s.cacheControl):
		h["Cache-Control"], h[cdnControl] = s.cacheControl, cdnNever
	}
	switch {
	case s.cdnControl == nil:
	case free:
		h[cdnControl] = s.cdnControl
	case !shared, cachecontrol.ForbidsSharing(s.cdnControl):
		h[cdnControl] = cdnNever
	}
	for _, name := range [...]string{cachecontrol.AnyCDN, cachecontrol.Surrogate} {
		if !free && !cachecontrol.ForbidsSharing(h[name]) {
			delete(h, name)
		}
	}
}

// A siteWriter relies on handlers to call [reply.WriteHeader] before they write.
type siteWriter struct {
	http.ResponseWriter
	site Site
}

func (w *siteWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

func (w *siteWriter) WriteHeader(status int) {
	w.site.apply(w.Header(), status)
	reply.WriteHeader(w.ResponseWriter, status)
}
