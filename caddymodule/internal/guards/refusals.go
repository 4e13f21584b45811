package guards

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// This file words the errors. Each names the rule and a request that shows the fault, and gives
// lines that mend it.

func (s *site) siteName() string {
	if s.host == anyHost {
		return strings.Join(s.config.Listen, ", ")
	}
	return s.host
}

func (p probe) String() string { return p.method + " " + p.path }

// tooLate takes the rules that are late for one handler.
func (s *site) tooLate(p probe, rules ...lateRule) error {
	handler := rules[0].serving
	var quoted []string
	var guards []guard
	for _, late := range rules {
		quote, g := late.quote(), guardFor(late.rule, handler, p)
		if len(late.asked()) == 0 && len(late.since) > 0 && late.role != logsIn {
			g.conditions = assumedLines(late.since)
			quote += fmt.Sprintf(" for the callers that no other rule takes (%s)", oneLine(g.conditions))
		}
		quoted, guards = append(quoted, quote), append(guards, g)
	}
	fault := fmt.Sprintf("on %s, %s runs after %s, which has by then answered requests such as %s.", s.siteName(), quoted[0], handler.written().directive, p)
	if len(quoted) > 1 {
		fault += " So does " + strings.Join(quoted[1:], ", and ") + "."
	}
	return s.refusal(fault, handler, guards...)
}

func (s *site) partlyGuarded(guarded, open documentURL) error {
	quoted, g := guarded.guard.quote(), guardFor(*guarded.guard, open.serving, guarded.probe)
	if admitted := assumedLines(guarded.serving.before.assumed); !guarded.guard.picksCallers() && admitted != nil {
		quoted, g = "a matcher ("+oneLine(admitted)+")", guard{abort, negate(admitted)}
	}
	fault := fmt.Sprintf("on %s, %s guards %s, but %s gives anybody the same document at %s.",
		s.siteName(), quoted, guarded.probe, open.serving.written().directive, open.probe)
	return s.refusal(fault, open.serving, g)
}

func (s *site) refusal(fault string, handler *serving, guards ...guard) error {
	text, name := fault+"\n\n", handler.written().directive
	usesBasicAuth := slices.ContainsFunc(guards, func(g guard) bool { return g.directive == "basic_auth" })
	switch {
	case usesBasicAuth && handler.ours.ReadsAuthorization && handler.partOf == nil:
		text += fmt.Sprintf("basic_auth cannot guard %s, which needs the Authorization header for its own secret. If that secret is guard enough, write:", name)
		return errors.New(text + "\n\n" + paragraph(publicLines(handler)))
	case handler.partOf != nil:
		text += fmt.Sprintf("To guard it, write this in place of %s, in the same route or block:\n\n%s", name, paragraph(proxyLines(handler, guards)))
	case s.isFollowedByBlocks(handler):
		text += fmt.Sprintf("To guard it, write this in place of %s. A route would not do, since the site's handle blocks run before it:\n\n%s",
			name, paragraph(matcherMend(handler, guards)))
	default:
		text += fmt.Sprintf("To guard it, write this in place of %s:\n\n%s", name, paragraph(routeMend(handler, guards)))
	}
	return errors.New(text + "\n\nIf it is meant for everybody, write this instead:\n\n" + paragraph(publicLines(handler)))
}

// isFollowedByBlocks reports whether a handle or route block comes after a handler, beside it.
func (s *site) isFollowedByBlocks(handler *serving) (found bool) {
	after := false
	eachStep(s.routes, nil, func(other *step, within []*route) {
		after = after || other == handler.step
		found = found || after && other.role == nests && len(within) == len(handler.within) && len(ourHandlers(other.routes)) == 0
	})
	return found
}

func (s *site) headerTooLate(header rule, handler *step, p probe) error {
	text := fmt.Sprintf("on %s, a deferred `header` changes the cache headers after %s has answered requests such as %s, so shared caches could keep "+
		"its private replies and its errors. Caddy defers a header block that has defer, match, or a field that begins with -, ? or >.\n\n",
		s.siteName(), handler.directive, p)
	if len(header.header.lines) == 0 {
		return errors.New(text + "Do not delete Cache-Control on these paths: give that header a matcher which leaves them out.")
	}
	definition, matcher := matcherFor("@cached", header.ownMatcher())
	lines := append(definition, withBlock(words("header", matcher), header.header.lines)...)
	return errors.New(text + "Move the cache headers out of that block, to one that is not deferred:\n\n" + paragraph(lines))
}

func (s *site) tooManyRules(p probe) error {
	return fmt.Errorf("on %s, too many rules look at the caller of %s to tell whether its replies are guarded. "+
		"Put Configshield's handlers in a site or a handle block of their own, or add public to their blocks if they are meant for everybody", s.siteName(), p)
}

func paragraph(lines []string) string { return strings.Join(indent(lines), "\n") }
