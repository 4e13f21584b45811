// Package routes is the table of a config's public paths, for those who name or
// recognise them from outside: purges and access logs. It serves nothing.
package routes

import (
	"net/url"
	"strings"
)

// Cacheable returns the paths at which a cache may keep a team's config.
func Cacheable(token string) []string {
	token = url.PathEscape(token)
	return []string{"/remote_config/" + token, "/array/" + token + "/config", "/array/" + token + "/config.js"}
}

// Token returns the segment of an escaped path that holds a team's token, which
// may be malformed, or "". It matches the end of the path, since routes can be
// mounted anywhere, and any file under /array/, since PostHog also purges those
// that it serves itself.
func Token(path string) string {
	segments := strings.Split(strings.Trim(path, "/"), "/")
	for i, segment := range segments {
		switch rest := segments[i+1:]; {
		case segment == "array" && len(rest) == 2,
			segment == "remote_config" && (len(rest) == 1 || len(rest) == 2 && rest[1] == "events"):
			return rest[0]
		}
	}
	return ""
}
