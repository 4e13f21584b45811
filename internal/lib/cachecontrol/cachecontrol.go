// Package cachecontrol reads the headers that say whether a shared cache may keep a reply.
package cachecontrol

import (
	"net/http"
	"slices"
	"strings"
)

// A CDN obeys these before Cache-Control: Cloudflare the first two, and others the last two.
const (
	Cloudflare = "Cloudflare-Cdn-Cache-Control"
	AnyCDN     = "Cdn-Cache-Control"
	Surrogate  = "Surrogate-Control"
)

// Headers are all that can let a shared cache keep a reply.
var Headers = []string{"Cache-Control", Cloudflare, AnyCDN, Surrogate}

// ForbidsSharing reports whether the values of one such header have private or no-store.
func ForbidsSharing(values []string) bool {
	for directive := range strings.SplitSeq(strings.ToLower(strings.Join(values, ",")), ",") {
		// Most caches take private="Set-Cookie" for the plain directive.
		name, _, _ := strings.Cut(directive, "=")
		if name = strings.TrimSpace(name); name == "private" || name == "no-store" {
			return true
		}
	}
	return false
}

// IsPrivate reports whether any of a reply's headers forbids sharing it.
func IsPrivate(h http.Header) bool {
	return slices.ContainsFunc(Headers, func(name string) bool { return ForbidsSharing(h[name]) })
}
