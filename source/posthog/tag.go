package posthog

import (
	"strings"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/secretkey"
)

// TokenOfTag returns the project token that one of PostHog's cache tags names,
// as in "token:phc_abc". Its other tags, such as "posthog-js-1", name releases
// of the SDK and no document.
func TokenOfTag(tag string) (string, bool) {
	token, found := strings.CutPrefix(tag, "token:")
	if !found || !isToken(token) {
		return "", false
	}
	return token, true
}

func isToken(s string) bool { return hypercache.ValidKey(s) && !secretkey.Is(s) }
