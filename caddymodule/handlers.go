package caddymodule

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"github.com/configshield/configshield/control"
	"github.com/configshield/configshield/flagdefs"
	"github.com/configshield/configshield/internal/metrics"
	"github.com/configshield/configshield/internal/public"
	"github.com/configshield/configshield/internal/reply"
	"github.com/configshield/configshield/purge"
	"github.com/configshield/configshield/remoteconfig"
	"github.com/configshield/configshield/teamauth"
)

// publicHandler is what the handlers that serve documents have in common.
type publicHandler struct {
	serve func(http.ResponseWriter, *http.Request) (status int)
	// document names the kind that a request asks for.
	document func(*http.Request) string
	metrics  *metrics.Collector
	// server is nil for a handler that was provisioned outside one.
	server *caddyhttp.Server
	// private is the setting of that name.
	private bool
	// key is nil unless the access log needs it, since the path does not show it.
	key func(*http.Request) string
}

func newPublicHandler(ctx caddy.Context, in *instance, document func(*http.Request) string, serve func(http.ResponseWriter, *http.Request) int) publicHandler {
	server, _ := ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
	return publicHandler{serve: serve, document: document, metrics: in.metrics, server: server}
}

func always(document string) func(*http.Request) string {
	return func(*http.Request) string { return document }
}

// A serverWriter is the writer as the server made it.
type serverWriter struct{ *caddyhttp.IdleTimeoutWriter }

// Unmediated implements [reply.Unmediated].
func (serverWriter) Unmediated() {}

// markServerWriter tells the server's own wrapper from those of middleware. Where the
// server has made one, the timeouts directive makes no other.
func (p *publicHandler) markServerWriter(w http.ResponseWriter) http.ResponseWriter {
	if own, ok := w.(*caddyhttp.IdleTimeoutWriter); ok && p.server != nil && p.server.WriteIdleTimeout > 0 {
		return serverWriter{own}
	}
	return w
}

// isAuthenticated reports whether r has passed basic_auth, another of Caddy's
// authentication providers, or forward_auth, which is a proxy that goes on after a 2xx.
func isAuthenticated(r *http.Request) bool {
	repl, inCaddy := r.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer)
	if !inCaddy {
		return false
	}
	_, hasUser := repl.Get("http.auth.user.id")
	proxied, _ := repl.Get("http.reverse_proxy.status_code")
	status, _ := proxied.(int)
	return hasUser || status/100 == 2
}

// ServeHTTP implements [caddyhttp.MiddlewareHandler].
func (p *publicHandler) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	site := public.SiteOf(w.Header(), p.private || isAuthenticated(r))
	switch p.serve(site.Wrap(p.markServerWriter(w)), r) {
	case 0:
		return next.ServeHTTP(w, r)
	case http.StatusNotModified:
		p.metrics.NotModified(p.document(r))
	}
	if p.server == nil || p.server.Logs == nil {
		return nil
	}
	fields, _ := r.Context().Value(caddyhttp.ExtraLogFieldsCtxKey).(*caddyhttp.ExtraLogFields)
	if tier, stale, ok := reply.ParseCacheStatus(w.Header()); ok && fields != nil {
		fields.Set(zap.String("shield_tier", tier.String()))
		fields.Set(zap.Bool("shield_stale", stale))
		if p.key != nil {
			fields.Set(zap.String("shield_key", p.key(r)))
		}
	}
	return nil
}

// TTLs say how long caches in front of Caddy keep a reply. Either may be 0.
type TTLs struct {
	// No purge reaches a browser. Default: 5m.
	BrowserTTL Interval `json:"browser_ttl,omitempty" args:"<duration>"`

	// Default: browser_ttl, or 1d where changes are announced (a dir source,
	// listen, or no source) and purged by tag.
	CDNTTL Interval `json:"cdn_ttl,omitempty" args:"<duration>"`

	// Keeps every reply out of shared caches. That is always so for a caller
	// whom basic_auth, forward_auth or an authentication provider has let in.
	Private bool `json:"private,omitempty" args:""`
}

// announcedCDNTTL is how long the CDN keeps a reply when every change is sure
// to purge it.
const announcedCDNTTL = 24 * time.Hour

