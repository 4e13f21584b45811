package caddymodule

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/flagfallback"
	"github.com/configshield/configshield/internal/secretkey"
	"github.com/configshield/configshield/remoteconfig"
)

// FlagFallback wraps whatever proxies POST /flags to PostHog. When that fails or is
// slow, it answers browsers and mobile apps itself, with the flags that the team's
// definitions decide. Other requests go to the next handler.
type FlagFallback struct {
	// The shield's name. Default: default.
	Shield string `json:"shield,omitempty"`

	// The keys with which definitions are fetched. They are needed only if the
	// shield reaches PostHog through its routes alone.
	SecretKeys []SecretKey `json:"secret_keys,omitempty"`

	// How long PostHog has to answer. Default: 1.5s.
	Wait Duration `json:"wait,omitempty" args:"<duration>"`

	// The share of PostHog's good answers that is compared with the shield's own. A
	// flag that disagrees is left out until its definition changes. Default: 0.
	Shadow Sample `json:"shadow,omitempty" args:"<share>"`

	// Says that flags are meant for everybody, whatever else the site does.
	Public bool `json:"public,omitempty" args:""`

	binding
	handler *flagfallback.Handler
}

// A SecretKey lets the shield read the flag definitions of one project.
type SecretKey struct {
	// The project's token.
	Token string `json:"token"`
	// A secret or personal API key.
	Key Secret `json:"key"`
}

// A Sample is a [Share], or 0, or "off".
type Sample string

// UnmarshalJSON implements [json.Unmarshaler].
func (v *Sample) UnmarshalJSON(data []byte) error { return textOrNumber(data, v, "") }

func (v Sample) check() error {
	share, err := strconv.ParseFloat(string(v), 64)
	return malformed(v, v == "off" || err == nil && 0 <= share && share <= 1, "a share from 0 to 1, such as 0.01")
}

// CaddyModule returns the Caddy module information.
func (*FlagFallback) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.flag_fallback", New: func() caddy.Module { return new(FlagFallback) }}
}

// UnmarshalCaddyfile implements [caddyfile.Unmarshaler].
//
//	flag_fallback [<matcher>] [<shield>] {
//		secret_key <token> <key>
//		wait <duration>
//		shadow <share>
//		public
//	}
func (h *FlagFallback) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	return parseDirective(d, &h.Shield, h.lines())
}

func (h *FlagFallback) lines() lines {
	return taggedLines(h).and(lines{
		"secret_key": {usage: "<token> <key>", repeats: true, take: func(args []string) error {
			h.SecretKeys = append(h.SecretKeys, SecretKey{args[0], Secret(args[1])})
			return nil
		}},
	})
}

// Provision implements [caddy.Provisioner].
func (h *FlagFallback) Provision(ctx caddy.Context) error {
	settings, err := expanded(h)
	if err != nil {
		return err
	}
	keys, err := keysByToken(settings.SecretKeys)
	if err != nil {
		return fmt.Errorf("secret_key: %w", err)
	}
	if h.binding, err = bind(ctx, h.Shield); err != nil {
		return err
	}
	h.handler = h.in.fallback.Handler(flagfallback.HandlerOptions{Keys: keys, Wait: settings.Wait.value(), Shadow: Share(settings.Shadow).value()})
	return nil
}

// keysByToken quotes a token only once it is sure to be no key.
func keysByToken(list []SecretKey) (keys map[string]string, err error) {
	for _, k := range list {
		switch {
		case !hypercache.ValidKey(k.Token), secretkey.Is(k.Token):
			return nil, errors.New("the project's token must come first; expected: secret_key <token> <key>")
		case k.Key == "", strings.ContainsFunc(string(k.Key), func(c rune) bool { return c <= ' ' || c > '~' }):
			return nil, fmt.Errorf("the key of %s is empty, or has a space or a character that no key has", k.Token)
		}
		if err := put(&keys, k.Token, string(k.Key)); err != nil {
			return nil, err
		}
	}
	return keys, nil
}

// Cleanup implements [caddy.CleanerUpper].
func (h *FlagFallback) Cleanup() error {
	if h.handler != nil {
		h.handler.Close()
	}
	return nil
}

// ServeHTTP implements [caddyhttp.MiddlewareHandler].
func (h *FlagFallback) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if !flagfallback.Handles(r) {
		return next.ServeHTTP(w, r)
	}
	if err := h.awaitAdmission(); err != nil {
		return err
	}
	return h.handler.Serve(w, r, nextProxy{next})
}

// A nextProxy is the rest of a route, as a [flagfallback.Proxy].
type nextProxy struct{ caddyhttp.Handler }

func (nextProxy) Status(err error) int {
	if failure, ok := errors.AsType[caddyhttp.HandlerError](err); ok && failure.StatusCode != 0 {
		return failure.StatusCode
	}
	return http.StatusInternalServerError
}

// Detach gives the copy variables and placeholders of its own, since the server still uses
// the request's. They start as those were, for a proxy whose upstream depends on them.
func (nextProxy) Detach(w http.ResponseWriter, r *http.Request) *http.Request {
	ctx, repl := r.Context(), caddy.NewReplacer()
	server, _ := ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
	detached := caddyhttp.PrepareRequest(r.Clone(context.WithoutCancel(ctx)), repl, w, server)
	repl.Map(ctx.Value(caddy.ReplacerCtxKey).(*caddy.Replacer).Get)
	maps.Copy(varsOf(detached), varsOf(r))
	return detached
}

func varsOf(r *http.Request) map[string]any {
	vars, _ := r.Context().Value(caddyhttp.VarsCtxKey).(map[string]any)
	return vars
}

func (in *instance) buildFallback() (err error) {
	in.fallback, err = flagfallback.Register(in.store, flagfallback.Options{
		Definitions: in.flags.ForToken, Config: in.configs.Handler(remoteconfig.HandlerOptions{}).Serve,
		Counters: in.metrics.FlagCounters(), Logger: in.log,
	})
	return err
}
