package caddymodule

import (
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/configshield/configshield/internal/public"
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
	perCaller := false
	for _, found := range placeholderName.FindAllStringSubmatch(h.Key, -1) {
		name := found[1]
		perCaller = perCaller || !sameForURL.MatchString(name) && !isCapturedFromPath(ctx, h.server, name)
		if header, ok := strings.CutPrefix(name, "http.request.header."); ok {
			vary = append(vary, http.CanonicalHeaderKey(header))
		} else if strings.HasPrefix(name, "http.request.cookie.") {
			vary = append(vary, "Cookie")
		}
	}
	h.private = h.private || perCaller
	h.key = func(r *http.Request) string {
		return r.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer).ReplaceAll(h.Key, "")
	}
	h.serve = func(w http.ResponseWriter, r *http.Request) int {
		for _, header := range vary { // also of the next handler's reply, which it chose
			w.Header().Add("Vary", header)
		}
		status := handler.ServeKey(w, r, h.key(r))
		if status == 0 && perCaller {
			public.KeepPrivate(w.Header())
		}
		return status
	}
}

// isCapturedFromPath reports whether a placeholder is that of a named path_regexp in the
// routes around the handler that is being provisioned, and of nothing else: every regexp
// in a named matcher has that matcher's name. Matchers are ready before handlers.
func isCapturedFromPath(ctx caddy.Context, server *caddyhttp.Server, placeholder string) bool {
	var routes caddyhttp.RouteList
	if server != nil {
		routes = server.Routes
	}
	for _, outer := range ctx.Modules() {
		if subroute, ok := outer.(*caddyhttp.Subroute); ok {
			routes = slices.Concat(routes, subroute.Routes)
		}
	}
	captures := func(name string) bool { return strings.HasPrefix(placeholder, "http.regexp."+name+".") }
	var byPath, byOther bool
	byAnyOf := func(regexps map[string]*caddyhttp.MatchRegexp) {
		for _, re := range regexps {
			byOther = byOther || captures(re.Name)
		}
	}
	for i := range routes {
		conditions{{Route: &routes[i]}}.each(func(matcher any, _ string) {
			switch m := matcher.(type) {
			case *caddyhttp.MatchPathRE:
				byPath = byPath || captures(m.Name)
			case *caddyhttp.MatchHeaderRE:
				byAnyOf(*m)
			case *caddyhttp.MatchVarsRE:
				byAnyOf(*m)
			case *caddyhttp.MatchExpression:
				byOther = byOther || captures(m.Name)
			}
		})
	}
	return byPath && !byOther
}