func (t *TTLs) options(in *instance) (remoteconfig.HandlerOptions, error) {
	t, err := expanded(t)
	if err != nil {
		return remoteconfig.HandlerOptions{}, err
	}
	opts := remoteconfig.HandlerOptions{BrowserTTL: t.BrowserTTL.value(), CDNTTL: t.CDNTTL.value(), Compressor: in.compressor}
	if in.settings.reliesOnTags() && in.announcesChanges() {
		opts.CDNTTL = cmp.Or(opts.CDNTTL, announcedCDNTTL)
	}
	return opts, nil
}

// reliesOnTags is false with "by url", which is for a zone that may drop them.
func (s *Shield) reliesOnTags() bool {
	return s.Purge != nil && purge.Method(s.Purge.Cloudflare.By) != purge.ByURL
}

// RemoteConfig serves each team's config, without authentication, at
// /remote_config/<token>, /remote_config/<token>/events, /array/<token>/config
// and /array/<token>/config.js. Other paths go to the next handler.
type RemoteConfig struct {
	// The shield's name. Default: default.
	Shield string `json:"shield,omitempty"`
	TTLs

	// Sends a request for a token that no team has to the next handler. One that is
	// malformed, or could not be looked up, is still refused.
	PassThru bool `json:"pass_thru,omitempty" args:""`

	publicHandler
}

// CaddyModule returns the Caddy module information.
func (*RemoteConfig) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.remote_config", New: func() caddy.Module { return new(RemoteConfig) }}
}

// Provision implements [caddy.Provisioner].
func (h *RemoteConfig) Provision(ctx caddy.Context) error {
	in, err := findShield(ctx, h.Shield)
	if err != nil {
		return err
	}
	opts, err := h.options(in)
	if err != nil {
		return err
	}
	opts.PassThru = h.PassThru
	handler := in.configs.Handler(opts)
	in.noteServed(ctx, remoteconfig.Document)
	h.publicHandler = newPublicHandler(ctx, in, always(remoteconfig.Document), handler.Serve)
	h.private = h.Private
	if h.server != nil {
		// A server waits for its requests, and an event stream never ends by itself.
		h.server.RegisterOnShutdown(handler.Shutdown)
	}
	return nil
}

// ShieldDocument serves a declared kind of document, without authentication.
// The key is the last segment of the path, and .json may follow it.
type ShieldDocument struct {
	// The name under which the shield declares the document.
	Document string `json:"document"`

	// The shield's name. Default: default.
	Shield string `json:"shield,omitempty"`
	TTLs

	// Where the key is, such as {http.request.host}. Default: the last segment of
	// the path. Replies are private unless it comes from the URL.
	Key string `json:"key,omitempty" args:"<placeholder>"`

	// Sends a request for a key that has no document, or can have none, to the next
	// handler. One that could not be looked up still gets 503.
	PassThru bool `json:"pass_thru,omitempty" args:""`

	publicHandler
}

// CaddyModule returns the Caddy module information.
func (*ShieldDocument) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.shield_document", New: func() caddy.Module { return new(ShieldDocument) }}
}

// Provision implements [caddy.Provisioner].
func (h *ShieldDocument) Provision(ctx caddy.Context) error {
	name := caddy.NewReplacer().ReplaceKnown(h.Document, "")
	if err := checkServable(name); err != nil {
		return err
	}
	in, err := findShield(ctx, h.Shield)
	if err != nil {
		return err
	}
	documents, ok := in.declared[name]
	if !ok {
		return fmt.Errorf("shield %s does not declare %q: add to it the line: document %[2]s", in.name, name)
	}
	opts, err := h.options(in)
	if err != nil {
		return err
	}
	in.noteServed(ctx, name)
	opts.PassThru = h.PassThru
	handler := documents.Handler(opts)
	h.publicHandler = newPublicHandler(ctx, in, always(name), handler.Serve)
	h.private = h.Private
	if h.Key != "" {
		h.takeKeyFromPlaceholder(ctx, handler)
	}
	return nil
}

func checkServable(document string) error {
	if isBuiltIn(document) {
		return fmt.Errorf("%s is built in and must not be served as it is stored; expected a declared document", document)
	}
	return nil
}

