package sdk

import (
	"net/http"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/configshield/configshield/internal/lib/bearer"
	"github.com/configshield/configshield/internal/secretkey"
)

// sdkPaths are those of PostHog's routes that SDKs call, and all below them.
var sdkPaths = regexp.MustCompile(`^/(` + strings.Join([]string{
	`e`, `s`, `batch`, `capture`, `track`, `engage`, `report`, `i/v\d+`,
	`flags`, `decide`, `api/feature_flag/local_evaluation`,
	`static`, `array`, `remote_config`, `site_app`,
	`api/(` + strings.Join(Lists, "|") + `)`, `api/conversations/v\d+/widget`,
	`api/projects/[^/]+/feature_flags/[^/]+/remote_config`,
}, "|") + `)(/|$)`)

// UsesPath reports whether PostHog's SDKs send requests to a path.
func UsesPath(p string) bool { return sdkPaths.MatchString(strings.ToLower(path.Clean("/" + p))) }

var (
	neededHeaders = []string{
		"Accept", "Accept-Encoding", "Accept-Language", "Content-Encoding", "Content-Length", "Content-Type",
		"Cache-Control", "Pragma", "If-Modified-Since", "If-None-Match", "If-Range", "Range",
		"Origin", "Referer", "User-Agent", "X-Conversations-Token",
		// A proxy decides for itself whether to believe these.
		"X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto",
	}
	neededPrefixes = []string{"Access-Control-Request-", "Sec-Fetch-", "Sec-Ch-Ua", "Posthog-", "X-Posthog-"}
)

// NeededHeaders returns those of an SDK's request that PostHog reads. It goes by a list
// of what is needed, since a credential of the site's own can have any name.
func NeededHeaders(all http.Header) http.Header {
	needed := make(http.Header, len(all))
	for name, values := range all {
		hasPrefix := func(prefix string) bool { return strings.HasPrefix(name, prefix) }
		if slices.Contains(neededHeaders, name) || slices.ContainsFunc(neededPrefixes, hasPrefix) {
			needed[name] = values
		}
	}
	if HasPostHogKey(all) {
		needed.Set("Authorization", all.Get("Authorization"))
	}
	return needed
}

// HasPostHogKey reports whether a request's Authorization is meant for PostHog: a project
// token or a secret key, and not the site's own password or token.
func HasPostHogKey(h http.Header) bool {
	key := bearer.Token(h)
	return strings.HasPrefix(key, "phc_") || secretkey.Is(key)
}
