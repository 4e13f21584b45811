// Package secretkey recognises PostHog's secret keys, so that one which is sent
// in place of a project token can be turned away before it becomes a cache key,
// a path or a line in a log.
package secretkey

import "strings"

// ProjectPrefix begins a key that belongs to one project, and so names it.
const ProjectPrefix = "phs_"

// Is reports whether s has the form of a project's secret key, a personal API
// key, or an OAuth access or refresh token.
func Is(s string) bool {
	for _, prefix := range [...]string{ProjectPrefix, "phx_", "pha_", "phr_"} {
		if strings.HasPrefix(s, prefix) {
			return true
		}
	}
	return false
}
