package guards

import (
	"net/http"
	"slices"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// examineLate decides whether the rules that run after a handler were meant to guard it.
func (s *site) examineLate(p probe, w *walk) error {
	if p.incidental {
		return nil
	}
	var guards []lateRule
	for _, late := range w.late {
		switch {
		case late.serving.ours.Public:
		case late.turnsCallersAway():
			isKnown := slices.ContainsFunc(guards, func(other lateRule) bool { return other.step == late.step || other.serving.step != late.serving.step })
			if !isKnown {
				guards = append(guards, late)
			}
		case !late.refuses(), p.filesExist, w.guardOf(late.serving) != nil:
			// The last two are a switch for maintenance, and the answer for callers whom the
			// handler's own guard has turned away.
		case late.status == http.StatusNotFound && p.key == anyKey && !late.listsExceptions():
			// respond /array/* 404 is for what the handler leaves.
			for _, e := range late.within {
				s.leftovers[miss{late.serving.step, e.route}] = true
			}
		default:
			s.suspects = append(s.suspects, suspect{late, s, p})
		}
	}
	if guards == nil {
		return nil
	}
	// In "respond @denied 403" and "respond app", the second is for the callers who are let in.
	if slices.ContainsFunc(guards, lateRule.refuses) {
		guards = slices.DeleteFunc(guards, func(late lateRule) bool { return late.status/100 == 2 })
	}
	return s.tooLate(p, guards...)
}

// turnsCallersAway reports whether a rule would refuse some callers and not others.
func (l lateRule) turnsCallersAway() bool {
	isOwnChoice := len(l.asked()) > 0
	switch {
	case l.role == logsIn:
		// handle { basic_auth … }
		isRepeat := slices.ContainsFunc(l.serving.before.passed, func(first passedStep) bool { return first.login == l.login })
		return !isRepeat && (isOwnChoice || !l.unreachable)
	case l.role == forwards:
		// handle @denied { rewrite /denied.html; file_server }
		return isOwnChoice && (l.rewrittenToPage || l.directive == "file_server" && slices.ContainsFunc(l.since, assumption.isOutsider))
	case isOwnChoice:
		// abort @denied
		own := slices.DeleteFunc(slices.Clone(l.since), func(a assumption) bool { return !slices.Contains(l.asked(), a.test) })
		return l.status/100 != 2 || !every(own, assumption.isProbe)
	}
	// reverse_proxy @allowed …, and then abort. A site's last "respond 404" is for all that no
	// rule takes, but one in a handle block is the other half of the block before it.
	isOtherHalf := slices.ContainsFunc(l.within, func(e entry) bool { return e.group != "" })
	return len(l.since) > 0 && !l.unreachable && (l.status != http.StatusNotFound || isOtherHalf)
}

// isOutsider is true of "not client_ip …".
func (a assumption) isOutsider() bool { return !a.holds && a.test.ranges != nil }

// isProbe is true of a caller who asks for an answer of its own, as with ?go-get=1 or the
// User-Agent of a health check.
func (a assumption) isProbe() bool {
	switch m := a.test.matcher.(type) {
	case *caddyhttp.MatchQuery:
		return a.holds
	case *caddyhttp.MatchHeader:
		return a.holds && len(*m) == 1 && (*m)["User-Agent"] != nil
	}
	return false
}

// listsExceptions is true of a rule with "not path …".
func (r rule) listsExceptions() bool {
	return slices.ContainsFunc(r.within, func(e entry) bool { return e.when.negatesPaths() })
}

func (c *condition) negatesPaths() bool {
	return c.operator == noneOf && len(patternsOf(c)) > 0 || slices.ContainsFunc(c.parts, (*condition).negatesPaths)
}

func patternsOf(c *condition) (patterns []string) {
	for _, t := range c.tests() {
		patterns = append(patterns, t.patterns...)
	}
	return patterns
}

// patterns returns the paths that a rule's matchers name, but for those that match them all.
func (r rule) patterns() (patterns []string) {
	for _, e := range r.within {
		patterns = append(patterns, patternsOf(e.when)...)
	}
	return slices.DeleteFunc(patterns, func(pattern string) bool { return pattern == "*" || pattern == "/*" })
}

// isAimedAtHandler reports whether a late rule that refuses everybody is meant for a handler's
// requests. If not, it is for whatever the handler does not answer.
func (j *judgement) isAimedAtHandler(late lateRule) bool {
	singlesOut := slices.ContainsFunc(late.within, func(e entry) bool {
		m := miss{late.serving.step, e.route}
		return j.missed[m] && !j.leftovers[m]
	})
	// As with "respond /config_shield/* 403", beside a shield_api that leaves nothing there.
	namesItsPaths := late.status != http.StatusNotFound && len(late.patterns()) > 0 && len(late.serving.patterns()) == 0
	return singlesOut || namesItsPaths
}
