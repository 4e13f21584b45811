package guards

import (
	"context"
	"crypto/tls"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"
)

const (
	// anyKey and anyHost stand for those that no rule names.
	anyKey  = "example"
	anyHost = "any.invalid"
	// maxPrefixes bounds those that may have been stripped from a path at one point. Each rule
	// that may strip one doubles them, and the longest chains are dropped.
	maxPrefixes = 64
)

// A sample is a made-up request, from a caller of whom nothing is known.
type sample struct {
	host, method, path string
	// sent is the value of each header, cookie and query that a rewrite or a key reads.
	sent string
	// filesExist is what each file matcher finds.
	filesExist bool
}

func (s *server) newRequest(of sample) *http.Request {
	r := &http.Request{
		Method: of.method, Host: of.host, URL: &url.URL{Path: of.path}, RequestURI: of.path, ProtoMajor: 1, ProtoMinor: 1,
		Header: http.Header{"X-Forwarded-Proto": {"https"}},
	}
	if len(s.config.TLSConnPolicies) > 0 {
		r.TLS = &tls.ConnectionState{HandshakeComplete: true}
	}
	return caddyhttp.PrepareRequest(r.WithContext(context.Background()), caddy.NewReplacer(), nil, nil)
}

// sampleHosts returns one for each host or wildcard that the server names, and one for the rest.
func (s *server) sampleHosts() []string {
	var hosts []string
	for _, host := range s.hosts {
		if host != "" {
			hosts = append(hosts, strings.ToLower(strings.ReplaceAll(expandGlobals(host), "*", anyKey)))
		}
	}
	slices.Sort(hosts)
	return append([]string{anyHost}, slices.Compact(hosts)...)
}

// The vocabulary of a site is what its rules say about paths.
type vocabulary struct {
	// paths are examples of the rules' patterns.
	paths []string
	// folders are the places at which a handler's paths may be mounted.
	folders []string
	keys    []namedKey
}

// A namedKey is a part of a pattern that may be a document's key, as "internal" is in
// /themes/internal*.
type namedKey struct {
	key string
	// place is what comes before it in a path, where a * stands for any text. It is "*" for a
	// pattern that matches anywhere, such as *internal*.
	place string
	// incidental is set if the pattern is most likely about an app's pages, as */admin/* is, and
	// only happens to match a key. Such a rule can make replies private, but refuses no config.
	incidental bool
}

func vocabularyOf(routes []*route) vocabulary {
	v := vocabulary{paths: []string{"/"}, folders: []string{""}}
	v.read(routes, []string{""}, nil)
	for _, list := range []*[]string{&v.paths, &v.folders} {
		slices.Sort(*list)
		*list = slices.Compact(*list)
	}
	return v
}

// read takes the prefixes that may have been stripped from the path by then, and the keys
// that the enclosing routes name.
func (v *vocabulary) read(routes []*route, stripped []string, outer []namedKey) (strippedAfter []string) {
	for _, r := range routes {
		known := len(v.keys)
		v.add(patternsOf(r.when), stripped, outer)
		named := slices.Concat(outer, v.keys[known:])
		for _, s := range r.steps {
			v.add(s.patterns, stripped, nil)
			if inner := v.read(s.routes, stripped, named); len(ourHandlers(s.routes)) == 0 && !alwaysAnswers(s.routes) {
				stripped = inner // a block that only rewrites
			}
			if h, ok := s.handler.(*rewrite.Rewrite); ok && h.StripPathPrefix != "" {
				stripped = slices.Concat(stripped, joinEach(stripped, []string{"/" + strings.Trim(expandGlobals(h.StripPathPrefix), "/")}))
				slices.SortStableFunc(stripped, func(a, b string) int { return strings.Count(a, "/") - strings.Count(b, "/") })
				stripped = stripped[:min(len(stripped), maxPrefixes)]
				v.folders = append(v.folders, stripped...)
			}
		}
	}
	return stripped
}

// globClass matches [a-z] and ?, which stand for one character.
var globClass = regexp.MustCompile(`\[(\w)[^\]]*\]|\?`)