// FlagDefinitions serves feature flag definitions, to a secret key of the team,
// at /flags/definitions and /api/feature_flag/local_evaluation. Other paths go
// to the next handler.
type FlagDefinitions struct {
	// The shield's name. Default: default.
	Shield string `json:"shield,omitempty"`

	publicHandler
}

// CaddyModule returns the Caddy module information.
func (*FlagDefinitions) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.flag_definitions", New: func() caddy.Module { return new(FlagDefinitions) }}
}

// Provision implements [caddy.Provisioner].
func (h *FlagDefinitions) Provision(ctx caddy.Context) error {
	in, err := findShield(ctx, h.Shield)
	if err == nil {
		in.noteServed(ctx, flagdefs.Service)
		h.publicHandler = newPublicHandler(ctx, in, always(flagdefs.Service), in.flags.Serve)
	}
	return err
}

// TeamAuth lets a request pass only if it has a team's project token, in
// ?token=, ?api_key= or X-Team-Token, and sets {http.team.id} and
// {http.team.name}. An unknown token gets 401; "could not check" gets 503.
type TeamAuth struct {
	// The shield's name. Default: default.
	Shield string `json:"shield,omitempty"`

	// A placeholder in which to look for the token first, such as
	// {http.request.uri.path.1}.
	Token string `json:"token,omitempty" args:"<placeholder>"`

	teams *teamauth.Teams
}

// CaddyModule returns the Caddy module information.
func (*TeamAuth) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.team_auth", New: func() caddy.Module { return new(TeamAuth) }}
}

// Provision implements [caddy.Provisioner].
func (h *TeamAuth) Provision(ctx caddy.Context) error {
	in, err := findShield(ctx, h.Shield)
	if err == nil {
		h.teams = in.teams
		in.noteServed(ctx, teamauth.Document)
	}
	return err
}

// ServeHTTP implements [caddyhttp.MiddlewareHandler].
func (h *TeamAuth) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	repl := r.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer)
	team, _ := h.teams.Guard(w, r, repl.ReplaceAll(h.Token, ""))
	if team == nil {
		return nil
	}
	repl.Set("http.team.id", team.ID)
	repl.Set("http.team.name", team.Name)
	return next.ServeHTTP(w, r)
}

// ShieldAPI serves a shield's control API under /config_shield/<shield>/ to
// callers with a bearer token. Other paths go to the next handler.
type ShieldAPI struct {
	// The shield's name. Default: default.
	Shield string `json:"shield,omitempty"`

	// The token that callers must present. Required.
	Token Secret `json:"token" args:"<secret>"`

	// The IP addresses and CIDR ranges that may call, or "private_ranges". It goes
	// by Caddy's client IP, so trusted_proxies counts. Others get 403. Default: all.
	Allow *[]string `json:"allow,omitempty"` // a pointer keeps the type comparable

	guard   *control.Guard
	allowed *caddyhttp.MatchClientIP
}

// CaddyModule returns the Caddy module information.
func (*ShieldAPI) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.shield_api", New: func() caddy.Module { return new(ShieldAPI) }}
}

var errNoToken = errors.New("a token is required; expected: token <secret>")

// Provision implements [caddy.Provisioner].
func (h *ShieldAPI) Provision(ctx caddy.Context) error {
	token := caddy.NewReplacer().ReplaceKnown(string(h.Token), "")
	if empty := emptyPlaceholders(string(h.Token)); token == "" && empty != "" {
		return fmt.Errorf("%s: %w", empty, errNoToken)
	} else if token == "" {
		return errNoToken
	}
	in, err := findShield(ctx, h.Shield)
	if err != nil {
		return err
	}
	if h.Allow != nil {
		if h.allowed, err = matchClients(ctx, *h.Allow); err != nil {
			return fmt.Errorf("allow: %w", err)
		}
	}
	h.guard, err = in.control.Guard(token)
	return err
}

// ServeHTTP implements [caddyhttp.MiddlewareHandler].
func (h *ShieldAPI) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if !h.guard.Handles(r) {
		return next.ServeHTTP(w, r)
	}
	if h.allowed != nil {
		if ok, err := h.allowed.MatchWithError(r); err != nil {
			return err
		} else if !ok {
			addressNotAllowed.Send(w)
			return nil
		}
	}
	h.guard.Serve(w, r)
	return nil
}
