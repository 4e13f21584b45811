package caddymodule

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"
	"github.com/caddyserver/caddy/v2/modules/caddytls"

	"github.com/configshield/configshield/internal/fetch"
)

// It takes every request, so it comes after all that take only some.
func init() {
	httpcaddyfile.RegisterHandlerDirective("posthog_proxy", parsePostHogProxy)
	httpcaddyfile.RegisterDirectiveOrder("posthog_proxy", httpcaddyfile.After, "reverse_proxy")
}

// proxyOptions are the lines of posthog_proxy's block, which it gives to each of its handlers.
type proxyOptions struct {
	Private bool `json:"private" args:""`
	Public  bool `json:"public" args:""`
}

// parsePostHogProxy expands
//
//	posthog_proxy [<matcher>] [<shield>] {
//		private | public
//	}
//
// into remote_config, flag_definitions, sdk_assets, posthog_headers and a reverse_proxy to
// the shield's source. If that has an assets host, what is left of /static/ and /array/
// goes there first, and to the main host if it is refused.
func parsePostHogProxy(h httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
	var shield string
	var opts proxyOptions
	if err := parseDirective(h.Dispenser, &shield, taggedLines(&opts)); err != nil {
		return nil, err
	}
	source, err := postHogSourceOf(h, shield)
	if err != nil {
		return nil, h.Errf("posthog_proxy: %v", err)
	}
	main, err := proxyTo(source.URL, source.CAFile)
	if err != nil {
		return nil, h.Errf("posthog_proxy: the source: %v", err)
	}
	ttls := TTLs{Private: opts.Private, Public: opts.Public}
	routes := caddyhttp.RouteList{routeTo(
		&RemoteConfig{Shield: shield, TTLs: ttls}, &FlagDefinitions{Shield: shield, Public: opts.Public}, &SDKAssets{Shield: shield, TTLs: ttls},
		&PostHogHeaders{AllPaths: isPostHogCloud(source.URL)},
	)}
	if source.Assets != "" {
		assets, err := proxyTo(source.Assets, source.CAFile)
		if err != nil {
			return nil, h.Errf("posthog_proxy: assets: %v", err)
		}
		assets.HandleResponse = []caddyhttp.ResponseHandler{{
			Match: &caddyhttp.ResponseMatcher{StatusCode: []int{http.StatusForbidden}}, Routes: caddyhttp.RouteList{routeTo(main)},
		}}
		route := routeTo(assets)
		route.MatcherSetsRaw = caddyhttp.RawMatcherSets{{
			"path": h.JSON(caddyhttp.MatchPath{"/static/*", "/array/*"}), "method": h.JSON(caddyhttp.MatchMethod{http.MethodGet, http.MethodHead}),
		}}
		routes = append(routes, route)
	}
	return &caddyhttp.Subroute{Routes: append(routes, routeTo(main))}, nil
}

// postHogSourceOf replaces placeholders at once, since a reverse_proxy must know
// its scheme before it starts.
func postHogSourceOf(h httpcaddyfile.Helper, name string) (*PostHogSource, error) {
	var app App
	if option, ok := h.Option(appName).(httpcaddyfile.App); ok {
		if err := json.Unmarshal(option.Value, &app); err != nil {
			return nil, err
		}
	}
	name = shieldName(name)
	shield := app.Shields[name]
	if shield == nil || !shield.hasPostHog() {
		return nil, fmt.Errorf("it needs a shield %s with source posthog, in the global option %s", name, appName)
	}
	source := shield.Source.PostHog
	return expanded(&PostHogSource{URL: source.URL, Assets: source.Assets, CAFile: source.CAFile})
}

// isPostHogCloud reports whether the source has no web interface that a proxy could serve.
func isPostHogCloud(address URL) bool {
	u, err := fetch.ParseURL(string(address))
	return err == nil && strings.HasSuffix(strings.ToLower(u.Hostname()), ".posthog.com")
}

// proxyTo leaves out the URL's credentials, which are the shield's and not its
// visitors'.
func proxyTo(address URL, caFile string) (*reverseproxy.Handler, error) {
	u, err := fetch.ParseURL(string(address))
	if err != nil {
		return nil, err
	}
	proxy := &reverseproxy.Handler{
		Headers: &headers.Handler{Request: &headers.HeaderOps{Set: http.Header{"Host": {u.Host}}}},
	}
	port := "80"
	if u.Scheme == "https" {
		port = "443"
		var config reverseproxy.TLSConfig
		if caFile != "" {
			config.CARaw = caddyconfig.JSONModuleObject(caddytls.FileCAPool{TrustedCACertPEMFiles: []string{caFile}}, "provider", "file", nil)
		}
		proxy.TransportRaw = caddyconfig.JSONModuleObject(reverseproxy.HTTPTransport{TLS: &config}, "protocol", "http", nil)
	}
	proxy.Upstreams = reverseproxy.UpstreamPool{{Dial: net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), port))}}
	if prefix := strings.TrimSuffix(u.EscapedPath(), "/"); prefix != "" {
		proxy.Rewrite = &rewrite.Rewrite{URI: prefix + "{http.request.uri.path}"}
	}
	return proxy, nil
}

func routeTo(handlers ...caddy.Module) (route caddyhttp.Route) {
	for _, handler := range handlers {
		route.HandlersRaw = append(route.HandlersRaw, caddyconfig.JSONModuleObject(handler, "handler", handler.CaddyModule().ID.Name(), nil))
	}
	return route
}
