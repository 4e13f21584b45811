// Package sites holds the names that a source and the config routes share when
// a project restricts recording by site and only the source knows the list.
// It does not know how the source finds out, or how a caller's site is told.
//
// For such a project the source's remote_config document is the config of an
// allowed caller plus [DeniedMember]. Whether a host is allowed is the document
// [Document] under [Key]: the body [Allowed], or not found.
package sites

import (
	"strings"

	"github.com/configshield/configshield/hypercache"
)

const (
	// Document is the name of the kind that says whether a site may record.
	Document = "site"
	// Allowed is the body of the document of a site that may record.
	Allowed = "true"
	// DeniedMember holds the whole config that any other caller gets.
	DeniedMember = "configshieldDenied"

	// MaxKey is the longest key, so that one fits in a file name.
	MaxKey = 255
	// Separator stands between token and host. Neither can hold it.
	Separator = "~"
)

// Key returns the key of a host's verdict. It is only of use if [ValidKey]
// accepts it.
func Key(token, host string) string { return token + Separator + host }

// Split undoes [Key]. ok is false unless the token is well formed and the host
// is a lower-case ASCII name or an IPv4 address, with no port.
func Split(key string) (token, host string, ok bool) {
	token, host, _ = strings.Cut(key, Separator)
	if len(key) > MaxKey || !hypercache.ValidKey(token) || !validHost(host) {
		return "", "", false
	}
	return token, host, true
}

// ValidKey reports whether [Split] accepts key.
func ValidKey(key string) bool {
	_, _, ok := Split(key)
	return ok
}

func validHost(host string) bool {
	previous := byte('.')
	for i := range len(host) {
		c := host[i]
		inLabel := c >= 'a' && c <= 'z' || c >= '0' && c <= '9' || c == '-' || c == '_'
		if !inLabel && (c != '.' || previous == '.') {
			return false
		}
		previous = c
	}
	return previous != '.'
}
