package guards

import (
	"cmp"
	"fmt"
	"slices"
)

type documentURL struct {
	probe
	serving *serving
	guard   *rule
}

// guardOf returns the rule that keeps some callers from what a handler serves here, or nil.
func (w *walk) guardOf(s *serving) *rule {
	if w.guard == nil && w.unserved > 0 && len(s.asked()) > 0 {
		return &s.rule // remote_config @allowed
	}
	return w.guard
}

// picksCallers is false for a rule that only gets the callers whom other rules leave.
func (r rule) picksCallers() bool {
	return r.role == logsIn || r.role == responds && len(r.asked()) > 0
}

func (s *site) examineServing(p probe, w *walk, serving *serving) error {
	v := s.verdictOf(serving.step)
	if serving.shadowed {
		return nil
	}
	keyIsPersonal := s.anyPersonal(serving.reads, serving.before)
	v.KeyIsPersonal = v.KeyIsPersonal || keyIsPersonal
	if reason := s.guardReason(w, serving); reason != "" && !serving.ours.Public {
		v.Private, v.Guarded = cmp.Or(v.Private, reason), cmp.Or(v.Guarded, reason)
	}
	v.Private = cmp.Or(v.Private, headerReason(w, serving))
	if shared, ok := w.sharedURL(serving); ok && !p.filesExist && s.isTelling(p, serving) {
		v.Shared = append(v.Shared, s.name+" "+s.host+p.path+" "+shared)
	}

	if serving.ours.Public || p.filesExist || p.incidental {
		return nil
	}
	url, urls := documentURL{p, serving, w.guardOf(serving)}, s.guarded
	switch {
	case url.guard != nil && !url.guard.picksCallers() && keyIsPersonal:
		return nil // the handler's matcher only makes sure that a key was sent
	case url.guard != nil:
	case slices.ContainsFunc(serving.before.passed, func(p passedStep) bool { return p.role == unknown }):
		return nil // that may be a guard
	default:
		urls = s.open
	}
	if _, known := urls[serving.document]; !known {
		urls[serving.document] = url
	}
	guarded, isGuarded := s.guarded[serving.document]
	if open, isOpen := s.open[serving.document]; isGuarded && isOpen {
		return s.partlyGuarded(guarded, open)
	}
	return nil
}

// isTelling reports whether a URL belongs in [Verdict.Shared]. One that is served like any
// other key's is left out, or each new rule for other paths would purge the CDN.
func (s *site) isTelling(p probe, serving *serving) bool {
	switch p.key {
	case anyKey:
		return true
	case "":
		return serving.ours.Key != "" || len(serving.before.passed) > 0 // it may be served only at this path
	}
	return s.servingOf(serving.step, p.method, p.usual) == nil
}

// sharedURL describes what a CDN would keep of a reply. It is false if the site's header forbids that.
func (w *walk) sharedURL(s *serving) (description string, ok bool) {
	description, ok = fmt.Sprint(s.document, " guarded:", w.guardOf(s) != nil), true
	for _, p := range s.before.passed {
		if p.header.caching != "" {
			description, ok = description+" "+p.header.caching, !p.header.forbidsSharing
		}
	}
	return description, ok
}

// guardReason says how the site may decide who gets a reply, or returns "".
func (s *site) guardReason(w *walk, serving *serving) string {
	switch guard := w.guardOf(serving); {
	case s.isFallback:
		return "it runs after an error or on a proxy's response, which may depend on the caller"
	case handshakeAsksCaller(s.handshakes, s.host):
		return "TLS asks for a client certificate, or looks at the caller's address"
	case guard != nil && guard.picksCallers():
		return guard.quote() + " runs first"
	case len(serving.before.assumed) > 0:
		return fmt.Sprintf("a rule looks at the caller first (%s)", oneLine(assumedLines(serving.before.assumed)))
	}
	for _, p := range serving.before.passed {
		switch {
		case p.role == unknown:
			return p.directive + " runs first, and may look at the caller"
		case p.personal && p.role != setsVariables:
			return fmt.Sprintf("a %s makes the request depend on the caller", p.directive)
		}
	}
	if serving.latePlugIn != "" {
		return serving.latePlugIn + " runs after it, and may be meant as a guard"
	}
	return ""
}

// headerReason says which header rule keeps a reply out of shared caches, or returns "".
func headerReason(w *walk, serving *serving) string {
	switch {
	case slices.ContainsFunc(serving.before.passed, func(p passedStep) bool { return p.header.deferred && p.header.forbidsSharing }):
		return "a deferred header forbids shared caches"
	case w.personalHeader && !serving.ours.Public:
		return "a header of the reply depends on the caller"
	}
	return ""
}

func (s *site) verdictOf(handler *step) *Verdict {
	if s.verdicts[handler] == nil {
		s.verdicts[handler] = &Verdict{Handler: handler.handler.(Handler), Site: s.siteName()}
	}
	return s.verdicts[handler]
}
