package guards

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/caddyauth"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/fileserver"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/intercept"
	maphandler "github.com/caddyserver/caddy/v2/modules/caddyhttp/map"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/templates"
)

// A role is what a handler does to a request.
type role int

const (
	// unknown is another plug-in, which may do anything.
	unknown role = iota
	// nests has routes of its own.
	nests
	// serves is one of ours that answers with documents.
	serves
	// logsIn lets some callers go on, and refuses the rest.
	logsIn
	// responds gives a fixed answer, which may be a refusal.
	responds
	// forwards has a proxy or a file answer.
	forwards
	// rewrites changes the URL.
	rewrites
	// setsVariables gives values to placeholders.
	setsVariables
	// editsHeaders changes those of the request or of the reply.
	editsHeaders
)

// A step is one handler in a route.
type step struct {
	role    role
	handler any
	// directive, arguments and block are its Caddyfile, less any matcher and any secret.
	directive        string
	arguments, block []string

	routes []*route
	// ours is set for our handlers.
	ours Description
	// partOf is the directive that stands for it and for others, as posthog_proxy does.
	partOf *step
	// login is the same for logins that admit the same callers.
	login string
	// status is that of a fixed answer. It is 0 for abort, or if a placeholder gives it.
	status int
	// reads and sets are the names of placeholders.
	reads, sets []string
	// patterns are the paths that it names.
	patterns []string
	header   headerEffect
}

// refuses reports whether a step turns away whoever reaches it.
func (s *step) refuses() bool {
	return s.role == responds && (s.status == 0 || s.status >= http.StatusBadRequest)
}

// Handlers that neither look at the caller nor change what a request gets. acme_server takes
// only paths of its own.
var harmless = []string{"acme_server", "encode", "log_append", "push", "request_body", "timeouts", "tracing", "posthog_headers"}

// readHandler returns nil for a harmless one.
func (s *server) readHandler(handler any) *step {
	st := s.classify(handler)
	if st != nil {
		st.handler = handler
		s.noteRead(st.reads)
	}
	return st
}

func (s *server) classify(handler any) *step {
	name := caddy.GetModuleName(handler)
	switch h := handler.(type) {
	case Handler:
		return ourStep(h.Describe())
	case *caddyhttp.Subroute:
		s.readErrors(h.Errors)
		return &step{role: nests, routes: s.readRoutes(h.Routes)}
	case *caddyhttp.Invoke:
		return s.readInvoke(h.Name)

	case *caddyauth.Authentication:
		return &step{role: logsIn, directive: "basic_auth", block: []string{"<user> <hash>"}, login: accountsOf(h)}
	case *reverseproxy.Handler:
		return s.readProxy(h)
	case *caddyhttp.StaticResponse:
		return readResponse(h)
	case *caddyhttp.StaticError:
		return fixedAnswer("error", cmp.Or(string(h.StatusCode), "500"))
	case *fileserver.FileServer:
		return readFileServer(h)

	case *rewrite.Rewrite:
		return readRewrite(h)
	case *caddyhttp.VarsMiddleware:
		st := &step{role: setsVariables, reads: placeholdersIn(h)}
		for name := range *h {
			st.sets = append(st.sets, variablePrefix+name)
		}
		return st
	case *maphandler.Handler:
		return s.readMap(h)
	case *headers.Handler:
		return readHeaderRule(h)

	case *intercept.Intercept:
		s.readResponseRoutes(h.HandleResponse)
		if !slices.ContainsFunc(h.HandleResponse, takesOurReplies) {
			return nil
		}
	case *templates.Templates:
		// By default it runs only HTML and text.
		if types := strings.Join(h.MIMETypes, " "); !strings.Contains(types, "json") && !strings.Contains(types, "javascript") {
			return nil
		}
	}
	switch {
	case slices.Contains(harmless, name):
		return nil
	case name == "metrics":
		return &step{role: forwards, directive: name}
	}
	return &step{role: unknown, directive: name}
}

func ourStep(d Description) *step {
	st := &step{role: serves, ours: d, directive: d.Directive, arguments: d.Arguments, block: d.Block, reads: placeholdersIn(d.Key)}
	if d.Answers == nil {
		st.role, st.login = logsIn, fmt.Sprint(d.Directive, d.Arguments, d.Block)
	}
	return st
}

func (s *server) readInvoke(name string) *step {
	named := s.config.NamedRoutes[name]
	if named == nil || slices.Contains(s.invoking, name) {
		return &step{role: unknown, directive: "invoke"}
	}
	s.invoking = append(s.invoking, name)
	defer func() { s.invoking = s.invoking[:len(s.invoking)-1] }()
	return &step{role: nests, routes: s.readRoutes(caddyhttp.RouteList{*named})}
}

