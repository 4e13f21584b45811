package remoteconfig

import (
	"net/url"
	"strings"

	"github.com/configshield/configshield/hypercache"
)

// A route is one of the forms in which a config is served.
type route uint8

const (
	notOurs route = iota
	routeJSON
	routeScript
	routeEvents
)

// routeOf returns what a URL asks for. The token may be malformed, and is so
// for a path that only resembles a route: passed on, such a path might be
// cleaned by the next server and answered from behind the shield.
func routeOf(u *url.URL) (_ route, token string) {
	path, single := trimSlashes(pathOf(u))
	rt := notOurs
	if rest, ok := strings.CutPrefix(path, "array/"); ok {
		if token, ok = strings.CutSuffix(rest, "/config"); ok {
			rt = routeJSON
		} else if token, ok = strings.CutSuffix(rest, "/config.js"); ok {
			rt = routeScript
		}
	} else if rest, ok := strings.CutPrefix(path, "remote_config/"); ok {
		if token, ok = strings.CutSuffix(rest, "/events"); ok {
			rt = routeEvents
		} else if head, _, deeper := strings.Cut(rest, "/"); !deeper || !hypercache.ValidKey(head) || !isClean(rest) {
			rt = routeJSON
		}
	} else if path == "remote_config" && strings.HasSuffix(u.Path, "/") {
		rt = routeJSON
	}
	if rt == notOurs || !single {
		return rt, ""
	}
	return rt, unescape(u, token)
}

// TokenOf returns the token of the config that a URL asks for, or "" if it asks for none.
func TokenOf(u *url.URL) string {
	if _, token := routeOf(u); hypercache.ValidKey(token) {
		return token
	}
	return ""
}

// KeyOf returns the key of the declared document that a URL asks for, or "" if it can be no key.
func KeyOf(u *url.URL) string {
	name, _ := lastSegment(u)
	return KeyNamed(name)
}

// lastSegment is false for a path that another server might clean into a different one.
func lastSegment(u *url.URL) (segment string, clean bool) {
	path, single := trimSlashes(pathOf(u))
	if !single || path != "" && !isClean(path) {
		return "", false
	}
	return unescape(u, path[strings.LastIndexByte(path, '/')+1:]), true
}

// pathOf returns a path in which every slash was sent as one, and not as %2F.
func pathOf(u *url.URL) string {
	if u.RawPath == "" {
		return u.Path
	}
	return u.EscapedPath()
}

// unescape decodes a segment of [pathOf].
func unescape(u *url.URL, segment string) string {
	if u.RawPath != "" {
		segment, _ = url.PathUnescape(segment) // a failure gives "", which is no key
	}
	return segment
}

// trimSlashes also reports whether each end had at most one.
func trimSlashes(path string) (trimmed string, single bool) {
	once := strings.TrimSuffix(strings.TrimPrefix(path, "/"), "/")
	trimmed = strings.Trim(once, "/")
	return trimmed, len(trimmed) == len(once)
}

// isClean reports whether no segment is empty, "." or "..".
func isClean(path string) bool {
	for segment := range strings.SplitSeq(path, "/") {
		if segment == "" || segment == "." || segment == ".." {
			return false
		}
	}
	return true
}
