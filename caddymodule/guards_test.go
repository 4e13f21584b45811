package caddymodule

import (
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// A plugIn is a stand-in for a handler of which nothing is known.
type plugIn struct{}

func (plugIn) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.plug_in", New: func() caddy.Module { return new(plugIn) }}
}

func (plugIn) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	return next.ServeHTTP(w, r)
}

func init() {
	caddy.RegisterModule(plugIn{})
	httpcaddyfile.RegisterHandlerDirective("plug_in", func(httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) { return plugIn{}, nil })
	httpcaddyfile.RegisterDirectiveOrder("plug_in", httpcaddyfile.After, "basic_auth")
}

// In the sites below, ; is a new line, and these words stand for more.
var siteWords = strings.NewReplacer(
	";", "\n",
	"ALL", "remote_config\nflag_definitions\nsdk_assets\nshield_document /themes/* theme\nshield_api {\ntoken "+goodToken+"\n}",
	"THEMES", "shield_document /themes/* theme",
	"API", "shield_api {\ntoken "+goodToken+"\n}",
	"TOKEN", "token "+goodToken,
	"AUTH", "basic_auth {\nu JDJhJDA0JA==\n}",
	"ACCOUNTS", "{\nu JDJhJDA0JA==\n}",
	"PROXY", "reverse_proxy 127.0.0.1:1",
	"UPSTREAM", "127.0.0.1:1",
)

const denied = "@denied not client_ip 10.0.0.0/8;"

// judged provisions a site and judges it, as a start does.
func judged(tb testing.TB, shield, site string) (*App, error) {
	tb.Helper()
	tb.Setenv("XDG_DATA_HOME", tb.TempDir())
	config, err := adapt(caddyfileOf("source posthog http://127.0.0.1:1\ndocument theme\n"+siteWords.Replace(shield), siteWords.Replace(denied+site)))
	if err != nil {
		tb.Fatal(site, err)
	}
	ctx, err := caddy.ProvisionContext(config)
	if err != nil {
		return nil, err
	}
	loaded, _ := ctx.App(appName)
	app := loaded.(*App)
	defer func() { _ = app.Cleanup() }()
	if err := app.judgeHandlers(); err != nil {
		tb.Fatalf("%s: caddy validate would pass, and the start fail: %v", site, err)
	}
	return app, nil
}

// load returns why replies are private, by directive.
func load(tb testing.TB, shield, site string) (private map[string]string, _ error) {
	tb.Helper()
	app, err := judged(tb, shield, site)
	if err != nil {
		return nil, err
	}
	private = map[string]string{}
	for _, h := range app.handlers {
		if h.private && h.kinds != nil {
			private[h.module.Describe().Directive] += h.verdict.Private + ". "
		}
	}
	return private, nil
}

