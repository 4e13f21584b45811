package caddymodule

import (
	"cmp"
	"fmt"
	"maps"
	"net/http"
	"path"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/caddyauth"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"

	"github.com/configshield/configshield/internal/doctor"
	"github.com/configshield/configshield/internal/sdk"
	"github.com/configshield/configshield/internal/wire"
)

// Our directives run before handle, route, abort, error and respond, wherever they
// are written. This file finds the rules that were meant to guard them, and do not.

// warnOfLateGuards tells the log and the doctor. Every app must be provisioned.
func (a *App) warnOfLateGuards() {
	servers := a.httpApp().Servers
	for _, name := range slices.Sorted(maps.Keys(servers)) {
		for _, late := range lateGuards(servers[name]) {
			a.mistakes[late.shield] = append(a.mistakes[late.shield], late.Finding)
			a.ctx.Slogger().Warn("a rule runs too late to guard a handler", "shield", late.shield, "rule", late.Detail, "remedy", late.Remedy)
		}
	}
}

type lateGuard struct {
	shield string
	doctor.Finding
}

func lateGuards(server *caddyhttp.Server) (found []lateGuard) {
	steps := stepsOf(server)
	for i, ours := range steps {
		answers, ok := answersOf(ours.handler)
		if !ok {
			continue
		}
		for n, rule := range steps[i+1:] {
			if slices.ContainsFunc(ours.within.apartFrom(rule.within), func(c condition) bool { return c.Terminal }) {
				break // the rest is another site's
			}
			rule = withAllowList(rule, ours, steps[i+1:][:n])
			if missed, ok := answers.missedBy(rule, ours); ok {
				found = append(found, lateGuard{shieldName(answers.shield), lateFinding(server, ours, rule, missed)})
			}
		}
	}
	return found
}

func lateFinding(server *caddyhttp.Server, ours, rule step, missed sample) doctor.Finding {
	handler, name := caddy.GetModuleName(ours.handler), refusalOf(rule.handler).directive
	site := server.Listen
	ours.within[:1].each(func(matcher any, _ string) {
		if hosts, ok := matcher.(*caddyhttp.MatchHost); ok {
			site = *hosts
		}
	})
	own, where := conditionsOf(rule, ours), ""
	if len(own) > 1 {
		where = " in a handle or route block"
	}
	remedy := fmt.Sprintf("To change the order, put both in one route block, with %s above %s. If the site has a catch-all handle, put that route in it.", name, handler)
	if _, ok := ours.handler.(*ShieldAPI); ok {
		remedy += " Or give shield_api the line: allow <range>..."
	}
	return doctor.Finding{Status: doctor.Warning, Remedy: remedy, Detail: fmt.Sprintf("on %s, %s (%s)%s runs after %s, and so does not guard requests such as %s %s",
		strings.Join(site, ", "), name, own, where, handler, missed.method, missed.path)}
}

// answers are the requests that one of our handlers does not pass on.
type answers struct {
	shield  string
	paths   caddyhttp.MatchPath
	methods []string
	// checksAddress is set if the handler has a guard of its own.
	checksAddress bool
}

// answersOf is false for team_auth and flag_fallback, which call the next handler.
func answersOf(handler caddyhttp.MiddlewareHandler) (answers, bool) {
	a := answers{methods: []string{http.MethodGet}}
	switch h := handler.(type) {
	case *RemoteConfig:
		a.shield, a.paths = h.Shield, []string{"/remote_config/*", "/array/*/config", "/array/*/config.js"}
	case *ShieldDocument:
		a.shield, a.paths = h.Shield, []string{"/*"}
	case *FlagDefinitions:
		a.shield, a.paths = h.Shield, []string{"/flags/definitions", "/api/feature_flag/local_evaluation"}
	case *SDKAssets:
		a.shield, a.paths = h.Shield, []string{"/static/*"}
		for _, list := range sdk.Lists {
			a.paths = append(a.paths, "/api/"+list+"/")
		}
	case *ShieldAPI:
		a.shield, a.paths = h.Shield, []string{strings.ToLower(wire.Prefix + shieldName(h.Shield) + "/*")}
		a.methods, a.checksAddress = append(a.methods, http.MethodPut, http.MethodPost, http.MethodDelete), h.Allow != nil
	}
	return a, a.paths != nil
}

// A refusal describes a handler that turns requests away.
type refusal struct {
	directive string
	// status is empty if it is not known.
	status string
	// authenticates is set if some requests go on.
	authenticates bool
}

func (r refusal) refusesAll() bool {
	return r.directive != "" && !r.authenticates && (r.status == "" || r.status >= "400")
}

