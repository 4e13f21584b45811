package guards

import (
	"fmt"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"

	"github.com/configshield/configshield/internal/lib/cachecontrol"
)

// A headerEffect is what a header or request_header rule does to our replies.
type headerEffect struct {
	editsReply bool
	// setsCookie is set for a cookie that is not the same for everybody.
	setsCookie bool
	// movesRequest is set if it changes the request's Host or Origin. A CDN files the reply
	// under the ones that it saw.
	movesRequest bool
	// caching has what it does to the cache headers, in some fixed form.
	caching string

	// deferred rules run after our handler has set its headers, and have the last word.
	deferred bool
	// sharesPrivate is set if it lets shared caches keep a private reply or an error. These
	// are then its cache headers, as lines of a header block.
	sharesPrivate bool
	lines         []string
	// forbidsSharing is set if it tells shared caches to keep nothing.
	forbidsSharing bool
}

var (
	// The CDN keeps a copy for each Origin, so a CORS rule that echoes one leaks nothing.
	callerInReply = regexp.MustCompile(`(?i)^http\.(request\.(header\.|cookie\.|remote|tls\.client\.)|vars\.client_ip|auth\.|team\.)`)
	corsHeader    = regexp.MustCompile(`(?i)^(http\.request\.header\.)?(origin|access-control-request-.*)$`)
)

// readHeaderRule returns a step that reads the placeholders in the reply's headers, and in the
// request's Host and Origin.
func readHeaderRule(h *headers.Handler) *step {
	st := &step{role: editsHeaders, directive: "header"}
	if h.Response != nil && h.Response.HeaderOps != nil {
		st.header, st.reads = effectOnReply(h), placeholdersIn(h.Response)
	}
	if ops := h.Request; ops != nil {
		for _, name := range []string{"Host", "Origin"} {
			if values := valuesFor(ops, name); values != nil || ops.Replace[name] != nil {
				st.directive, st.header.movesRequest = "request_header", true
				st.reads = slices.Concat(st.reads, placeholdersIn(values), placeholdersIn(ops.Replace[name]))
			}
		}
	}
	return st
}

func effectOnReply(h *headers.Handler) (e headerEffect) {
	e.editsReply, e.deferred = true, h.Response.Deferred || h.Response.Require != nil
	e.setsCookie = placeholdersIn(valuesFor(h.Response.HeaderOps, "Set-Cookie")) != nil

	// The rule is tried on the replies that our handlers give.
	const open = "public, max-age=300"
	if after := cacheHeaders(tryOn(h.Response, http.StatusOK, open)); len(after) != 1 || after.Get("Cache-Control") != open {
		e.caching, e.forbidsSharing = fmt.Sprint(after), cachecontrol.ForbidsSharing(after["Cache-Control"])
	}
	for _, status := range []int{http.StatusOK, http.StatusNotModified, http.StatusUnauthorized, http.StatusNotFound, http.StatusServiceUnavailable} {
		for _, own := range []string{"private, max-age=300", "no-store"} {
			if after := cacheHeaders(tryOn(h.Response, status, own)); e.deferred && !e.sharesPrivate && mayBeShared(after) {
				e.sharesPrivate, e.lines = true, changedLines(after, own)
			}
		}
	}
	return e
}

func valuesFor(ops *headers.HeaderOps, name string) []string {
	return append(valuesOf(ops.Set, name), valuesOf(ops.Add, name)...)
}

// makesReplyPersonal reports whether a header rule gives callers of one URL different headers.
func (r rule) makesReplyPersonal(v visit) bool {
	sources := func(names []string) (all []string) {
		for _, name := range names {
			all = append(all, sourcesOf(name, v.passed)...)
		}
		return all
	}
	isOnlyCORS := func(t *test) bool {
		from := sources(t.reads)
		return t.onlyCORS || t.subject == aboutURL && len(from) > 0 && every(from, corsHeader.MatchString)
	}
	echoesCaller := slices.ContainsFunc(sources(r.reads), func(name string) bool { return callerInReply.MatchString(name) && !corsHeader.MatchString(name) })
	return r.header.editsReply && (r.header.setsCookie || echoesCaller || !every(r.asked(), isOnlyCORS))
}

func valuesOf(h http.Header, name string) (values []string) {
	for written, given := range h {
		if strings.EqualFold(written, name) {
			values = append(values, given...)
		}
	}
	return values
}

// tryOn returns the headers of a JSON or JavaScript reply after a rule has seen it. A rule
// that depends on other headers than these is taken to apply.
func tryOn(rule *headers.RespHeaderOps, status int, cacheControl string) (h http.Header) {
	for _, contentType := range []string{"application/json", "application/javascript; charset=utf-8"} {
		h = http.Header{"Cache-Control": {cacheControl}, "Content-Type": {contentType}}
		isKnown := func(name string) bool { return h.Get(name) != "" }
		if rule.Require == nil || !every(slices.Collect(maps.Keys(rule.Require.Headers)), isKnown) || rule.Require.Match(status, h) {
			rule.ApplyTo(h, caddy.NewReplacer())
			break
		}
	}
	return h
}

func cacheHeaders(all http.Header) http.Header {
	kept := http.Header{}
	for _, name := range cachecontrol.Headers {
		if values := all[name]; values != nil {
			kept[name] = values
		}
	}
	return kept
}

func mayBeShared(cacheHeaders http.Header) bool {
	for _, values := range cacheHeaders {
		// With no-cache, a shared cache asks again for each caller.
		if !cachecontrol.ForbidsSharing(values) && !strings.Contains(strings.Join(values, ","), "no-cache") {
			return true
		}
	}
	return cacheHeaders["Cache-Control"] == nil
}

func changedLines(after http.Header, own string) (lines []string) {
	for _, name := range cachecontrol.Headers {
		if value := after.Get(name); value != "" && value != own {
			lines = append(lines, fmt.Sprintf("%s %q", name, value))
		}
	}
	return lines
}