var leakingSites = map[string]string{
	// The rule runs too late.
	"abort @denied;remote_config":                                                      "on :8080, `abort` (not client_ip 10.0.0.0/8) runs after remote_config",
	"respond @denied 403;API":                                                          "`respond 403` (not client_ip 10.0.0.0/8) runs after shield_api",
	"respond @denied 404;API":                                                          "`respond 404` (",
	"respond @denied Denied;flag_definitions":                                          "after flag_definitions",
	"error @denied 403;sdk_assets":                                                     "`error 403` (not client_ip 10.0.0.0/8) runs after sdk_assets",
	"abort @denied;flag_fallback;PROXY":                                                "after flag_fallback",
	"handle @denied {;abort;};THEMES":                                                  "runs after shield_document",
	"handle @denied {;redir https://example.com;};remote_config":                       "`redir https://example.com 302` (",
	"handle @denied {;file_server {;status 403;};};remote_config":                      "`respond 403` (",
	"handle {;AUTH;PROXY;};remote_config":                                              "`basic_auth` runs after remote_config",
	"handle {;AUTH;PROXY;};API":                                                        "basic_auth cannot guard shield_api",
	"route {;AUTH;PROXY;};THEMES":                                                      "`basic_auth` runs after shield_document",
	"handle /config_shield/* {;AUTH;};API":                                             "`basic_auth` (path /config_shield/*)",
	"handle /array/* {;forward_auth UPSTREAM {;uri /;};};remote_config":                "`forward_auth` (",
	"handle /themes/* {;team_auth;};THEMES":                                            "`team_auth` runs after shield_document",
	"remote_config;abort @denied;respond 403":                                          "`abort` (not client_ip",
	"remote_config;abort @denied;handle {;PROXY;}":                                     "`abort` (not client_ip",
	"route {;abort @denied;};remote_config":                                            "`abort` (",
	"route {;remote_config;abort @denied;}":                                            "`abort` (",
	"handle /array/* {;remote_config;};handle @denied {;abort;}":                       "GET /array/example/config",
	"handle_path /ph/* {;remote_config;};abort @denied":                                "GET /ph/remote_config/example",
	"handle_path /ph/* {;posthog_proxy;};abort @denied":                                "GET /ph/remote_config/example",
	"handle_path /a/* {;handle_path /b/* {;THEMES;};};abort @denied":                   "GET /a/b/themes/example",
	"handle_path /ph/* {;remote_config;};@x {;path /ph/*;not client_ip ::1;};abort @x": "GET /ph/remote_config/example",
	"handle_errors {;remote_config;abort @denied;}":                                    "`abort` (",
	"@x not header X-Key hunter2;abort @x;remote_config":                               "(not header X-Key <value>) runs",
	"@x not query key=hunter2;abort @x;remote_config":                                  "(not query key=<value>) runs",
	"@x `{header.X-Key} != 'hunter2.a'`;abort @x;remote_config":                        "'<value>'",
	"@x `!{uri}.contains('key=hunter2')`;abort @x;remote_config":                       "`abort` (expression",
	"@x header User-Agent *bot*;respond @x 403;remote_config":                          "(header User-Agent *bot*)",
	"@x not header Origin https://a.example;abort @x;remote_config":                    "(not header Origin https://a.example)",
	"vars @denied out 1;@x vars out 1;respond @x 404;remote_config":                    "(vars out <value>)",
	"@x {;file /maintenance;not client_ip ::1;};error @x 503;THEMES":                   "`error 503` (",
	"@write not method GET;abort @write;API":                                           "PUT /config_shield/default/example",
	"@in client_ip 10.0.0.0/8;@x header A b;remote_config @in;abort @x":                "`abort` (header A <value>)",
	"shield_api {;TOKEN;allow 10.0.0.0/7;};abort @denied":                              "after shield_api",
	"@x `path('/array/*') && !client_ip('10.0.0.0/8')`;abort @x;remote_config":         "`abort` (expression `path('/array/*') && !client_ip('10.0.0.0/8')`)",
	"@x {;path /remote_config/phc_x*;not client_ip ::1;};abort @x;remote_config":       "GET /remote_config/phc_x",
	"@x {;path *-internal;not client_ip ::1;};abort @x;THEMES":                         "GET /themes/-internal",
	"THEMES;handle /themes/a-* {;@b path *-b;handle @b {;AUTH;};}":                     "GET /themes/a--b",
	"remote_config;handle {;invoke deny;};};&(deny) {;@d client_ip ::1;abort @d":       "`abort` (client_ip ::1)",
	"};http://a.example {;@d client_ip ::1;abort @d;remote_config":                     "on a.example, `abort`",
	"};http://*.example {;@x host a.example;abort @x;remote_config":                    "on a.example, `abort`",
	"@odd `{path}.size() == 77`;handle @odd {;remote_config;};abort @denied":           "`abort` (",

	"remote_config;handle @denied {;rewrite /denied.html;PROXY;};handle {;PROXY;}":               "`reverse_proxy` (not client_ip",
	"remote_config;handle @denied {;root /denied;file_server;}":                                  "`file_server` (not client_ip",
	"forward_auth UPSTREAM {;uri /user;};THEMES;handle {;forward_auth UPSTREAM {;uri /admin;};}": "`forward_auth` runs after",
	"AUTH;THEMES;handle {;basic_auth {;admin JDJhJDA0JA==;};}":                                   "`basic_auth` runs after",
	"remote_config;handle {;abort @denied;AUTH;PROXY;}":                                          "So does `abort` (not client_ip",
	"@x `!header_regexp('Authorization', '^hunter2$')`;abort @x;THEMES":                          "header_regexp('Authorization', '<value>')",
	"@x `{header.X-Key} != '/hunter2'`;abort @x;THEMES":                                          "'<value>'",

	// It refuses the callers that another late rule leaves.
	"@in client_ip ::1;handle @in {;PROXY;};handle {;respond Denied;};THEMES": "no other rule takes (not client_ip ::1)",
	"@in client_ip ::1;handle @in {;PROXY;};handle {;error 404;};THEMES":      "no other rule takes (not client_ip ::1)",
	"@in client_ip ::1;handle @in {;file_server;};handle {;abort;};API":       "no other rule takes (not client_ip ::1)",
	"@in header X-Key hunter2;handle @in {;PROXY;};respond 403;THEMES":        "(not header X-Key <value>)",

	// It refuses everybody some of the documents.
	"@x not path /themes/open /themes/acme;respond @x 404;THEMES":        "GET /themes/example",
	"@x path */internal */internal.json;respond @x 403;THEMES":           "GET /themes/internal",
	"@x path_regexp /internal(\\.json)?$;respond @x 403;THEMES":          "GET /themes/internal",
	"respond /config_shield/* 403;API":                                   "after shield_api",
	"handle_path /ph/* {;remote_config;abort /array/*;}":                 "GET /ph/array/example/config",
	"respond /array/phc_secret/* 403;remote_config":                      "GET /array/phc_secret/config",
	"respond /themes/secret 404;THEMES":                                  "GET /themes/secret",
	"@x path_regexp ^/remote_config/phc_x;abort @x;remote_config":        "GET /remote_config/phc_x",
	"@x path_regexp ^/themes/(?:[0-9]+|staff)$;abort @x;THEMES":          "GET /themes/0",
	"@x `{path}.startsWith('/themes/staff')`;error @x 403;THEMES":        "GET /themes/staff",
	"map {path} {no} {;/themes/staff 1;};@x vars {no} 1;abort @x;THEMES": "GET /themes/staff",

	// It covers only some of a document's URLs.
	"basic_auth /remote_config/* ACCOUNTS;remote_config":                                     "guards GET /remote_config/example, but remote_config gives anybody the same document at GET /array/example/config",
	"basic_auth /array/* ACCOUNTS;posthog_proxy":                                             "at GET /remote_config/example",
	"basic_auth /themes/internal ACCOUNTS;THEMES":                                            "at GET /themes/internal",
	"basic_auth /themes/internal* ACCOUNTS;THEMES":                                           "at GET /themes/x/internal",
	"basic_auth /themes/acme.com.json ACCOUNTS;THEMES":                                       "guards GET /themes/acme.com.json",
	"basic_auth /themes/private/* ACCOUNTS;THEMES":                                           "guards GET /themes/private/",
	"@x path */internal;basic_auth @x ACCOUNTS;THEMES":                                       "`basic_auth` (path */internal)",
	"@x not path /themes/open-*;basic_auth @x ACCOUNTS;THEMES":                               "gives anybody",
	"@x path_regexp ^/themes/;basic_auth @x ACCOUNTS;THEMES":                                 "at GET /THEMES/example",
	"@x url_pattern /themes/:name;basic_auth @x ACCOUNTS;THEMES":                             "gives anybody",
	"@x path /remote_config/* /array/*/config /array/*/config.js;team_auth @x;remote_config": "at GET /array/example/config.js/",
	"forward_auth /flags/* UPSTREAM {;uri /;};flag_definitions":                              "at GET /api/feature_flag/local_evaluation",
	"@x {;path /array/*;not client_ip ::1;};route {;abort @x;remote_config;}":                "at GET /remote_config/example",
	"route {;abort /themes/internal;THEMES;}":                                                "guards GET /themes/internal,",
	"handle /themes/internal {;respond 403;};handle {;THEMES;}":                              "guards GET /themes/internal,",
	"route {;abort /config_shield/default/export;API;}":                                      "at GET /config_shield/default/export/",
	"handle /staff/* {;AUTH;shield_document theme;};THEMES":                                  "guards GET /staff/",
	"@in {;path /array/*;client_ip ::1;};remote_config @in;remote_config /remote_config/*":   "at GET /remote_config/example",
	"route {;basic_auth /themes/* ACCOUNTS;rewrite /t/* /themes/{path.1};THEMES;}":           "at GET /t/",

	// A deferred header has the last word.
	"header {;Cache-Control \"public, max-age=60\";-Server;};flag_definitions":              "header {\n\t\tCache-Control \"public, max-age=60\"\n\t}",
	"header >Cache-Control max-age=60;AUTH;remote_config":                                   "a deferred `header`",
	"header {;Cache-Control public;defer;};team_auth;PROXY":                                 "after team_auth",
	"header ?CDN-Cache-Control max-age=60;API":                                              "Cdn-Cache-Control \"max-age=60\"",
	"header >Cache-Control private public;THEMES":                                           "a deferred `header`",
	"header {;Cache-Control public;match {;header ETag *;};};THEMES":                        "a deferred `header`",
	"header {;Cache-Control public;match {;header Content-Type *charset*;};};remote_config": "a deferred `header`",
	"header /themes/* {;Cache-Control public;-ETag;};THEMES":                                "header /themes/* {\n",
	"header -Cache-*;THEMES":                                                                "Do not delete Cache-Control",
}

