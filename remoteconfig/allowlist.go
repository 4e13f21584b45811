package remoteconfig

import (
	"slices"
	"strings"

	"golang.org/x/net/idna"
)

// maxHost is the longest name that DNS allows.
const maxHost = 253

// asBrowsersSend spells a name as it arrives in a header, and lets "*" through.
var asBrowsersSend = idna.New(idna.MapForLookup(), idna.StrictDomainName(false), idna.CheckHyphens(false))

// An allowlist matches hosts against a project's recording domains, by
// PostHog's rules.
type allowlist struct {
	exact    []string // sorted, and without a leading "www."
	patterns []string // each holds a "*"
	size     int
}

func newAllowlist(entries []string) *allowlist {
	l := new(allowlist)
	for _, entry := range entries {
		host := hostOf(strings.TrimSpace(entry))
		if ascii, err := asBrowsersSend.ToASCII(host); err == nil {
			host = ascii
		}
		host = strings.Clone(host)
		switch {
		case host == "":
			continue
		case strings.Contains(host, "*"):
			l.patterns = append(l.patterns, host)
		default:
			l.exact = append(l.exact, withoutWWW(host))
		}
		l.size += (len(host) + 15) &^ 15
	}
	slices.Sort(l.exact)
	const stringHeader = 16
	l.size += stringHeader * (cap(l.exact) + cap(l.patterns))
	return l
}

func (l *allowlist) allows(host string) bool {
	bare := withoutWWW(host)
	if _, found := slices.BinarySearch(l.exact, bare); found {
		return true
	}
	for _, pattern := range l.patterns {
		if matches(pattern, host) || len(bare) < len(host) && matches(pattern, bare) {
			return true
		}
	}
	return false
}

func withoutWWW(host string) string { return strings.TrimPrefix(host, "www.") }

// matches reports whether all of host fits a pattern with at least one "*",
// which spans any characters. It never backtracks.
func matches(pattern, host string) bool {
	part, pattern, _ := strings.Cut(pattern, "*")
	host, ok := strings.CutPrefix(host, part)
	for ok {
		var more bool
		if part, pattern, more = strings.Cut(pattern, "*"); !more {
			return strings.HasSuffix(host, part)
		}
		_, host, ok = strings.Cut(host, part)
	}
	return false
}

// hostOf returns the lower-case host of a URL, or "" if it has none. Unlike
// net/url it does not allocate, and does not mind what follows the host.
func hostOf(url string) string {
	scheme, host, found := strings.Cut(url, "://")
	if !found || !validScheme(scheme) {
		return ""
	}
	if end := strings.IndexAny(host, `/?#\`); end >= 0 {
		host = host[:end]
	}
	host = host[strings.LastIndexByte(host, '@')+1:]
	if strings.HasPrefix(host, "[") {
		host = host[:strings.IndexByte(host, ']')+1]
	} else {
		host, _, _ = strings.Cut(host, ":")
	}
	if len(host) > maxHost {
		return ""
	}
	return strings.ToLower(host)
}

func validScheme(scheme string) bool {
	for i := range len(scheme) {
		c := scheme[i]
		letter := c >= 'a' && c <= 'z' || c >= 'A' && c <= 'Z'
		if !letter && (i == 0 || (c < '0' || c > '9') && c != '+' && c != '-' && c != '.') {
			return false
		}
	}
	return scheme != ""
}
