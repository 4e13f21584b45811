package caddymodule

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/configshield/configshield/control"
	"github.com/configshield/configshield/flagdefs"
	"github.com/configshield/configshield/purge"
	"github.com/configshield/configshield/remoteconfig"
	"github.com/configshield/configshield/teamauth"
)

// TTLs say how long caches in front of Caddy keep a reply. Either may be 0.
type TTLs struct {
	// No purge reaches a browser. Default: 5m.
	BrowserTTL Interval `json:"browser_ttl,omitempty" args:"<duration>"`

	// Default: browser_ttl, or 1d where changes are announced (a dir source,
	// listen, or no source) and purged by tag.
	CDNTTL Interval `json:"cdn_ttl,omitempty" args:"<duration>"`

	// Keeps every reply out of shared caches. That is so anyway if a rule of the site
	// looks at the caller first.
	Private bool `json:"private,omitempty" args:""`

	// Says that the documents are meant for everybody, whatever else the site does
	// and whatever Cache-Control the origin sends.
	Public bool `json:"public,omitempty" args:""`
}

// announcedCDNTTL is how long the CDN keeps a reply when every change is sure
// to purge it.
const announcedCDNTTL = 24 * time.Hour

func (t *TTLs) options(in *instance) (remoteconfig.HandlerOptions, error) {
	t, err := expanded(t)
	if err != nil {
		return remoteconfig.HandlerOptions{}, err
	}
	if t.Private && t.Public {
		return remoteconfig.HandlerOptions{}, errors.New("it cannot be both public and private")
	}
	opts := remoteconfig.HandlerOptions{BrowserTTL: t.BrowserTTL.value(), CDNTTL: t.CDNTTL.value(), Public: t.Public, Compressor: in.compressor}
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

	documentHandler
}

// CaddyModule returns the Caddy module information.
func (*RemoteConfig) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.remote_config", New: func() caddy.Module { return new(RemoteConfig) }}
}

// Provision implements [caddy.Provisioner].
func (h *RemoteConfig) Provision(ctx caddy.Context) error {
	if err := h.attach(ctx, h, h.Shield); err != nil {
		return err
	}
	opts, err := h.options(h.in)
	if err != nil {
		return err
	}
	opts.PassThru = h.PassThru
	handler := h.in.configs.Handler(opts)
	h.in.noteServed(ctx, remoteconfig.Document)
	h.serve, h.document, h.kinds, h.ttls = handler.Serve, always(remoteconfig.Document), []string{remoteconfig.Document}, h.TTLs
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

	documentHandler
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
	if err := h.attach(ctx, h, h.Shield); err != nil {
		return err
	}
	in := h.in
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
	h.serve, h.document, h.kinds, h.ttls = handler.Serve, always(name), []string{name}, h.TTLs
	if h.Key != "" {
		h.takeKeyFromPlaceholder(handler)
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

	// Says that the site's rules are not meant for this handler, whose own secret is its only guard.
	Public bool `json:"public,omitempty" args:""`

	documentHandler
}

// CaddyModule returns the Caddy module information.
func (*FlagDefinitions) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.flag_definitions", New: func() caddy.Module { return new(FlagDefinitions) }}
}

// Provision implements [caddy.Provisioner].
func (h *FlagDefinitions) Provision(ctx caddy.Context) error {
	if err := h.attach(ctx, h, h.Shield); err != nil {
		return err
	}
	h.in.noteServed(ctx, flagdefs.Service)
	h.serve, h.document = h.in.flags.Serve, always(flagdefs.Service)
	return nil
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

	binding
}

// CaddyModule returns the Caddy module information.
func (*TeamAuth) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.team_auth", New: func() caddy.Module { return new(TeamAuth) }}
}

// Provision implements [caddy.Provisioner].
func (h *TeamAuth) Provision(ctx caddy.Context) (err error) {
	if h.binding, err = bind(ctx, h.Shield); err == nil {
		h.in.noteServed(ctx, teamauth.Document)
	}
	return err
}

// ServeHTTP implements [caddyhttp.MiddlewareHandler].
func (h *TeamAuth) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if err := h.awaitAdmission(); err != nil {
		return err
	}
	repl := r.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer)
	team, _ := h.in.teams.Guard(w, r, repl.ReplaceAll(h.Token, ""))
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

	// The token that callers must present, of at least 16 characters. Required.
	Token Secret `json:"token" args:"<secret>"`

	// The IP addresses and CIDR ranges that may call, or "private_ranges". It goes
	// by Caddy's client IP, so trusted_proxies counts. Others get 403. Default: all.
	Allow []string `json:"allow,omitempty" args:"<range>..."`

	// Says that the site's rules are not meant for this handler, whose own secret is its only guard.
	Public bool `json:"public,omitempty" args:""`

	binding
	guard   *control.Guard
	allowed *caddyhttp.MatchClientIP
}

// CaddyModule returns the Caddy module information.
func (*ShieldAPI) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.shield_api", New: func() caddy.Module { return new(ShieldAPI) }}
}

// Provision implements [caddy.Provisioner].
func (h *ShieldAPI) Provision(ctx caddy.Context) error {
	token, err := resolveToken(h.Token)
	if err != nil {
		return err
	}
	if h.binding, err = bind(ctx, h.Shield); err != nil {
		return err
	}
	if h.Allow != nil {
		if h.allowed, err = matchClients(ctx, h.Allow); err != nil {
			return fmt.Errorf("allow: %w", err)
		}
	}
	h.guard, err = h.in.control.Guard(token)
	return err
}

// ServeHTTP implements [caddyhttp.MiddlewareHandler].
func (h *ShieldAPI) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if !h.guard.Handles(r) {
		return next.ServeHTTP(w, r)
	}
	if err := h.awaitAdmission(); err != nil {
		return err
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