func TestSiteThatWouldLeakDoesNotLoad(t *testing.T) {
	for site, want := range leakingSites {
		if _, err := load(t, "", site); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s:\ngot %v\nwant %q", site, err, want)
		} else if text := err.Error(); strings.Contains(text, "hunter2") || strings.Contains(text, goodToken) || strings.Contains(text, "JDJhJDA0JA") {
			t.Errorf("%s: a secret is in %s", site, text)
		}
	}
}

var pastedLines = regexp.MustCompile(`(?m)(^\t.*\n?)+`)

func TestBothMendsOfARefusalCanBePasted(t *testing.T) {
	fillIn := strings.NewReplacer("<secret>", goodToken, "<user> <hash>", "u JDJhJDA0JA==", "<upstream>", "127.0.0.1:1", "<path>", "/", "<value>", "hunter2")
	for site, handlers := range map[string][]string{
		"abort @denied;%s":                                                     {"remote_config", "THEMES", "API", "sdk_assets", "flag_definitions", "flag_fallback", "remote_config {;cdn_ttl 1h;}"},
		"abort @denied;handle {;PROXY;};%s":                                    {"remote_config", "THEMES"},
		"handle @denied {;respond 403;};handle {;PROXY;};%s":                   {"remote_config", "API"},
		"handle {;respond @denied 403;respond app;};%s":                        {"remote_config"},
		"@in client_ip ::1;handle {;respond @in app;respond 403;};%s":          {"remote_config"},
		"handle {;AUTH;PROXY;};%s":                                             {"remote_config", "THEMES"},
		"route {;forward_auth UPSTREAM {;uri /;};PROXY;};%s":                   {"remote_config"},
		"handle_path /ph/* {;error @denied 403;%s;}":                           {"remote_config"},
		"@in client_ip ::1;handle @in {;PROXY;};handle {;abort;};%s":           {"remote_config"},
		"@x not {;header X-Key hunter2;client_ip ::1;};abort @x;%s":            {"remote_config"},
		"basic_auth /remote_config/* ACCOUNTS;%s":                              {"remote_config"},
		"basic_auth /themes/internal ACCOUNTS;%s":                              {"THEMES"},
		"@in {;path /array/*;client_ip ::1;};remote_config @in;respond 404;%s": {"remote_config /remote_config/*"},
		"abort @denied;handle_path /ph/* {;%s;}":                               {"posthog_proxy"},
		"basic_auth /array/* ACCOUNTS;%s":                                      {"posthog_proxy"},
		"handle {;abort @denied;AUTH;PROXY;};%s":                               {"remote_config"},
		"handle {;abort @denied;PROXY;};%s":                                    {"flag_fallback", "sdk_assets"},
		"abort @denied;@bot header User-Agent *bot*;respond @bot 403;%s":       {"remote_config"},
		"@x `path('/array/*') && !client_ip('10.0.0.0/8')`;abort @x;%s":        {"remote_config"},
		"@x path /themes/secret /themes/acme;respond @x 403;%s":                {"THEMES"},
		"respond /array/secret/* 403;%s":                                       {"remote_config"},
		"respond /themes/secret 403;%s":                                        {"THEMES"},
	} {
		for _, handler := range handlers {
			_, err := load(t, "", fmt.Sprintf(site, handler))
			if err == nil {
				t.Fatalf("%s with %s loads", site, handler)
			}
			mends := pastedLines.FindAllString(err.Error(), -1)
			if len(mends) != 2 {
				t.Fatalf("want two mends in %v", err)
			}
			for i, mend := range mends {
				private, again := load(t, "", fmt.Sprintf(site, fillIn.Replace(mend)))
				isCacheable := !strings.HasPrefix(handler, "flag_") && handler != "API"
				wantPrivate := strings.Contains(site, "remote_config @in") || i == 0 && isCacheable && !strings.Contains(site, "/secret")
				if again != nil || (len(private) > 0) != wantPrivate {
					t.Errorf("%s with\n%s\nis private for %q, and gives %v", site, mend, private, again)
				}
			}
		}
	}
}

