package guards

import (
	"cmp"
	"maps"
	"net/http"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"
)

func (w *walk) runStep(r rule, v visit) []visit {
	served := len(v.servings) > 0
	if w.forced != nil && !served && r.role != nests && r.step != w.forced {
		return []visit{v}
	}
	personal := w.anyPersonal(r.reads, v)
	switch r.role {
	case nests:
		return w.runNested(r, v)
	case serves:
		return []visit{w.serve(r, v)}
	case responds, forwards:
		return w.respond(r, v)
	case logsIn:
		if w.noteStop(r, v); served {
			return []visit{v}
		}
		if r.ours.Directive != "" {
			w.arrive(r.step, v)
		}
	case rewrites:
		v.request = w.copyRequest(v, r.reads)
		r.handler.(*rewrite.Rewrite).Rewrite(v.request, replacerOf(v.request))
	case setsVariables:
		if !slices.ContainsFunc(r.sets, func(name string) bool { return w.read[name] }) {
			return []visit{v}
		}
		v.request = w.copyRequest(v, r.reads)
		nothing := caddyhttp.HandlerFunc(func(http.ResponseWriter, *http.Request) error { return nil })
		_ = r.handler.(caddyhttp.MiddlewareHandler).ServeHTTP(nil, v.request, nothing) // map and vars do not fail
	case editsHeaders:
		w.personalHeader = w.personalHeader || !served && r.makesReplyPersonal(v)
		if personal = personal && r.header.movesRequest; served || !r.header.movesRequest && !r.header.sharesPrivate && r.header.caching == "" {
			return []visit{v}
		}
	case unknown:
		for _, s := range v.servings {
			if !v.answered {
				s.latePlugIn = cmp.Or(s.latePlugIn, r.directive)
			}
		}
		if served {
			return []visit{v}
		}
	}
	v.passed = append(slices.Clip(v.passed), passedStep{r, personal})
	return []visit{v}
}

// runNested gives a request that was answered in a block such as handle_path its path back.
// Whoever wrote the rules after that block had the visitor's path in mind.
func (w *walk) runNested(r rule, v visit) []visit {
	visits := w.runRoutes(r.routes, r.within, v)
	if own := r.within[len(r.within)-1]; len(own.when.parts) > 0 {
		for i := range visits {
			if len(visits[i].servings) > 0 {
				visits[i].request = v.request
			}
		}
	}
	return visits
}

func (r rule) asked() (tests []*test) {
	for _, e := range r.within {
		tests = append(tests, e.asked...)
	}
	return tests
}

func (w *walk) serve(r rule, v visit) visit {
	request := v.request
	if len(r.reads) > 0 {
		request = w.copyRequest(v, r.reads)
	}
	document := r.ours.Answers(request)
	if document == "" && r.step != w.forced {
		return v
	}
	s := &serving{rule: r, document: document, before: v}
	s.shadowed = v.answered || slices.ContainsFunc(v.servings, func(first *serving) bool { return !first.ours.MayPass })
	w.servings = append(w.servings, s)
	if s.shadowed {
		return v
	}
	w.arrive(r.step, v)
	if ranges := parseRanges(r.ours.Allow); ranges != nil {
		for _, matcher := range []any{new(caddyhttp.MatchClientIP), new(caddyhttp.MatchRemoteIP)} {
			v.assumed = append(slices.Clip(v.assumed), assumption{&condition{test: &test{matcher: matcher, ranges: ranges}}, true})
		}
	}
	s.assumed, v.servings = len(v.assumed), append(slices.Clip(v.servings), s)
	return v
}

// arrive notes that a request has reached one of our handlers.
func (w *walk) arrive(handler *step, v visit) {
	w.reachedOurs = true
	for _, p := range v.passed {
		if p.header.sharesPrivate {
			w.reheaded, w.reheadedBy = handler, p.rule
		}
	}
}

func (w *walk) respond(r rule, v visit) []visit {
	w.noteStop(r, v)
	if len(v.servings) == 0 {
		w.unserved++
		return nil
	}
	v.answered = true
	return []visit{v}
}

// noteStop records a login, or a handler that answers and is not ours.
func (w *walk) noteStop(r rule, v visit) {
	isGuard := r.role == logsIn || r.refuses() || r.role == responds && len(v.assumed) > 0
	if len(v.servings) == 0 && w.guard == nil && isGuard {
		w.guard = &r
	}
	for i, s := range v.servings {
		own := slices.DeleteFunc(slices.Clone(r.within), func(e entry) bool { return e.servings <= i })
		toPage := slices.ContainsFunc(v.passed[len(s.before.passed):], func(p passedStep) bool {
			h, ok := p.handler.(*rewrite.Rewrite)
			return ok && h.URI != "" && len(p.reads) == 0 && len(p.asked()) > 0
		})
		w.late = append(w.late, lateRule{rule{r.step, own}, s, v.assumed[s.assumed:], v.answered, toPage})
	}
}

// copyRequest returns a request that a step may change. Whatever the step reads of the caller
// or the query is what the sample has sent.
func (w *walk) copyRequest(v visit, reads []string) *http.Request {
	r := w.newRequest(w.sample)
	*r.URL, r.Method, r.RequestURI = *v.request.URL, v.request.Method, v.request.RequestURI
	maps.Copy(variablesOf(r), variablesOf(v.request))
	replacerOf(r).Map(replacerOf(v.request).Get)
	for _, name := range reads {
		if w.isPersonal(name, v) || inQuery.MatchString(name) {
			replacerOf(r).Set(name, w.sample.sent)
			w.readSent = true
		}
	}
	return r
}

func replacerOf(r *http.Request) *caddy.Replacer {
	return r.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer)
}

func variablesOf(r *http.Request) map[string]any {
	return r.Context().Value(caddyhttp.VarsCtxKey).(map[string]any)
}
