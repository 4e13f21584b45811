package guards

import (
	"encoding/json"
	"maps"
	"reflect"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	maphandler "github.com/caddyserver/caddy/v2/modules/caddyhttp/map"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"
)

// A server is one of Caddy's, reduced to what bears on who gets which reply.
type server struct {
	ctx    caddy.Context
	config *caddyhttp.Server
	// name tells it from the config's other servers that have our handlers.
	name       string
	handshakes []handshake

	routes []*route
	// fallbacks are the lists that run after an error, or on a proxy's response.
	fallbacks [][]*route

	// hosts are those that any rule names.
	hosts []string
	// read has the placeholders that any rule reads.
	read map[string]bool
	// captures has the name of each regexp, and whether only parts of the URL are captured under it.
	captures  map[string]bool
	usesFiles bool
	// invoking has the named routes that are being read, since one may invoke itself.
	invoking []string
}

// A route is a condition, and the steps that run if it holds.
type route struct {
	when  *condition
	steps []*step
	// Of the routes that share a group, only the first that matches runs.
	group string
	// After a terminal route, no other runs. Each site block is one.
	terminal bool
}

// isSite is true of a site block's route, whose only matcher is on the host.
func (r *route) isSite() bool {
	return r.terminal && every(r.when.tests(), func(t *test) bool { return t.subject == aboutHost })
}

func readServer(ctx caddy.Context, config *caddyhttp.Server, handshakes []handshake) *server {
	s := &server{ctx: ctx, config: config, handshakes: handshakes, read: map[string]bool{}, captures: map[string]bool{}}
	s.routes = s.readRoutes(config.Routes)
	s.readErrors(config.Errors)
	return s
}

func (s *server) readErrors(config *caddyhttp.HTTPErrorConfig) {
	if config != nil {
		routes := s.readRoutes(config.Routes)
		s.fallbacks = append(s.fallbacks, routes)
	}
}

func (s *server) readRoutes(list caddyhttp.RouteList) (routes []*route) {
	for _, r := range list {
		next := &route{when: s.readMatcherSets(r.MatcherSets, r.MatcherSetsRaw), group: r.Group, terminal: r.Terminal}
		handlers := s.handlersOf(r)
		for _, handler := range handlers {
			if step := s.readHandler(handler); step != nil {
				next.steps = append(next.steps, step)
			}
		}
		markPostHogProxy(handlers, next.steps)
		routes = append(routes, next)
	}
	return routes
}

// Caddy provisions a server's routes one by one, and drops the JSON of each when it is done.
// So while our first handler is provisioned, the earlier routes have only modules and the
// others only JSON.
func (s *server) handlersOf(r caddyhttp.Route) (handlers []any) {
	for _, handler := range r.Handlers {
		handlers = append(handlers, asPointer(handler))
	}
	for _, raw := range r.HandlersRaw {
		var members map[string]json.RawMessage
		var name string
		if json.Unmarshal(raw, &members) == nil && json.Unmarshal(members["handler"], &name) == nil {
			delete(members, "handler")
			settings, _ := json.Marshal(members) // they have just been read
			handlers = append(handlers, s.decode("http.handlers."+name, settings))
		}
	}
	return handlers
}

func (s *server) matchersOf(sets []caddyhttp.MatcherSet, raw []caddy.ModuleMap) (all [][]any) {
	for _, set := range sets {
		var matchers []any
		for _, matcher := range set {
			matchers = append(matchers, asPointer(matcher))
		}
		slices.SortFunc(matchers, func(a, b any) int { return strings.Compare(caddy.GetModuleName(a), caddy.GetModuleName(b)) })
		all = append(all, matchers)
	}
	for _, set := range raw {
		var matchers []any
		for _, name := range slices.Sorted(maps.Keys(set)) {
			matchers = append(matchers, s.decode("http.matchers."+name, set[name]))
		}
		all = append(all, matchers)
	}
	return all
}

// decode returns a copy of a module, or nil if that is malformed, which Caddy reports when
// it gets there. It provisions only the kinds that are run here, none of which does any I/O.
func (s *server) decode(id string, settings json.RawMessage) any {
	info, err := caddy.GetModule(id)
	if err != nil {
		return nil
	}
	module := asPointer(info.New())
	if json.Unmarshal(settings, module) != nil {
		return nil
	}
	switch module.(type) {
	case *caddyhttp.MatchHost, *caddyhttp.MatchPath, *caddyhttp.MatchPathRE, *caddyhttp.MatchURLPattern,
		*caddyhttp.MatchHeaderRE, *caddyhttp.MatchVarsRE, *rewrite.Rewrite, *maphandler.Handler:
		if module.(caddy.Provisioner).Provision(s.ctx) != nil {
			return nil
		}
	}
	return module
}

// asPointer is for the modules that Caddy adds by value, for its redirects to HTTPS.
func asPointer(module any) any {
	value := reflect.ValueOf(module)
	if value.Kind() == reflect.Pointer {
		return module
	}
	pointer := reflect.New(value.Type())
	pointer.Elem().Set(value)
	return pointer.Interface()
}

// eachStep visits the steps in routes, with the routes that lead to each, outermost first.
func eachStep(routes, outer []*route, visit func(s *step, within []*route)) {
	for _, r := range routes {
		within := append(slices.Clip(outer), r)
		for _, s := range r.steps {
			visit(s, within)
			eachStep(s.routes, within, visit)
		}
	}
}

// outlineOf returns routes with only our handlers, and the rewrites that may lead to one.
// Any request that reaches one of our handlers through routes also does so through these.
func outlineOf(routes []*route) (outline []*route) {
	for _, r := range routes {
		kept := *r
		kept.steps = nil
		for _, s := range r.steps {
			switch {
			case s.role == nests && (len(ourHandlers(s.routes)) > 0 || !alwaysAnswers(s.routes)):
				if inner := outlineOf(s.routes); inner != nil {
					kept.steps = append(kept.steps, &step{role: nests, routes: inner})
				}
			case s.role == rewrites, s.role == setsVariables, s.ours.Directive != "":
				kept.steps = append(kept.steps, s)
			}
		}
		if kept.steps != nil {
			outline = append(outline, &kept)
		}
	}
	return outline
}

func alwaysAnswers(routes []*route) bool {
	return slices.ContainsFunc(routes, func(r *route) bool {
		return len(r.when.parts) == 0 && slices.ContainsFunc(r.steps, func(s *step) bool { return s.role == responds || s.role == forwards })
	})
}