func TestRuleThatLooksAtTheCallerFirstMakesRepliesPrivate(t *testing.T) {
	for site, want := range map[string]string{
		"AUTH;ALL":                                          "`basic_auth` runs first",
		"team_auth;ALL":                                     "`team_auth` runs first",
		"forward_auth UPSTREAM {;uri /;};ALL":               "`forward_auth` runs first",
		"route {;abort @denied;ALL;}":                       "`abort` (not client_ip 10.0.0.0/8) runs first",
		"handle @denied {;abort;};handle {;ALL;}":           "`abort` (",
		"redir @denied /away;ALL":                           "`redir /away 302` (",
		"posthog_proxy;abort @denied":                       "`abort` (",
		"basic_auth @denied ACCOUNTS;remote_config":         "`basic_auth` (",
		"@x path */internal*;basic_auth @x ACCOUNTS;THEMES": "`basic_auth` (path */internal*)",
		"basic_auth /static/admin/* ACCOUNTS;sdk_assets":    "`basic_auth` (",
		"AUTH;remote_config;handle {;AUTH;PROXY;}":          "`basic_auth` runs first",
		"@in client_ip 10.0.0.0/8;remote_config @in":        "looks at the caller first (client_ip 10.0.0.0/8)",
		"@in client_ip 10.1.0.0/16;remote_config @in;abort @denied;respond /array/* 403":                          "runs first",
		"@in client_ip ::1;handle @in {;ALL;PROXY;};handle {;abort;}":                                             "looks at the caller first (client_ip ::1)",
		"@x path /remote_config/phc_x* /array/phc_x*;basic_auth @x ACCOUNTS;remote_config":                        "`basic_auth` (",
		"@x not header X-Key hunter2;route {;respond @x 403;THEMES;}":                                             "(not header X-Key <value>)",
		"@x header_regexp Cookie beta;handle @x {;PROXY;};handle {;remote_config;}":                               "header_regexp Cookie <value>",
		"@x not query key=hunter2;route {;abort @x;remote_config;}":                                               "query key=<value>",
		"@x `{http.request.tls.client.subject} == ''`;route {;abort @x;remote_config;}":                           "expression",
		"@x not file /sessions/{cookie.id};route {;abort @x;remote_config;}":                                      "`abort` (",
		"@x {;file /maintenance;not client_ip ::1;};route {;error @x 503;remote_config;}":                         "`error 503` (",
		"rewrite /theme /themes/{header.X-Tenant};THEMES":                                                         "a rewrite makes the request depend on the caller",
		"rewrite /config /remote_config/{cookie.team};remote_config":                                              "a rewrite",
		"handle /t {;rewrite /{remote_host};shield_document theme;}":                                              "a rewrite",
		"@b header X-Plan pro;rewrite @b /themes/pro;THEMES":                                                      "header X-Plan <value>",
		"@h header_regexp X-Tenant (.+);rewrite @h /themes/{re.h.1};THEMES":                                       "header_regexp X-Tenant",
		"map {header.X-Tenant} {t} {;default a;};rewrite /t /themes/{t};THEMES":                                   "a rewrite",
		"vars t {header.X-Tenant};uri replace /me /{vars.t};THEMES":                                               "a rewrite",
		"request_header Host {header.X-Tenant};shield_document /t theme {;key {host};}":                           "a request_header makes the request depend",
		"shield_document /t theme {;key {header.X-Tenant};public;}":                                               "",
		"vars @denied t a;shield_document /t theme {;key {vars.t};}":                                              "client_ip",
		"@h {;path /t;header_regexp X-Tenant (.+);};shield_document @h theme {;key {re.h.1};};THEMES;respond 404": "header_regexp X-Tenant",
		"@b header X-Beta 1;request_header @b Host beta.example;shield_document /t theme {;key {host};}":          "header X-Beta",
		"map {cookie.user} {who} {;default nobody;};header X-User {who};remote_config":                            "a header of the reply",
		"header +Set-Cookie visitor={uuid};remote_config":                                                         "a header of the reply",
		"@x path */admin/*;basic_auth @x ACCOUNTS;remote_config":                                                  "`basic_auth` (path */admin/*)",
		"@x `!{header.Authorization}.matches('^hunter2$')`;route {;abort @x;THEMES;}":                             "'<value>'",
		"header X-Your-Address {remote_host};remote_config":                                                       "a header of the reply depends on the caller",
		"header @denied X-Outside 1;remote_config":                                                                "a header of the reply",
		"header >Cache-Control no-store;remote_config":                                                            "a deferred header forbids",
		"plug_in;remote_config":                                                               "plug_in runs first",
		"ALL;handle {;plug_in;PROXY;}":                                                        "plug_in runs after it",
		"plug_in /array/*;remote_config":                                                      "plug_in runs first",
		"templates {;mime application/json;};THEMES":                                          "templates runs first",
		"intercept {;handle_response {;abort @denied;};};THEMES":                              "intercept runs first",
		"PROXY;handle_errors {;remote_config;}":                                               "after an error",
		"reverse_proxy UPSTREAM {;@down status 5xx;handle_response @down {;remote_config;};}": "proxy's response",
		"@odd `{path}.size() == 77`;handle @odd {;remote_config;}":                            "not known which requests reach it",
		"};https://a.example {;tls internal {;client_auth {;mode require;};};remote_config":   "client certificate",
		"};http://*.example {;@a host a.example;basic_auth @a ACCOUNTS;remote_config":         "(host a.example)",
		"invoke ours;};&(ours) {;remote_config;};http://b.example:8080 {;AUTH;invoke ours":    "`basic_auth` runs first",
	} {
		private, err := load(t, "", site)
		if text := fmt.Sprint(private); err != nil || len(private) == 0 || !strings.Contains(text, want) || strings.Contains(text, "hunter2") {
			t.Errorf("%s:\ngot %q, %v\nwant %q", site, private, err, want)
		}
		if strings.Contains(site, "ALL") && len(private) != 3 {
			t.Errorf("%s: only %q are private", site, private)
		}
	}
}

