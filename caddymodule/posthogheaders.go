package caddymodule

import (
	"net/http"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/configshield/configshield/internal/sdk"
)

// PostHogHeaders stands before a reverse_proxy to PostHog. On the paths that PostHog's
// SDKs use, it passes on only the request headers that PostHog needs, and none of
// PostHog's cookies. A proxy on an app's own domain would otherwise send PostHog the
// app's sessions and passwords. posthog_proxy includes it.
type PostHogHeaders struct {
	// Does the same on every other path. Without it, those keep their headers, which
	// the web interface of a self-hosted PostHog needs.
	AllPaths bool `json:"all_paths,omitempty" args:""`
}

// CaddyModule returns the Caddy module information.
func (*PostHogHeaders) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.posthog_headers", New: func() caddy.Module { return new(PostHogHeaders) }}
}

// UnmarshalCaddyfile implements [caddyfile.Unmarshaler].
//
//	posthog_headers [<matcher>] {
//		all_paths
//	}
func (h *PostHogHeaders) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	return line{block: func() lines { return taggedLines(h) }}.parse(d, d.Val())
}

// ServeHTTP implements [caddyhttp.MiddlewareHandler].
func (h *PostHogHeaders) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if !h.AllPaths && !sdk.UsesPath(r.URL.Path) {
		return next.ServeHTTP(w, r)
	}
	// A copy, since the site's error routes and its log still want the whole request.
	r = r.WithContext(r.Context())
	r.Header = sdk.NeededHeaders(r.Header)
	return next.ServeHTTP(&cookieStopper{&caddyhttp.ResponseWriterWrapper{ResponseWriter: w}, w.Header()["Set-Cookie"]}, r)
}

// A cookieStopper sends only the cookies that the site had set before it. It relies on
// the proxy to call WriteHeader.
type cookieStopper struct {
	*caddyhttp.ResponseWriterWrapper
	sitesOwn []string
}

func (w *cookieStopper) WriteHeader(status int) {
	w.Header()["Set-Cookie"] = w.sitesOwn
	w.ResponseWriterWrapper.WriteHeader(status)
}
