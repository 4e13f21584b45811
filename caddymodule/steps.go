package caddymodule

import (
	"maps"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"
)

// A step is one handler of a provisioned server, with the routes that lead to it.
type step struct {
	handler caddyhttp.MiddlewareHandler
	within  conditions
	// stripped is what handle_path and its like have taken off the path by then.
	stripped string
}

// A condition is a route's matchers, which see the path without stripped.
type condition struct {
	*caddyhttp.Route
	stripped string
}

// conditions must all hold. The outermost is first.
type conditions []condition

// stepsOf returns a server's handlers in the order in which they run.
func stepsOf(server *caddyhttp.Server) (steps []step) {
	var visit func(route *caddyhttp.Route, outer conditions, stripped string) string
	visit = func(route *caddyhttp.Route, outer conditions, stripped string) string {
		if route == nil || slices.ContainsFunc(outer, func(c condition) bool { return c.Route == route }) {
			return stripped // a named route that is missing, or invokes itself
		}
		within := append(slices.Clip(outer), condition{route, stripped})
		inner := stripped
		for _, handler := range route.Handlers {
			switch h := handler.(type) {
			case *caddyhttp.Subroute:
				for i := range h.Routes {
					inner = visit(&h.Routes[i], within, inner)
				}
			case *caddyhttp.Invoke:
				inner = visit(server.NamedRoutes[h.Name], within, inner)
			case *rewrite.Rewrite:
				inner += strings.TrimSuffix("/"+strings.Trim(h.StripPathPrefix, "/"), "/")
			default:
				steps = append(steps, step{handler, within, inner})
			}
		}
		if len(route.MatcherSets) > 0 {
			return stripped
		}
		return inner
	}
	stripped := ""
	for i := range server.Routes {
		stripped = visit(&server.Routes[i], nil, stripped)
	}
	return steps
}

// apartFrom leaves out the conditions that both begin with.
func (cs conditions) apartFrom(others conditions) conditions {
	for len(cs) > 0 && len(others) > 0 && cs[0].Route == others[0].Route {
		cs, others = cs[1:], others[1:]
	}
	return cs
}

// each calls visit for every matcher, and looks inside "not".
func (cs conditions) each(visit func(matcher any, stripped string)) {
	var walk func(sets []caddyhttp.MatcherSet, stripped string)
	walk = func(sets []caddyhttp.MatcherSet, stripped string) {
		for _, matcher := range slices.Concat(sets...) {
			if not, ok := matcher.(*caddyhttp.MatchNot); ok {
				walk(not.MatcherSets, stripped)
			} else {
				visit(matcher, stripped)
			}
		}
	}
	for _, c := range cs {
		walk(c.MatcherSets, c.stripped)
	}
}

// Two of the things that a matcher can look at. Others go by the matcher's name.
const (
	byPath    = "path"
	byAddress = "address"
)

// subjects returns what the conditions ask of a request.
func (cs conditions) subjects() map[string]bool {
	subjects := map[string]bool{}
	cs.each(func(matcher any, _ string) {
		switch name := caddy.GetModuleName(matcher); name {
		case "file": // asks nothing of the request's sender
		case "client_ip", "remote_ip":
			subjects[byAddress] = true
		default:
			if paths, ok := matcher.(*caddyhttp.MatchPath); !ok || !slices.Contains(*paths, "/*") && !slices.Contains(*paths, "*") {
				subjects[strings.TrimSuffix(name, "_regexp")] = true
			}
		}
	})
	return subjects
}

// patterns returns the paths that the conditions name, as a client would send them.
func (cs conditions) patterns() (patterns []string) {
	cs.each(func(matcher any, stripped string) {
		switch m := matcher.(type) {
		case *caddyhttp.MatchPath:
			for _, pattern := range *m {
				patterns = append(patterns, stripped+pattern)
			}
		case *caddyhttp.MatchPathRE:
			if re, err := regexp.Compile(strings.TrimPrefix(m.Pattern, "^")); err == nil {
				start, _ := re.LiteralPrefix()
				patterns = append(patterns, stripped+start, stripped+start+"*")
			}
		}
	})
	return slices.DeleteFunc(patterns, func(pattern string) bool { return !strings.HasPrefix(pattern, "/") })
}