func TestOrdinarySiteLoadsAndStaysPublic(t *testing.T) {
	const webSocket = "@ws {;header Connection *Upgrade*;header Upgrade websocket;};"
	// Each is tried beside all of our handlers, and beside posthog_proxy, which runs last.
	beside := []string{
		"",
		"respond /health 200;respond /static/robots.txt ok",
		"respond /admin/* 403;@php path *.php;abort @php",
		"@scanners path /wp-login.php /xmlrpc.php *.php *.env */.git/* */wp-admin* *phpmyadmin*;respond @scanners 403",
		"@x path_regexp \\.(php|aspx?|bak)$;abort @x",
		"@x path_regexp ^/wp-;abort @x",
		"@x path */.*;error @x 404",
		"@x `path('/admin/*')`;abort @x",
		"@x `path('/admin/*') && !client_ip('10.0.0.0/8')`;abort @x",
		"@x `!(client_ip('10.0.0.0/8') || !{path}.startsWith('/admin'))`;abort @x",
		"@x {;path /admin/*;not client_ip 10.0.0.0/8;};abort @x",
		"@x method OPTIONS;respond @x 204",
		"@x not path /array/* /remote_config/* /themes/* /static/* /api/* /flags/* /config_shield/*;abort @x",

		"basic_auth /admin/* ACCOUNTS",
		"@x path *.php;basic_auth @x ACCOUNTS",
		"forward_auth /app/* UPSTREAM {;uri /check;copy_headers X-User;}",
		"handle /admin/* {;AUTH;PROXY;}",
		"handle /admin/* {;abort @denied;}",
		"handle /api/v1/* {;team_auth;PROXY;}",
		"handle_path /app/* {;abort /array/*;}",
		"plug_in /admin/*",
		"@x path */wp-admin/*;basic_auth @x ACCOUNTS",
		"@x {;path *wp-admin*;not client_ip 10.0.0.0/8;};respond @x 403",
		"@www header_regexp www Host ^www\\.(.*)$;redir @www https://{re.www.1}{uri}",
		"@s {;file;path *.css *.js;};header @s {;Cache-Control max-age=5184000;-ETag;}",
		"intercept {;@accel header X-Accel-Redirect *;handle_response @accel {;file_server;};}",
		"map {header.Origin} {cors} {;https://a.example 1;};@o vars {cors} 1;header @o Access-Control-Allow-Origin {header.Origin}",
		"@br {;header Accept-Encoding *br*;file {path}.br;};rewrite @br {path}.br",
		"@m `file('/maintenance')`;respond @m 503",
		"@p `{uri}.endsWith('.php')`;respond @p 403",
		"@in client_ip ::1;route @in {;metrics /metrics;}",

		webSocket + "reverse_proxy @ws UPSTREAM",
		webSocket + "handle @ws {;PROXY;}",
		"@ws `header({'Connection':'*Upgrade*','Upgrade':'websocket'}) || header({':protocol': 'websocket'})`;reverse_proxy @ws UPSTREAM",
		"@grpc protocol grpc;reverse_proxy @grpc UPSTREAM",
		"@http not header X-Forwarded-Proto https;redir @http https://{host}{uri}",
		"@www host www.example.com;redir @www https://example.com{uri}",
		"@www `{host}.startsWith('www.')`;redir @www https://example.com{uri}",
		"map {path} {to} {;/old /new;default \"\";};@moved `{to} != ''`;redir @moved {to}",
		"map {header.User-Agent} {kind} {;default other;};log_append kind {kind}",

		"encode;templates;log;tracing;request_body {;max_size 1MB;};request_header X-Real-Ip {remote_host}",
		"@probe client_ip 10.0.0.1;log_skip @probe",
		"header {;-Server;X-Frame-Options DENY;X-Request-Id {uuid};}",
		"header Cache-Control \"public, max-age=60\"",
		"header ?Cache-Control \"public, max-age=60\"",
		"header /assets/* {;Cache-Control immutable;-Server;}",
		"header {;Cache-Control max-age=60;match {;header Content-Type text/html*;};}",
		"header Access-Control-Allow-Origin {header.Origin}",
		"@a header Origin https://a.example;header @a Access-Control-Allow-Origin https://a.example",
		"@a header Origin https://a.example;@p method OPTIONS;handle @p {;respond 204;};handle @a {;header Access-Control-Allow-Origin https://a.example;}",
		"handle_errors {;abort @denied;}",
		"intercept {;@gone status 410;replace_status @gone 404;}",
		"@down file /maintenance;respond @down 503",
		"uri strip_prefix /ph",
		"@v path_regexp ^/v1(/.*);rewrite @v {re.v.1}",
		"rewrite /theme /themes/{query.tenant}",
		"map {host} {t} {;default a;};rewrite /theme /themes/{t}",
	}
	sites := []string{
		"ALL;respond 404",
		"ALL;respond /* 403",
		"ALL;abort",
		"ALL;handle {;error 404;}",
		"ALL;respond /array/* 404;respond /themes/* 404",
		"THEMES;respond /themes/* 403",
		"ALL;reverse_proxy @denied UPSTREAM",
		"ALL;@in client_ip ::1;handle @in {;file_server;};respond 404",
		"ALL;@x not file;error @x 404",
		"ALL;handle {;root /srv;try_files {path} /index.html;file_server;}",
		"ALL;handle {;php_fastcgi UPSTREAM;file_server;}",
		"ALL;handle /app/* {;plug_in;}",
		"remote_config {;public;};handle {;plug_in;}",
		"ALL;@html header Accept *text/html*;handle @html {;rewrite /index.html;file_server;}",
		"ALL;@g query go-get=1;respond @g meta 200;@probe header User-Agent kube-probe/*;respond @probe 200",
		"ALL;@x {;path */metrics;not client_ip 10.0.0.0/8;};abort @x",
		"ALL;" + webSocket + "handle @ws {;PROXY;};handle {;abort;}",
		"route {;file_server {;pass_thru;};ALL;}",
		"remote_config;@x method POST;abort @x",
		"remote_config;@in client_ip ::1;shield_api @in {;TOKEN;}",
		"remote_config;shield_api {;TOKEN;allow 10.0.0.0/8;};@x {;path /config_shield/*;not remote_ip 10.0.0.0/8;};abort @x",
		"remote_config;handle /api/* {;team_auth;PROXY;}",
		"remote_config {;browser_ttl 1m;};posthog_proxy;flag_fallback",
		"remote_config /array/*;@rest not path /array/*;basic_auth @rest ACCOUNTS",
		"handle /array/* {;remote_config;};handle {;AUTH;PROXY;}",
		"handle /array/* {;remote_config;};handle {;abort @denied;PROXY;}",
		"handle_path /ph/* {;posthog_proxy;};handle {;AUTH;PROXY;}",
		"handle_path /ph/* {;remote_config;};abort /array/*",
		"handle /api/themes/* {;shield_document theme;};handle /api/* {;AUTH;}",
		"route {;abort /remote_config/*;remote_config;}",
		"shield_document /t theme {;key {host};}",
		"@p path_regexp ^/re/([^/]+)/x$;shield_document @p theme {;key {re.p.1};}",
		"map {host} {t} {;default a;};shield_document /t theme {;key {t};}",
		"};http://a.example {;remote_config;};http://b.example {;@d client_ip ::1;abort @d",
		"};https://a.example {;tls internal;remote_config;};https://b.example {;tls internal {;client_auth {;mode require;};}",
		"};http://*.example {;@a host a.example;handle @a {;remote_config;};handle {;abort;}",

		// One word opens a site that only its CDN may reach.
		"abort @denied;posthog_proxy {;public;}",
		"abort @denied;remote_config {;public;}",
		"route {;abort @denied;sdk_assets {;public;};}",
		"basic_auth /remote_config/* ACCOUNTS;remote_config {;public;}",
		"handle {;AUTH;PROXY;};shield_api {;TOKEN;public;};flag_definitions {;public;};flag_fallback {;public;}",
	}
	for _, rule := range beside {
		sites = append(sites, "ALL;"+rule, "posthog_proxy;"+rule)
	}
	for _, site := range sites {
		if private, err := load(t, "direct 127.0.0.1:8081", site); err != nil || len(private) > 0 {
			t.Errorf("%s:\nprivate %q, error %v", site, private, err)
		}
	}
}

