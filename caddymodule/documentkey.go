package caddymodule

import (
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/configshield/configshield/remoteconfig"
)

var (
	placeholderName = regexp.MustCompile(`\{([^{}]+)\}`)
	// sameForURL names the placeholders that have one value for all requests for a URL.
	sameForURL = regexp.MustCompile(`^(http\.request\.(host|hostport|port|uri|orig_uri|scheme)|env|file|system)(\.|$)`)
)

// takeKeyFromPlaceholder keeps replies out of shared caches if two callers can get
// different documents at one URL.
func (h *ShieldDocument) takeKeyFromPlaceholder(ctx caddy.Context, handler *remoteconfig.DocumentHandler) {
	var vary []string
	for _, found := range placeholderName.FindAllStringSubmatch(h.Key, -1) {
		name := found[1]
		h.private = h.private || !sameForURL.MatchString(name) && !isCapturedFromPath(ctx, h.server, name)
		if header, ok := strings.CutPrefix(name, "http.request.header."); ok {
			vary = append(vary, http.CanonicalHeaderKey(header))
		} else if strings.HasPrefix(name, "http.request.cookie.") {
			vary = append(vary, "Cookie")
		}
	}
	h.key = func(r *http.Request) string {
		return r.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer).ReplaceAll(h.Key, "")
	}
	h.serve = func(w http.ResponseWriter, r *http.Request) int {
		for _, header := range vary { // also of the next handler's reply, which it chose
			w.Header().Add("Vary", header)
		}
		return handler.ServeKey(w, r, h.key(r))
	}
}

// isCapturedFromPath reports whether a placeholder is that of a named path_regexp in the
// routes around the handler that is being provisioned. Matchers are ready before handlers.
func isCapturedFromPath(ctx caddy.Context, server *caddyhttp.Server, placeholder string) (found bool) {
	var routes caddyhttp.RouteList
	if server != nil {
		routes = server.Routes
	}
	for _, outer := range ctx.Modules() {
		if subroute, ok := outer.(*caddyhttp.Subroute); ok {
			routes = slices.Concat(routes, subroute.Routes)
		}
	}
	for i := range routes {
		conditions{{Route: &routes[i]}}.each(func(matcher any, _ string) {
			re, ok := matcher.(*caddyhttp.MatchPathRE)
			found = found || ok && strings.HasPrefix(placeholder, "http.regexp."+re.Name+".")
		})
	}
	return found
}