// A sample is a request of which only this much is known.
type sample struct{ method, path string }

// request returns s as a stranger would send it.
func (s sample) request(stripped string) *http.Request {
	r := &http.Request{Method: s.method, URL: &url.URL{Path: strings.TrimPrefix(s.path, stripped)}, Header: http.Header{}, RemoteAddr: "192.0.2.1:1"}
	return caddyhttp.PrepareRequest(r, caddy.NewReplacer(), nil, nil)
}

// A verdict is ordered, so that "and" is min and "or" is max.
type verdict int

const (
	never verdict = iota - 1
	sometimes
	everyTime
)

// canMatch reports whether some request with the sample's method and path meets cs.
func (cs conditions) canMatch(s sample) bool {
	return !slices.ContainsFunc(cs, func(c condition) bool {
		return len(c.MatcherSets) > 0 && matchAny(c.MatcherSets, s.request(c.stripped)) == never
	})
}

func matchAny(sets []caddyhttp.MatcherSet, r *http.Request) verdict {
	best := never
	for _, set := range sets {
		all := everyTime
		for _, matcher := range set {
			all = min(all, matchOne(matcher, r))
		}
		best = max(best, all)
	}
	return best
}

func matchOne(matcher any, r *http.Request) verdict {
	matches := func() bool {
		ok, _ := caddyhttp.MatcherSet{matcher}.MatchWithError(r) // an error is no match
		return ok
	}
	switch m := matcher.(type) {
	case *caddyhttp.MatchNot:
		return -matchAny(m.MatcherSets, r)
	case *caddyhttp.MatchPath, *caddyhttp.MatchPathRE, *caddyhttp.MatchMethod:
		if matches() {
			return everyTime
		}
		return never
	case *caddyhttp.MatchExpression:
		// It cannot be taken apart. One that names paths and lets a stranger by is
		// taken to be about other paths.
		if strings.Contains(m.Expr, "path") && !matches() {
			return never
		}
	}
	return sometimes
}

// String shows the matchers much as a Caddyfile has them.
func (cs conditions) String() string {
	var parts []string
	for _, c := range cs {
		if len(c.MatcherSets) > 0 {
			parts = append(parts, describeSets(c.MatcherSets))
		}
	}
	return strings.Join(parts, ", ")
}

func describeSets(sets []caddyhttp.MatcherSet) string {
	var choices []string
	for _, set := range sets {
		var parts []string
		for _, matcher := range set {
			parts = append(parts, strings.Join(append([]string{caddy.GetModuleName(matcher)}, argumentsOf(matcher)...), " "))
		}
		slices.Sort(parts) // a set comes from a map
		choices = append(choices, strings.Join(parts, ", "))
	}
	return strings.Join(choices, " or ")
}

// argumentsOf leaves out whatever may be a secret, such as a header's value.
func argumentsOf(matcher any) []string {
	switch m := matcher.(type) {
	case *caddyhttp.MatchNot:
		return []string{describeSets(m.MatcherSets)}
	case *caddyhttp.MatchPath:
		return *m
	case *caddyhttp.MatchPathRE:
		return []string{m.Pattern}
	case *caddyhttp.MatchMethod:
		return *m
	case *caddyhttp.MatchHost:
		return *m
	case *caddyhttp.MatchClientIP:
		return m.Ranges
	case *caddyhttp.MatchRemoteIP:
		return m.Ranges
	case *caddyhttp.MatchHeader:
		return slices.Sorted(maps.Keys(*m))
	}
	return nil
}
