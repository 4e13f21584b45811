package caddymodule

import (
	"net/http"
	"regexp"
	"strings"

	"github.com/caddyserver/caddy/v2"

	"github.com/configshield/configshield/internal/public"
	"github.com/configshield/configshield/remoteconfig"
)

var (
	headerOrCookie = regexp.MustCompile(`\{http\.request\.(header|cookie)\.([^{}]+)\}`)
	// endsInRequestValue matches a key that ends with something other than a part of the path.
	endsInRequestValue = regexp.MustCompile(`\{http\.request\.(header\.|cookie\.|host|uri\.query)[^{}]*\}$`)
)

func (h *ShieldDocument) keyOf(r *http.Request) string {
	return r.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer).ReplaceAll(h.Key, "")
}

// takeKeyFromPlaceholder serves the document that the key setting names.
func (h *ShieldDocument) takeKeyFromPlaceholder(handler *remoteconfig.DocumentHandler) {
	var vary []string
	for _, found := range headerOrCookie.FindAllStringSubmatch(h.Key, -1) {
		if found[1] == "cookie" {
			vary = append(vary, "Cookie")
		} else {
			vary = append(vary, http.CanonicalHeaderKey(found[2]))
		}
	}
	h.key = h.keyOf
	takesSuffix := !endsInRequestValue.MatchString(h.Key)
	h.serve = func(w http.ResponseWriter, r *http.Request) int {
		for _, header := range vary { // also of the next handler's reply, which it chose
			w.Header().Add("Vary", header)
		}
		name := h.keyOf(r)
		if !takesSuffix && strings.HasSuffix(name, ".json") {
			name = "" // a guard on ?tenant=acme would not cover ?tenant=acme.json
		}
		status := handler.ServeKey(w, r, name)
		if status == 0 && h.verdict.KeyIsPersonal {
			public.KeepPrivate(w.Header())
		}
		return status
	}
}
