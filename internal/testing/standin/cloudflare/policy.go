package cloudflare

import (
	"cmp"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"
)

// A cacheKey is Cloudflare's default key, less the scheme, since tests have no
// TLS. It has an encoding only if the response varies by it.
type cacheKey struct {
	host, path, query                string
	origin, forwardedHost, forwarded string
	encoding                         string
}

func keyOf(host string, u *url.URL, h http.Header) cacheKey {
	return cacheKey{
		host: strings.ToLower(host), path: u.EscapedPath(), query: u.RawQuery,
		origin: h.Get("Origin"), forwardedHost: h.Get("X-Forwarded-Host"), forwarded: h.Get("Forwarded"),
	}
}

// cachedExtensions are some of those that are eligible without a Cache Rule.
// JSON and HTML are not.
var cachedExtensions = []string{".css", ".gif", ".ico", ".jpg", ".js", ".png", ".svg", ".woff2"}

// defaultTTL applies to a response with no lifetime of its own.
var defaultTTL = map[int]time.Duration{
	200: 120 * time.Minute, 206: 120 * time.Minute, 301: 120 * time.Minute,
	302: 20 * time.Minute, 303: 20 * time.Minute,
	404: 3 * time.Minute, 410: 3 * time.Minute,
}

// A lifetime says how long a copy is fresh, and for how long after that it may
// be served while it is fetched again, or while its origin fails.
type lifetime struct{ fresh, whileRevalidating, ifError time.Duration }

func lifetimeOf(req *http.Request, res *http.Response) (l lifetime, cacheable bool) {
	h := res.Header
	control := directives(h, "Cloudflare-CDN-Cache-Control")
	if len(control) == 0 {
		control = directives(h, "CDN-Cache-Control")
	}
	if len(control) == 0 {
		control = directives(h, "Cache-Control")
	}
	if control.has("no-store", "private") || h.Get("Set-Cookie") != "" || directives(h, "Vary").has("*") ||
		req.Header.Get("Authorization") != "" && !control.has("public", "s-maxage", "must-revalidate") {
		return l, false
	}

	switch {
	case control.has("no-cache"):
		return l, true
	case control.has("s-maxage", "max-age"):
		l.fresh = seconds(cmp.Or(control["s-maxage"], control["max-age"]))
	default:
		if l.fresh = defaultTTL[res.StatusCode]; l.fresh == 0 {
			return l, false
		}
	}
	if !control.has("s-maxage", "must-revalidate", "proxy-revalidate") {
		l.whileRevalidating, l.ifError = seconds(control["stale-while-revalidate"]), seconds(control["stale-if-error"])
	}
	return l, true
}

// A directiveSet maps the lower-case names in a list header to their values.
type directiveSet map[string]string

func directives(h http.Header, name string) directiveSet {
	set := make(directiveSet)
	for _, part := range list(h, name) {
		key, value, _ := strings.Cut(strings.ToLower(part), "=")
		set[key] = value
	}
	return set
}

func (d directiveSet) has(names ...string) bool {
	for _, name := range names {
		if _, ok := d[name]; ok {
			return true
		}
	}
	return false
}

func list(h http.Header, name string) (parts []string) {
	for part := range strings.SplitSeq(strings.Join(h.Values(name), ","), ",") {
		if part = strings.TrimSpace(part); part != "" {
			parts = append(parts, part)
		}
	}
	return parts
}

func seconds(value string) time.Duration {
	n, _ := strconv.Atoi(value) // a malformed lifetime is none
	return time.Duration(n) * time.Second
}
