// Package etag compares entity tags, always weakly: a CDN that changes the
// compression turns a strong tag into a weak one, and clients send back either.
package etag

import "strings"

// Match reports whether an If-None-Match or If-Match value is * or lists tag.
// A tag that has lost its quotes on the way still counts. It does not allocate.
func Match(header, tag string) bool {
	if header == tag {
		return tag != ""
	}
	want := opaque(tag)
	for candidate := range strings.SplitSeq(header, ",") {
		candidate = strings.TrimSpace(candidate)
		if candidate == "*" || want != "" && opaque(candidate) == want {
			return true
		}
	}
	return false
}

func opaque(tag string) string { return strings.Trim(strings.TrimPrefix(tag, "W/"), `"`) }
