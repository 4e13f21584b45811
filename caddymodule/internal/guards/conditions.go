package guards

import (
	"encoding/json"
	"maps"
	"net/http"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/fileserver"
)

// A condition is a route's matchers, as a tree. With no parts and no test, it always holds.
type condition struct {
	operator operator
	parts    []*condition
	test     *test
	// written is its lines in a named matcher, if that is not plain from its parts.
	written []string
	// expression is its text, without secrets, if it is one or a part of one.
	expression string
}

type operator int

const (
	allOf operator = iota
	anyOf
	noneOf
)

// A subject is what a matcher asks about.
type subject int

const (
	// aboutCaller is also for whatever is not known.
	aboutCaller subject = iota
	// aboutURL can be answered for a sample, unless it reads a personal placeholder.
	aboutURL
	aboutHost
	// aboutFixedFile is for a switch such as /maintenance.
	aboutFixedFile
	// aboutPathsFile looks for a file at the request's path. There is none at our handlers'.
	aboutPathsFile
)

// A test is one matcher.
type test struct {
	subject subject
	matcher any
	// id is the same for tests that ask the same.
	id string
	// reads has the names of placeholders, and patterns the paths that it names.
	reads, patterns []string
	// ranges is set for client_ip and remote_ip.
	ranges []netip.Prefix
	// onlyCORS is set if it asks for no more than the Origin.
	onlyCORS bool
}

func (s *server) readMatcherSets(sets []caddyhttp.MatcherSet, raw []caddy.ModuleMap) *condition {
	either := &condition{operator: anyOf}
	for _, set := range s.matchersOf(sets, raw) {
		all := &condition{}
		for _, matcher := range set {
			all.parts = append(all.parts, s.readMatcher(matcher))
		}
		either.parts = append(either.parts, all)
	}
	if len(either.parts) == 0 {
		return &condition{}
	}
	return either
}

func (s *server) readMatcher(matcher any) *condition {
	switch m := matcher.(type) {
	case *caddyhttp.MatchNot:
		return &condition{operator: noneOf, parts: s.readMatcherSets(m.MatcherSets, m.MatcherSetsRaw).parts}
	case *caddyhttp.MatchExpression:
		return s.readExpression(m)
	}
	t := s.readTest(matcher)
	s.noteRead(t.reads)
	return &condition{test: t, written: matcherLines(matcher)}
}

func (s *server) readTest(matcher any) *test {
	settings, _ := json.Marshal(matcher) // they came from JSON
	t := &test{matcher: matcher, id: caddy.GetModuleName(matcher) + string(settings)}
	switch m := matcher.(type) {
	case *caddyhttp.MatchHost:
		t.subject, t.reads = aboutHost, placeholdersIn(m)
		s.hosts = append(s.hosts, *m...)
	case *caddyhttp.MatchPath:
		t.subject, t.reads, t.patterns = aboutURL, placeholdersIn(m), *m
	case *caddyhttp.MatchPathRE:
		t.subject, t.patterns = aboutURL, regexpPatterns(m.Pattern)
		s.noteCapture(m.Name, true)
	case *caddyhttp.MatchURLPattern:
		s.readURLPattern(t, m.Pattern)
	case *caddyhttp.MatchMethod, *caddyhttp.MatchProtocol:
		t.subject = aboutURL
	case *fileserver.MatchFile:
		s.readFiles(t, placeholdersIn(m.TryFiles), len(m.TryFiles) > 0)

	case *caddyhttp.MatchHeader:
		t.readHeaders(slices.Collect(maps.Keys(*m)))
		s.hosts = append(s.hosts, valuesOf(http.Header(*m), "Host")...)
	case *caddyhttp.MatchHeaderRE:
		t.readHeaders(slices.Collect(maps.Keys(*m)))
		for name, re := range *m {
			isHost := strings.EqualFold(name, "Host")
			if s.noteCapture(re.Name, isHost); isHost {
				s.hosts = append(s.hosts, regexpPatterns(re.Pattern)...)
			}
		}
	case *caddyhttp.VarsMatcher:
		t.subject = aboutURL
		for name, values := range *m {
			t.reads = slices.Concat(t.reads, variablesRead(name), placeholdersIn(values))
			t.patterns = append(t.patterns, s.readCompared(variablesRead(name), values, nil)...)
		}
	case *caddyhttp.MatchVarsRE:
		t.subject = aboutURL
		for name, re := range *m {
			t.reads = append(t.reads, variablesRead(name)...)
			t.patterns = append(t.patterns, s.readCompared(variablesRead(name), nil, []string{re.Pattern})...)
			s.noteCapture(re.Name, false)
		}
	case *caddyhttp.MatchClientIP:
		t.ranges = parseRanges(m.Ranges)
	case *caddyhttp.MatchRemoteIP:
		t.ranges = parseRanges(m.Ranges)
	}
	return t
}

