package caddymodule

import (
	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// The handlers go before handle, so that a catch-all one cannot shadow them,
// and team_auth goes with Caddy's other guards. posthog_headers goes right before the
// proxy, so that every guard still sees the whole request.
func init() {
	registerHandler[TeamAuth]("team_auth", httpcaddyfile.After, "forward_auth")
	registerHandler[ShieldAPI]("shield_api", httpcaddyfile.Before, "handle")
	registerHandler[RemoteConfig]("remote_config", httpcaddyfile.Before, "handle")
	registerHandler[FlagDefinitions]("flag_definitions", httpcaddyfile.Before, "handle")
	registerHandler[FlagFallback]("flag_fallback", httpcaddyfile.Before, "handle")
	registerHandler[SDKAssets]("sdk_assets", httpcaddyfile.Before, "handle")
	registerHandler[ShieldDocument]("shield_document", httpcaddyfile.Before, "handle")
	registerHandler[PostHogHeaders]("posthog_headers", httpcaddyfile.Before, "reverse_proxy")
}

// directives has the block of each handler, by its name in a Caddyfile.
var directives = map[string]lines{"posthog_proxy": taggedLines(new(proxyOptions))}

// blockOf returns the lines of a module's block.
func blockOf(module any) lines {
	if own, ok := module.(interface{ lines() lines }); ok {
		return own.lines()
	}
	return taggedLines(module)
}

// registerHandler registers a module and its directive.
func registerHandler[T any, P interface {
	*T
	caddy.Module
	caddyfile.Unmarshaler
	caddyhttp.MiddlewareHandler
}](name string, position httpcaddyfile.Positional, standard string) {
	caddy.RegisterModule(P(new(T)))
	directives[name] = blockOf(new(T))
	httpcaddyfile.RegisterHandlerDirective(name, func(h httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
		handler := P(new(T))
		return handler, handler.UnmarshalCaddyfile(h.Dispenser)
	})
	httpcaddyfile.RegisterDirectiveOrder(name, position, standard)
}

// parseDirective reads a directive whose only argument is the shield's name.
func parseDirective(d *caddyfile.Dispenser, shield *string, block lines) error {
	d.Next()
	return line{usage: "[<shield>]", block: func() lines { return block }, take: func(args []string) error {
		*shield = optional(args, 0)
		return nil
	}}.parse(d, d.Val())
}

func optional(args []string, i int) string {
	if i < len(args) {
		return args[i]
	}
	return ""
}

// UnmarshalCaddyfile implements [caddyfile.Unmarshaler].
//
//	remote_config [<matcher>] [<shield>] {
//		browser_ttl <duration>
//		cdn_ttl <duration>
//		private | public
//		pass_thru
//	}
func (h *RemoteConfig) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	return parseDirective(d, &h.Shield, taggedLines(h))
}

// UnmarshalCaddyfile implements [caddyfile.Unmarshaler].
//
//	shield_document [<matcher>] <document> [<shield>] {
//		browser_ttl <duration>
//		cdn_ttl <duration>
//		private | public
//		key <placeholder>
//		pass_thru
//	}
func (h *ShieldDocument) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	return line{usage: "<document> [<shield>]", block: func() lines { return taggedLines(h) }, take: func(args []string) error {
		h.Document, h.Shield = args[0], optional(args, 1)
		return checkServable(h.Document)
	}}.parse(d, d.Val())
}

// UnmarshalCaddyfile implements [caddyfile.Unmarshaler].
//
//	flag_definitions [<matcher>] [<shield>] {
//		public
//	}
func (h *FlagDefinitions) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	return parseDirective(d, &h.Shield, taggedLines(h))
}

// UnmarshalCaddyfile implements [caddyfile.Unmarshaler].
//
//	team_auth [<matcher>] [<shield>] {
//		token <placeholder>
//	}
func (h *TeamAuth) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	return parseDirective(d, &h.Shield, taggedLines(h))
}

// UnmarshalCaddyfile implements [caddyfile.Unmarshaler].
//
//	shield_api [<matcher>] [<shield>] {
//		token <secret>
//		allow <range>...
//		public
//	}
func (h *ShieldAPI) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	if err := parseDirective(d, &h.Shield, taggedLines(h)); err != nil {
		return err
	}
	if h.Token == "" {
		return d.Errf("shield_api: %v", errNoToken)
	}
	return nil
}