func TestDirectPortDoesNotLoadBesideAGuard(t *testing.T) {
	for _, site := range []string{
		"AUTH;remote_config",
		"route {;abort @denied;remote_config;}",
		"abort @denied;posthog_proxy",
		"remote_config {;private;}",
		"plug_in;remote_config",
		"remote_config;};http://b.example {;AUTH;remote_config",
		"@x path /remote_config/phc_x* /array/phc_x*;route {;abort @x;remote_config;}",
	} {
		if _, err := load(t, "direct :8081", site); err == nil || !strings.Contains(err.Error(), "\tdirect :8081 {\n\t\tpublic\n\t}") {
			t.Errorf("%s: got %v", site, err)
		}
		if _, err := load(t, "direct :8081 {;public;}", site); err != nil {
			t.Errorf("%s with a public port: %v", site, err)
		}
	}
	if _, err := load(t, "direct :8081", "AUTH;THEMES"); err != nil {
		t.Errorf("a guard on documents that the port does not serve: %v", err)
	}
}

func TestWhatTheCDNMayKeepChangesOnlyWithTheRulesForOurPaths(t *testing.T) {
	const two = "@x path /themes/open /themes/internal;shield_document @x theme"
	for sites, changes := range map[[2]string]bool{
		{"THEMES", "AUTH;THEMES"}:                                                         true,
		{"THEMES", "shield_document /styles/* theme"}:                                     true,
		{"THEMES", "THEMES {;cdn_ttl 1m;}"}:                                               true,
		{"THEMES", "header Cache-Control max-age=1;THEMES"}:                               true,
		{"THEMES", "@x path */internal*;redir @x /login;THEMES"}:                          true,
		{"THEMES", "@x {;path /themes/*;not path */internal*;};shield_document @x theme"}: true,
		{"THEMES {;public;}", "AUTH;THEMES {;public;}"}:                                   true,
		{two, strings.Replace(two, " /themes/internal", "", 1)}:                           true,
		{"rewrite /t /themes/a;THEMES", "rewrite /t /themes/b;THEMES"}:                    true,

		{"THEMES", "THEMES;basic_auth /admin/* ACCOUNTS;header X-A b;PROXY"}: false,
		{"THEMES", "@x path *.php *phpmyadmin*;route {;abort @x;THEMES;}"}:   false,
		{"THEMES", "THEMES;};:8070 {;respond other"}:                         false,
	} {
		var shared [2]string
		for i, site := range sites {
			app, err := judged(t, "purge cloudflare {;zone z;api_token t;base_url http://127.0.0.1:1;}", site)
			if err != nil {
				t.Fatal(site, err)
			}
			shared[i] = app.sharedReplies(app.instances[defaultShield])
		}
		if (shared[0] != shared[1]) != changes {
			t.Errorf("from %s to %s: the fingerprints are %q", sites[0], sites[1], shared)
		}
	}
}

// BenchmarkLoadingLargeSites is the time that `caddy validate` and then a start take.
func BenchmarkLoadingLargeSites(b *testing.B) {
	var rules, sites strings.Builder
	for i := range 300 {
		fmt.Fprintf(&rules, "handle_path /app%d/* {;AUTH;PROXY;};redir /old/%[1]d /new;", i)
		fmt.Fprintf(&sites, "};http://site%d.example {;remote_config;THEMES;basic_auth /admin/* ACCOUNTS;PROXY;", i)
	}
	for name, site := range map[string]string{"one handler": "remote_config", "600 rules": "ALL;" + rules.String(), "300 sites": sites.String()} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				if _, err := load(b, "", site); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
