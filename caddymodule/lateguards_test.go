package caddymodule

import (
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// lateGuardsIn takes ; for a new line.
func lateGuardsIn(t *testing.T, site string) (details string) {
	t.Helper()
	t.Setenv("XDG_DATA_HOME", t.TempDir())
	site = strings.NewReplacer("API", "shield_api {;token t;}", "AUTH", "basic_auth {;u JDJhJDA0JA==;}").Replace("@denied not client_ip 10.0.0.0/8;" + site)
	config, err := adapt(caddyfileOf("source posthog http://127.0.0.1:1\ndocument theme", strings.ReplaceAll(site, ";", "\n")))
	if err != nil {
		t.Fatal(site, err)
	}
	ctx, err := caddy.ProvisionContext(config)
	if err != nil {
		t.Fatal(site, err)
	}
	shields, _ := ctx.App(appName)
	defer func() { _ = shields.(*App).Cleanup() }()
	app, _ := ctx.App("http")
	for _, server := range app.(*caddyhttp.App).Servers {
		for _, late := range lateGuards(server) {
			details += late.Detail + "\n"
		}
	}
	return details
}

func TestGuardThatRunsAfterAHandlerIsNamed(t *testing.T) {
	for site, want := range map[string]string{
		"abort @denied;remote_config":                                                "on :8080, abort (not client_ip 10.0.0.0/8) runs after remote_config, and so does not guard requests such as GET /remote_config/example",
		"respond @denied 403;API":                                                    "respond (not client_ip 10.0.0.0/8) runs after shield_api",
		"respond @denied 404;API":                                                    "respond (",
		"respond @denied Denied;flag_definitions":                                    "after flag_definitions",
		"error @denied 403;sdk_assets":                                               "error (not client_ip 10.0.0.0/8) runs after sdk_assets",
		"handle @denied {;abort;};shield_document /themes/* theme":                   "in a handle or route block runs after shield_document",
		"handle @denied {;redir https://example.com;};remote_config":                 "redir (",
		"@in client_ip ::1;handle @in {;file_server;};handle {;abort;};API":          "abort (not client_ip ::1)",
		"remote_config;abort @denied;respond 403":                                    "abort (not client_ip",
		"route {;abort @denied;};remote_config":                                      "abort (",
		"route {;remote_config;abort @denied;}":                                      "abort (",
		"handle /array/* {;remote_config;};handle @denied {;abort;}":                 "GET /array/example/config",
		"handle_path /ph/* {;remote_config;};abort @denied":                          "GET /ph/remote_config/example",
		"handle_path /ph/* {;remote_config;abort /array/*;}":                         "GET /ph/array/example/config",
		"handle /config_shield/* {;AUTH;};API":                                       "basic_auth (path /config_shield/*)",
		"handle /array/* {;forward_auth 127.0.0.1:1 {;uri /;};};remote_config":       "forward_auth (",
		"handle /themes/* {;team_auth;};shield_document /themes/* theme":             "team_auth (",
		"respond /array/phc_secret/* 403;remote_config":                              "GET /array/phc_secret/config",
		"respond /themes/secret 404;shield_document /themes/* theme":                 "GET /themes/secret",
		"@x path_regexp ^/remote_config/phc_x;abort @x;remote_config":                "GET /remote_config/phc_x",
		"@write not method GET;abort @write;API":                                     "PUT /config_shield/default/example",
		"@x not header X-Key hunter2;abort @x;remote_config":                         "(not header X-Key) runs",
		"@x `path('/array/*') && !client_ip('10.0.0.0/8')`;abort @x;remote_config":   "abort (expression)",
		"@in client_ip 10.0.0.0/8;@x header A b;remote_config @in;abort @x":          "abort (header A)",
		"remote_config;handle {;invoke deny;};};&(deny) {;@d client_ip ::1;abort @d": "abort (client_ip ::1)",
		"};http://a.example {;@d client_ip ::1;abort @d;remote_config":               "on a.example, abort",
	} {
		if got := lateGuardsIn(t, site); !strings.Contains(got, want) || strings.Count(got, "\n") != 1 {
			t.Errorf("%s: got %q, want one finding with %q", site, got, want)
		}
	}
}

func TestRuleThatGuardsInTimeOrIsNoGuardIsNotNamed(t *testing.T) {
	const all = "remote_config;flag_definitions;sdk_assets;shield_document /themes/* theme;API;"
	for _, site := range []string{
		all + "respond 404",
		all + "respond /* 403",
		all + "abort",
		all + "handle {;error 404;}",
		all + "handle {;AUTH;reverse_proxy 127.0.0.1:1;}",
		all + "reverse_proxy @denied 127.0.0.1:1",
		all + "AUTH;redir @denied /away",
		all + "respond /health 200;respond /static/robots.txt ok",
		all + "respond /admin/* 403;@php path *.php;abort @php",
		all + "respond /array/* 404;respond /themes/* 404",
		all + "@x {;path /admin/*;not client_ip 10.0.0.0/8;};abort @x",
		all + "handle /admin/* {;abort @denied;}",
		all + "handle_path /app/* {;abort /array/*;}",
		all + "@x path_regexp ^/wp-;abort @x",
		all + "@x `path('/admin/*')`;abort @x",
		all + "@x not file;error @x 404",
		all + "@x method OPTIONS;respond @x 204",
		all + "handle_errors {;abort @denied;}",
		"route {;abort @denied;" + all + "}",
		"handle @denied {;abort;};handle {;" + all + "}",
		"posthog_proxy;abort @denied",
		"@in client_ip ::1;handle @in {;" + all + "reverse_proxy 127.0.0.1:1;};handle {;abort;}",
		all + "@in client_ip ::1;handle @in {;file_server;};respond 404",
		"flag_fallback;team_auth;abort @denied",
		"remote_config;@x method POST;abort @x",
		"remote_config;@x not path /array/* /remote_config/*;abort @x",
		"handle_path /ph/* {;remote_config;};abort /array/*",
		"handle /api/themes/* {;shield_document theme;};handle /api/* {;AUTH;}",
		"@in client_ip 10.0.0.0/8;remote_config @in;abort @denied;respond /array/* 403",
		"shield_api {;token t;allow 10.0.0.0/8;};abort @denied",
		"};http://a.example {;remote_config;};http://b.example {;@d client_ip ::1;abort @d",
	} {
		if got := lateGuardsIn(t, site); got != "" {
			t.Errorf("%s: got %s", site, got)
		}
	}
}
