package guards

import (
	"cmp"
	"slices"
	"strconv"
	"strings"
)

// This file writes the lines that an error offers in place of a handler.

// A guard is a rule as it would cover all of a document's URLs.
type guard struct {
	*step
	// conditions are the lines of its matcher.
	conditions []string
}

var abort = &step{role: responds, directive: "abort"}

func guardFor(r rule, handler *serving, p probe) guard {
	g := guard{step: r.step}
	if r.role == forwards {
		g.step = abort // its page or its upstream may be a secret
	}
	for _, e := range r.within {
		switch {
		case e.isSite():
		case r.stopsEverybody() && (p.key == "" || p.key == anyKey):
			g.conditions = append(g.conditions, e.when.lines()...)
		default:
			g.conditions = append(g.conditions, e.when.withoutPaths()...)
		}
	}
	if r.stopsEverybody() && p.key != "" && p.key != anyKey {
		g.conditions = append(g.conditions, "path "+strings.Join(patternsForKeys(handler, keysBeside(r, p)), " "))
	}
	return g
}

// keysBeside returns the probe's key, and the others that a rule names in its place.
func keysBeside(r rule, p probe) []string {
	var named vocabulary
	named.add(r.patterns(), []string{""}, nil)
	keys, usual := []string{p.key}, []string{p.path[:max(0, strings.LastIndex(p.path, p.key))] + anyKey}
	for _, k := range named.keys {
		isCovered := slices.ContainsFunc(keys, func(key string) bool { return strings.HasPrefix(k.key, key) })
		if k.fits(usual) && !k.incidental && !isCovered {
			keys = append(keys, k.key)
		}
	}
	return keys
}

// patternsForKeys returns patterns that match every spelling of some keys.
func patternsForKeys(handler *serving, keys []string) (patterns []string) {
	folders := slices.DeleteFunc(slices.Clone(handler.ours.Patterns), func(pattern string) bool { return !strings.HasSuffix(pattern, "/*") })
	for _, key := range keys {
		patterns = append(patterns, strings.ReplaceAll(cmp.Or(strings.Join(folders, " "), "*/*"), "/*", "/"+key+"*"))
	}
	return patterns
}

// written returns a handler's directive as the Caddyfile has it.
func (s *serving) written() *step { return cmp.Or(s.partOf, s.step) }

// ownMatcher returns the lines of the matcher that a rule's directive has, if any.
func (r rule) ownMatcher() []string {
	within := r.within
	if r.partOf != nil && len(within) > 1 {
		within = within[:len(within)-1]
	}
	if own := within[len(within)-1]; !own.isSite() {
		return own.when.lines()
	}
	return nil
}

// ownPaths returns the lines of a matcher for all that a handler answers, if it has or needs one.
func (s *serving) ownPaths() []string {
	if own := s.ownMatcher(); len(own) > 0 || len(s.ours.Patterns) == 0 {
		return own
	}
	return []string{"path " + strings.Join(s.ours.Patterns, " ")}
}

// matcherName is new to a site even if several of its handlers are mended.
func (s *serving) matcherName() string {
	return "@" + strings.ReplaceAll(words(slices.Concat([]string{s.written().directive}, s.arguments)...), " ", "_")
}

// matcherFor returns the word for a directive's matcher, and the definition that it needs, if any.
func matcherFor(name string, lines []string) (definition []string, word string) {
	switch {
	case len(lines) == 0:
		return nil, ""
	case len(lines) > 1:
		return withBlock(name, lines), name
	case strings.HasPrefix(lines[0], "path /") && strings.Count(lines[0], " ") == 1:
		return nil, strings.TrimPrefix(lines[0], "path ")
	}
	return []string{name + " " + lines[0]}, name
}

// guardLines returns the guards, each with the lines of also in its matcher.
func guardLines(handler *serving, guards []guard, also []string) (definitions, steps []string) {
	for i, g := range guards {
		name := handler.matcherName() + "_guard"
		if i > 0 {
			name += strconv.Itoa(i + 1)
		}
		definition, matcher := matcherFor(name, slices.Concat(also, g.conditions))
		definitions, steps = append(definitions, definition...), append(steps, g.lines(matcher)...)
	}
	return definitions, steps
}

func publicLines(handler *serving) []string {
	definition, matcher := matcherFor(handler.matcherName(), handler.ownMatcher())
	return append(definition, handler.written().lines(matcher, "public")...)
}

// routeMend puts the guards and the handler in one route, which keeps them in that order.
func routeMend(handler *serving, guards []guard) []string {
	definition, paths := matcherFor(handler.matcherName(), handler.ownPaths())
	definitions, steps := guardLines(handler, guards, nil)
	return slices.Concat(definition, definitions, withBlock(words("route", paths), append(steps, handler.lines("")...)))
}

// matcherMend leaves the handler where it is. A login runs first by itself, and the callers whom
// another rule refuses are kept from the handler, so that they reach that rule.
func matcherMend(handler *serving, guards []guard) []string {
	var logins []guard
	admitted := handler.ownMatcher()
	for _, g := range guards {
		if g.role == logsIn {
			logins = append(logins, g)
		} else {
			admitted = slices.Concat(admitted, negate(g.conditions))
		}
	}
	definitions, steps := guardLines(handler, logins, handler.ownPaths())
	definition, matcher := matcherFor(handler.matcherName(), admitted)
	return slices.Concat(definitions, definition, steps, handler.lines(matcher))
}

// proxyLines is for posthog_proxy, which runs after all else in its block.
func proxyLines(handler *serving, guards []guard) []string {
	definitions, steps := guardLines(handler, guards, handler.ownMatcher())
	definition, matcher := matcherFor(handler.matcherName(), handler.ownMatcher())
	return slices.Concat(definitions, definition, steps, handler.partOf.lines(matcher))
}