func refusalOf(handler caddyhttp.MiddlewareHandler) refusal {
	switch h := handler.(type) {
	case *caddyhttp.StaticResponse:
		if h.Abort {
			return refusal{directive: "abort"}
		}
		if h.Headers.Get("Location") != "" {
			return refusal{directive: "redir", status: string(h.StatusCode)}
		}
		return refusal{directive: "respond", status: cmp.Or(string(h.StatusCode), "200")}
	case *caddyhttp.StaticError:
		return refusal{directive: "error", status: string(h.StatusCode)}
	case *caddyauth.Authentication:
		return refusal{directive: "basic_auth", authenticates: true}
	case *TeamAuth:
		return refusal{directive: "team_auth", authenticates: true}
	case *reverseproxy.Handler:
		if h.Rewrite != nil && h.Rewrite.Method == http.MethodGet && len(h.HandleResponse) > 0 {
			return refusal{directive: "forward_auth", authenticates: true}
		}
	}
	return refusal{}
}

// conditionsOf returns what sets a rule apart from ours. The Caddyfile adapter joins
// neighbours with the same matcher in one route, and that matcher is then both's.
func conditionsOf(rule, ours step) conditions {
	if refusalOf(rule.handler).authenticates {
		return rule.within.apartFrom(ours.within[:len(ours.within)-1])
	}
	return rule.within.apartFrom(ours.within)
}

// withAllowList gives a catch-all refusal the condition that it has in effect, if a route
// between ours and it takes the requests of some addresses.
func withAllowList(rule, ours step, between []step) step {
	refusal := refusalOf(rule.handler)
	denies := refusal.directive == "abort" || refusal.status == "401" || refusal.status == "403"
	if !denies || len(conditionsOf(rule, ours).subjects()) > 0 {
		return rule
	}
	for _, other := range between {
		own := other.within.apartFrom(rule.within)
		if len(own) == 0 || refusalOf(other.handler).refusesAll() || !maps.Equal(own[:1].subjects(), map[string]bool{byAddress: true}) {
			continue
		}
		rest := &caddyhttp.Route{MatcherSets: caddyhttp.MatcherSets{{&caddyhttp.MatchNot{MatcherSets: own[0].MatcherSets}}}}
		rule.within = append(slices.Clip(rule.within), condition{Route: rest})
		break
	}
	return rule
}

// missedBy returns a request that a later rule is meant to refuse, and that ours
// answers. A rule for whatever ours leaves over is not meant to refuse any.
func (a answers) missedBy(rule, ours step) (sample, bool) {
	refusal := refusalOf(rule.handler)
	asked, narrowed := conditionsOf(rule, ours).subjects(), ours.within.apartFrom(rule.within).subjects()
	if refusal.directive == "" || len(asked) == 0 {
		return sample{}, false
	}
	if !refusal.refusesAll() && !refusal.authenticates && !asked[byAddress] {
		return sample{}, false
	}
	hasOwnPaths := narrowed[byPath]
	delete(asked, byPath)
	delete(narrowed, byPath)
	if a.checksAddress {
		narrowed[byAddress] = true
	}
	if len(narrowed) > 0 && isSubset(asked, narrowed) {
		return sample{}, false // ours has been given a condition of the same kind
	}

	answered := func(s sample) bool {
		return ours.within.canMatch(s) && matchOne(&a.paths, s.request(ours.stripped)) == everyTime
	}
	missed := func(s sample) bool { return answered(s) && rule.within.canMatch(s) }
	leftOver := func(s sample) bool { return !answered(s) && rule.within.canMatch(s) }
	patterns := ours.within.patterns()
	for _, pattern := range a.paths {
		patterns = append(patterns, ours.stripped+pattern)
	}
	usual, named := a.samples(patterns), a.samples(rule.within.patterns())
	if at := slices.IndexFunc(usual, missed); at >= 0 {
		takesTheRest := refusal.status == "404" || hasOwnPaths && slices.ContainsFunc(named, leftOver)
		return usual[at], len(asked) > 0 || !takesTheRest
	}
	if at := slices.IndexFunc(named, missed); at >= 0 {
		return named[at], true
	}
	return sample{}, false
}

// samples fills in the wildcards of patterns, also with the ends of a's own paths.
func (a answers) samples(patterns []string) (samples []sample) {
	for _, pattern := range patterns {
		for _, own := range a.paths {
			filled := pattern
			if start, open := strings.CutSuffix(pattern, "*"); open {
				filled = start + path.Base(own)
			}
			for _, method := range a.methods {
				samples = append(samples, sample{method, strings.ReplaceAll(filled, "*", "example")})
			}
		}
	}
	return samples
}

func isSubset(some, all map[string]bool) bool {
	for name := range some {
		if !all[name] {
			return false
		}
	}
	return true
}