// readProxy recognises forward_auth, which is a proxy that goes on after a 2xx.
func (s *server) readProxy(h *reverseproxy.Handler) *step {
	st := &step{role: forwards, directive: "reverse_proxy"}
	for i, routes := range s.readResponseRoutes(h.HandleResponse) {
		goesOn := takesSuccess(h.HandleResponse[i]) && len(routes) > 0
		eachStep(routes, nil, func(inner *step, _ []*route) {
			goesOn = goesOn && slices.Contains([]role{nests, rewrites, setsVariables, editsHeaders}, inner.role)
		})
		if goesOn {
			st = &step{role: logsIn, directive: "forward_auth", arguments: []string{"<upstream>"}, block: []string{"uri <path>"}, login: checkOf(h)}
		}
	}
	return st
}

func takesSuccess(h caddyhttp.ResponseHandler) bool {
	covers := func(code int) bool { return code == 2 || code/100 == 2 }
	return h.Match == nil || len(h.Match.StatusCode) == 0 || slices.ContainsFunc(h.Match.StatusCode, covers)
}

// takesOurReplies is false of a rule for headers such as X-Accel-Redirect, which we never send.
func takesOurReplies(h caddyhttp.ResponseHandler) bool {
	if h.Match != nil {
		for name, values := range h.Match.Headers {
			if values != nil && strings.HasPrefix(http.CanonicalHeaderKey(name), "X-") {
				return false
			}
		}
	}
	return takesSuccess(h)
}

// accountsOf names a login's providers and users, whether it is provisioned or not.
func accountsOf(h *caddyauth.Authentication) string {
	names := slices.Concat(slices.Collect(maps.Keys(h.Providers)), slices.Collect(maps.Keys(h.ProvidersRaw)))
	basic, provisioned := h.Providers["http_basic"].(*caddyauth.HTTPBasicAuth)
	if !provisioned {
		basic = new(caddyauth.HTTPBasicAuth)
		_ = json.Unmarshal(h.ProvidersRaw["http_basic"], basic) // it may have another provider
	}
	names = slices.AppendSeq(names, maps.Keys(basic.Accounts))
	for _, account := range basic.AccountList {
		names = append(names, expandGlobals(account.Username))
	}
	slices.Sort(names)
	return fmt.Sprint("basic_auth", slices.Compact(names))
}

// checkOf names the request with which forward_auth checks a caller.
func checkOf(h *reverseproxy.Handler) string {
	check := "forward_auth"
	for _, upstream := range h.Upstreams {
		check += " " + upstream.Dial
	}
	if h.Rewrite != nil {
		check += " " + h.Rewrite.URI
	}
	return check
}

// markPostHogProxy recognises what that directive expands into, so that an error can name it.
func markPostHogProxy(handlers []any, steps []*step) {
	var names []string
	for _, handler := range handlers {
		names = append(names, caddy.GetModuleName(handler))
	}
	if !slices.Equal(names, []string{"remote_config", "flag_definitions", "sdk_assets", "posthog_headers"}) {
		return
	}
	proxy := &step{directive: "posthog_proxy", arguments: steps[0].arguments}
	for _, s := range steps {
		s.partOf = proxy
	}
}

func (s *server) readResponseRoutes(handlers []caddyhttp.ResponseHandler) (lists [][]*route) {
	for _, h := range handlers {
		lists = append(lists, s.readRoutes(h.Routes))
	}
	s.fallbacks = append(s.fallbacks, lists...)
	return lists
}

func readResponse(h *caddyhttp.StaticResponse) *step {
	if h.Abort {
		return &step{role: responds, directive: "abort"}
	}
	st := fixedAnswer("respond", cmp.Or(string(h.StatusCode), "200"))
	if location := h.Headers.Get("Location"); location != "" {
		st.directive, st.arguments = "redir", []string{location, string(h.StatusCode)}
	}
	return st
}

func fixedAnswer(directive, status string) *step {
	code, _ := strconv.Atoi(expandGlobals(status))
	return &step{role: responds, directive: directive, arguments: []string{status}, status: code}
}

func readFileServer(h *fileserver.FileServer) *step {
	if h.PassThru {
		return nil // there is no file at our paths
	}
	if st := fixedAnswer("respond", cmp.Or(string(h.StatusCode), "200")); st.refuses() {
		return st
	}
	return &step{role: forwards, directive: "file_server"}
}

func readRewrite(h *rewrite.Rewrite) *step {
	st := &step{role: rewrites, directive: "rewrite", reads: placeholdersIn(h)}
	if target, _, _ := strings.Cut(h.URI, "?"); len(st.reads) == 0 {
		st.patterns = []string{target}
	}
	for _, replacement := range h.URISubstring {
		st.patterns = append(st.patterns, replacement.Find+"*")
	}
	for _, replacement := range h.PathRegexp {
		st.patterns = append(st.patterns, regexpPatterns(replacement.Find)...)
	}
	return st
}

func (s *server) readMap(h *maphandler.Handler) *step {
	st := &step{role: setsVariables, sets: h.Destinations, reads: placeholdersIn(h)}
	for _, mapping := range h.Mappings {
		st.patterns = append(st.patterns, s.readCompared(placeholdersIn(h.Source), []string{mapping.Input}, []string{mapping.InputRegexp})...)
	}
	return st
}