// readFiles takes the placeholders in the names of the files that a test looks for.
func (s *server) readFiles(t *test, reads []string, namesFiles bool) {
	t.subject, t.reads = aboutPathsFile, reads
	if namesFiles && !slices.ContainsFunc(reads, inPath.MatchString) {
		t.subject, s.usesFiles = aboutFixedFile, true
	}
}

func (t *test) readHeaders(names []string) {
	if every(names, func(name string) bool { return transportHeader.MatchString(name) || strings.EqualFold(name, "Host") }) {
		t.subject = aboutURL
	}
	t.onlyCORS = every(names, corsHeader.MatchString)
}

func every[T any](list []T, holds func(T) bool) bool {
	return !slices.ContainsFunc(list, func(item T) bool { return !holds(item) })
}

// variablesRead takes a key of the vars matcher: a variable's name, or a placeholder.
func variablesRead(key string) []string {
	if names := placeholdersIn(key); names != nil {
		return names
	}
	return []string{variablePrefix + key}
}

var (
	urlPatternParts    = regexp.MustCompile(`^(?:[^/]*://([^/:]*)[^/]*)?(/[^?#]*)$`)
	urlPatternWildcard = regexp.MustCompile(`:\w+(\([^)]*\))?[*+]?|\([^)]*\)`)
)

// readURLPattern leaves a pattern with a query to be about the caller, as query is.
func (s *server) readURLPattern(t *test, pattern string) {
	if parts := urlPatternParts.FindStringSubmatch(pattern); parts != nil {
		t.subject, t.patterns = aboutURL, []string{urlPatternWildcard.ReplaceAllString(parts[2], "*")}
		s.hosts = append(s.hosts, parts[1])
	}
}

var hostLike = regexp.MustCompile(`^[\w*-]+\.[\w*.-]*$`)

// readCompared takes the texts and regexps that a rule compares some placeholders with. They
// may be about the host, or about a part of the path, for which it returns patterns. What is
// compared with a header or the query may be a secret, which no sample must hold.
func (s *server) readCompared(placeholders, texts, regexps []string) (patterns []string) {
	if slices.ContainsFunc(placeholders, isSentByCaller) {
		return nil
	}
	for _, text := range texts {
		if hostLike.MatchString(text) {
			s.hosts = append(s.hosts, text)
		}
		if strings.HasPrefix(text, "/") {
			patterns = append(patterns, text)
		}
		patterns = append(patterns, "*"+text)
	}
	for _, expression := range regexps {
		patterns = append(patterns, regexpPatterns(expression)...)
	}
	return patterns
}

// parseRanges returns nil unless it can read them all.
func parseRanges(written []string) (ranges []netip.Prefix) {
	for _, text := range written {
		prefix, err := caddyhttp.CIDRExpressionToPrefix(expandGlobals(text))
		if err != nil {
			return nil
		}
		ranges = append(ranges, prefix)
	}
	return ranges
}

// implies reports whether other holds for every caller for whom t does.
func (t *test) implies(other *test) bool {
	if t.id == other.id {
		return true
	}
	isCovered := func(inner netip.Prefix) bool {
		return slices.ContainsFunc(other.ranges, func(outer netip.Prefix) bool { return outer.Bits() <= inner.Bits() && outer.Contains(inner.Addr()) })
	}
	return t.ranges != nil && caddy.GetModuleName(t.matcher) == caddy.GetModuleName(other.matcher) && every(t.ranges, isCovered)
}

// tests returns all that are in c.
func (c *condition) tests() (all []*test) {
	if c.test != nil {
		return []*test{c.test}
	}
	for _, part := range c.parts {
		all = append(all, part.tests()...)
	}
	return all
}
