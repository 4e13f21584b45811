package guards

import (
	"encoding/json"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
)

const (
	variablePrefix = "http.vars."
	capturePrefix  = "http.regexp."

	// transportHeaders say how a request travels and what form it takes, and not who sent it. Our handlers'
	// requests are never WebSockets, gRPC calls or preflights.
	transportHeaders = `(?i:accept|accept-encoding|connection|upgrade|:protocol|sec-websocket-.*|content-type|x-forwarded-proto|access-control-request-.*)`
)

var (
	placeholder = regexp.MustCompile(`\{([A-Za-z_][^{}\s"\\,]*)\}`)
	// inURL matches the placeholders that have one value for all callers of a URL.
	inURL = regexp.MustCompile(`^(http\.request\.(host|hostport|port|uri|uri_escaped|orig_uri|scheme|method|orig_method|proto|header\.` + transportHeaders + `)` +
		`|http\.(matchers\.file|url_pattern|shutting_down)|env|file|system)(\.|$)`)
	// inQuery matches those among them that anybody can set without changing the path.
	inQuery         = regexp.MustCompile(`^http\.request\.(orig_)?uri\.(prefixed_)?query`)
	inPath          = regexp.MustCompile(`^http\.request\.(orig_)?uri(\.path|$)`)
	transportHeader = regexp.MustCompile(`^` + transportHeaders + `$`)
)

// placeholdersIn returns the names of those in a module's settings.
func placeholdersIn(settings any) (names []string) {
	text, _ := json.Marshal(settings) // they came from JSON
	for _, found := range placeholder.FindAllSubmatch(text, -1) {
		names = append(names, string(found[1]))
	}
	return names
}

// isSentByCaller reports whether a placeholder holds a part of the request other than its
// host and path.
func isSentByCaller(name string) bool {
	return strings.HasPrefix(name, "http.request.") && !inURL.MatchString(name) || inQuery.MatchString(name)
}

func expandGlobals(text string) string { return caddy.NewReplacer().ReplaceKnown(text, "") }

func (s *server) noteRead(names []string) {
	for _, name := range names {
		s.read[name] = true
	}
}

// noteCapture records a regexp. Every regexp of a named matcher has that matcher's name,
// and each also sets the captures that have no name.
func (s *server) noteCapture(name string, ofURL bool) {
	for _, name := range []string{name, ""} {
		onlyURLs, seen := s.captures[name]
		s.captures[name] = ofURL && (onlyURLs || !seen)
	}
}

// isPersonal reports whether a placeholder can differ between two callers of one URL.
// That is so for any that is not known.
func (s *server) isPersonal(name string, v visit) bool {
	if capture, ok := strings.CutPrefix(name, capturePrefix); ok {
		regexpName, _, named := strings.Cut(capture, ".")
		if !named {
			regexpName = ""
		}
		return !s.captures[regexpName]
	}
	fromURL := inURL.MatchString(name)
	for _, p := range v.passed {
		if slices.Contains(p.sets, name) {
			if p.personal {
				return true
			}
			fromURL = true
		}
	}
	return !fromURL
}

func (s *server) anyPersonal(names []string, v visit) bool {
	return slices.ContainsFunc(names, func(name string) bool { return s.isPersonal(name, v) })
}

// sourcesOf returns what a placeholder is made from: itself, unless a map or vars has set it.
func sourcesOf(name string, passed []passedStep) []string {
	for i, p := range slices.Backward(passed) {
		if slices.Contains(p.sets, name) {
			var sources []string
			for _, read := range p.reads {
				sources = append(sources, sourcesOf(read, passed[:i])...)
			}
			return sources
		}
	}
	return []string{name}
}