func (v *vocabulary) add(patterns, stripped []string, outer []namedKey) {
	for _, pattern := range patterns {
		pattern = globClass.ReplaceAllStringFunc(expandGlobals(pattern), func(class string) string {
			if class == "?" {
				return "x"
			}
			return class[1:2]
		})
		if strings.HasPrefix(strings.TrimLeft(pattern, "/"), "*") {
			v.addFloating(pattern, outer)
		}
		if strings.HasPrefix(pattern, "/") {
			for _, prefix := range stripped {
				v.addAnchored(prefix, pattern)
			}
		}
	}
}

var (
	// scannersWord is what filters for scanners look for, and no tenant is named after.
	scannersWord = regexp.MustCompile(`(?i)^\.|wp-|wordpress|php|cgi|xmlrpc|^git-|\.(aspx?|jsp|env|bak|sql|ini|ya?ml|xml|txt|log|html?|ico)$`)
	appsPage     = regexp.MustCompile(`(?i)^(admin\w*|api|metrics|settings|log(in|out)|debug|health\w*|status|dashboard|actuator|console)$`)
)

// addFloating takes a pattern that begins with a wildcard.
func (v *vocabulary) addFloating(pattern string, outer []namedKey) {
	_, rest, _ := strings.Cut(strings.TrimLeft(pattern, "/*"), "/")
	namesFolder := rest != "" && !strings.Contains(pattern, "phc_")
	for segment := range strings.SplitSeq(strings.ReplaceAll(pattern, "*", ""), "/") {
		if segment == "" || scannersWord.MatchString(segment) {
			continue
		}
		segment = strings.TrimSuffix(segment, ".json")
		v.keys = append(v.keys, namedKey{segment, "*", namesFolder || appsPage.MatchString(segment)})
		for _, start := range outer {
			v.keys = append(v.keys, namedKey{key: start.key + segment, place: start.place})
			v.folders = append(v.folders, "/"+start.key+"/"+segment)
		}
	}
}

func (v *vocabulary) addAnchored(prefix, pattern string) {
	before := prefix
	floats := strings.HasPrefix(strings.TrimLeft(pattern, "/"), "*")
	for segment := range strings.SplitSeq(pattern[1:], "/") {
		if !floats && strings.Trim(segment, "*") != "" {
			for _, filler := range []string{"", anyKey} {
				v.keys = append(v.keys, namedKey{key: strings.TrimSuffix(strings.ReplaceAll(segment, "*", filler), ".json"), place: before + "/"})
			}
		}
		before += "/" + segment
		folder := strings.TrimRight(before, "*/")
		v.folders = append(v.folders, strings.ReplaceAll(folder, "*", anyKey))
	}
	example := strings.ReplaceAll(before, "*", anyKey)
	if !floats {
		v.paths = append(v.paths, example, strings.TrimSuffix(example, "/")+"/")
	}
}

// fits reports whether the key's pattern is about one of paths, which have anyKey in its place.
func (k namedKey) fits(paths []string) bool {
	start, _, hasWildcard := strings.Cut(k.place, "*")
	return slices.ContainsFunc(paths, func(path string) bool {
		before := path[:max(0, strings.LastIndex(path, anyKey))]
		if hasWildcard {
			before = before[:min(len(before), len(start))]
		}
		return strings.EqualFold(before, start)
	})
}

// keysAt returns anyKey, and once each the keys that fit paths.
func (v *vocabulary) keysAt(paths []string) []namedKey {
	keys := []namedKey{{key: anyKey}}
	for _, k := range v.keys {
		if plain := (namedKey{key: k.key, incidental: k.incidental}); k.fits(paths) && !slices.Contains(keys, plain) {
			keys = append(keys, plain)
		}
	}
	return keys
}

// spellings returns the paths under a folder that may ask a handler for a key. A rewrite can
// make a request for it out of the plainest ones.
func spellings(handler *step, folder, key string) (paths []string) {
	for _, path := range append(handler.ours.Paths(key), "/"+key, "/"+key+"/") {
		paths = append(paths, folder+path)
	}
	return paths
}
