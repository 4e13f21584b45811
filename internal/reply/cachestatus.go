package reply

import (
	"net/http"
	"strings"

	"github.com/configshield/configshield/hypercache"
)

const (
	cacheName   = "configshield"
	staleMarker = "; stale"
	levels      = hypercache.FromSource + 1
)

var freshStatus, staleStatus = cacheStatuses(""), cacheStatuses(staleMarker)

func cacheStatuses(suffix string) (values [levels][]string) {
	for level := range levels {
		outcome := "hit"
		if level == hypercache.FromSource {
			outcome = "fwd=miss"
		}
		values[level] = Value(cacheName + "; " + outcome + "; detail=" + level.String() + suffix)
	}
	return values
}

// SetCacheStatus says where an answer came from, as RFC 9211 has it:
// "configshield; hit; detail=memory", or "configshield; fwd=miss; detail=source".
// A stale answer also has the parameter "stale".
func SetCacheStatus(h http.Header, info hypercache.Info) {
	if info.Stale {
		h["Cache-Status"] = staleStatus[info.From]
	} else {
		h["Cache-Status"] = freshStatus[info.From]
	}
}

// ParseCacheStatus reads back what [SetCacheStatus] set. It does not allocate.
func ParseCacheStatus(h http.Header) (from hypercache.Level, stale, ok bool) {
	for _, value := range h["Cache-Status"] {
		value, stale = strings.CutSuffix(value, staleMarker)
		for level := range levels {
			if value == freshStatus[level][0] {
				return level, stale, true
			}
		}
	}
	return 0, false, false
}
