package e2e

import (
	"cmp"
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/configshield/configshield/internal/testing/standin/posthog"
	"github.com/configshield/configshield/internal/testing/testcaddy"
	"github.com/configshield/configshield/internal/testing/testenv"
)

// A call is a request that one of our handlers answers with 200.
type call struct {
	handler, method, path, body string
	// reply is a part of the answer.
	reply  string
	header []string
	// public is set if shared caches may keep the answer, and wraps if the handler
	// calls the next one.
	public, wraps bool
}

// The theme and the script hold what the templates directive would run.
var calls = []call{
	{handler: "remote_config", path: "/array/phc_a/config.js", reply: "hasFeatureFlags", public: true},
	{handler: "shield_document", path: "/themes/acme.com.json", reply: `{{len .Host}}`, public: true},
	{handler: "sdk_assets", path: "/static/array.js", reply: `{{len .Host}}`, public: true},
	{handler: "flag_definitions", path: "/flags/definitions?token=phc_a", reply: `"key":"cart"`, header: []string{"Authorization", "Bearer phs_a"}},
	{handler: "shield_api", path: "/config_shield/own/documents/theme/acme.com/content", reply: `{{len .Host}}`, header: []string{"Authorization", "Bearer " + apiToken}},
	{handler: "flag_fallback", method: http.MethodPost, path: "/flags/?v=2", body: flagsRequest, reply: `"cart"`, header: []string{"User-Agent", browserAgent}, wraps: true},
	{handler: "team_auth", path: "/team?token=phc_a", reply: "let in", wraps: true},
}

// A neighbour is a site in which HANDLERS stands for all of ours.
type neighbour struct {
	site, prefix string
	header       []string
	// refused is the status that every call gets, or -1 for none at all.
	refused int
	// sets is a header of every reply, as a name and a part of its value.
	sets [2]string
	// other is a part of the reply at /other.
	other   string
	private bool
	// takesAuthorization is set if the calls cannot have that header for themselves.
	takesAuthorization bool
}

func neighbours(t *testing.T, hash, log string) map[string]neighbour {
	app := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/check" && r.Header.Get("Cookie") != "session=1" {
			w.WriteHeader(http.StatusForbidden)
		}
		_, _ = io.WriteString(w, "the app")
	}))
	t.Cleanup(app.Close)
	files := "root " + writeFiles(t, t.TempDir(), map[string]string{"other": "a file", "index.html": "the index"}) + ";"
	basic, forward := "HANDLERS;basic_auth {;u "+hash+";}", "HANDLERS;forward_auth "+app.URL+" {;uri /check;}"
	const denied = "@denied not client_ip 10.0.0.0/8;"
	return map[string]neighbour{
		"alone":                 {site: "HANDLERS"},
		"basic_auth":            {site: basic, header: []string{"Authorization", "Basic dTpw"}, private: true, takesAuthorization: true},
		"basic_auth refuses":    {site: basic, refused: http.StatusUnauthorized},
		"forward_auth":          {site: forward, header: []string{"Cookie", "session=1"}, private: true},
		"forward_auth refuses":  {site: forward, refused: http.StatusForbidden},
		"header":                {site: "HANDLERS;header X-Frame-Options DENY", sets: [2]string{"X-Frame-Options", "DENY"}},
		"header, deferred":      {site: "HANDLERS;header {;-Server;?X-Default 1;}", sets: [2]string{"X-Default", "1"}},
		"header, replacing":     {site: "HANDLERS;header >Content-Type $ \"+edited\"", sets: [2]string{"Content-Type", "+edited"}},
		"request_header":        {site: "HANDLERS;request_header -Cookie;request_header X-A b"},
		"request_body":          {site: "HANDLERS;request_body {;max_size 1KB;}"},
		"encode":                {site: "HANDLERS;encode {;gzip;minimum_length 1;}", header: []string{"Accept-Encoding", "gzip"}},
		"templates":             {site: "HANDLERS;templates"},
		"intercept":             {site: "HANDLERS;intercept {;@gone status 410;replace_status @gone 404;};respond /other here", other: "here"},
		"map and vars":          {site: "HANDLERS;vars a b;map {path} {m} {;default x;}"},
		"log":                   {site: "HANDLERS;log {;output file " + log + ";}"},
		"rewrite":               {site: "HANDLERS;@v path_regexp ^/v1(/.*);rewrite @v {re.v.1}", prefix: "/v1"},
		"uri":                   {site: "HANDLERS;uri strip_prefix /ph", prefix: "/ph"},
		"redir":                 {site: "HANDLERS;redir /old /other;respond /other here", other: "here"},
		"handle":                {site: "HANDLERS;handle /other {;respond handled;}", other: "handled"},
		"in handle":             {site: "handle /other {;respond handled;};handle {;HANDLERS;}", other: "handled"},
		"in handle_path":        {site: "handle_path /a/b/* {;HANDLERS;};handle {;respond rest;}", prefix: "/a/b", other: "rest"},
		"in route":              {site: "route {;HANDLERS;respond rest;}", other: "rest"},
		"handle_errors":         {site: "HANDLERS;error /other 500;handle_errors {;respond sorry 200;}", other: "sorry"},
		"respond":               {site: "HANDLERS;respond /other here", other: "here"},
		"respond refuses":       {site: denied + "route {;respond @denied 403;HANDLERS;}", refused: http.StatusForbidden},
		"error refuses":         {site: denied + "route {;error @denied 403;HANDLERS;}", refused: http.StatusForbidden},
		"abort refuses":         {site: denied + "route {;abort @denied;HANDLERS;}", refused: -1},
		"handle refuses":        {site: denied + "handle @denied {;respond 403;};handle {;HANDLERS;}", refused: http.StatusForbidden},
		"reverse_proxy":         {site: "HANDLERS;reverse_proxy " + app.URL, other: "the app"},
		"file_server":           {site: files + "HANDLERS;file_server", other: "a file"},
		"file_server, fallback": {site: files + "HANDLERS;handle /other {;try_files /absent /index.html;file_server;}", other: "the index"},
	}
}

func TestEachHandlerWorksBesideEachOfCaddysDirectives(t *testing.T) {
	t.Parallel()
	origin := posthog.Start(t, flagsProject)
	origin.Release("1.0.0", arrayJS(strings.Repeat("f(`{{len .Host}}`)\n", 100)))
	answerFlags(origin, http.StatusBadGateway, "")
	handlers := "team_auth /team;remote_config;shield_document /themes/* theme own;sdk_assets;flag_definitions;shield_api own {;token " + apiToken + ";};" +
		"flag_fallback {;secret_key phc_a phs_a;};respond /team \"let in\";reverse_proxy /flags/ " + origin.URL
	config := testcaddy.Config{Shield: "source posthog " + origin.URL, Global: "config_shield own {\ndocument theme\n}"}
	n, log := testcaddy.New(t, config), filepath.Join(t.TempDir(), "access.log")
	hash, _ := n.Run("", "hash-password", "--plaintext", "p", "--bcrypt-cost", "4")
	sites, urls := neighbours(t, strings.TrimSpace(hash), log), map[string]string{}
	for name, beside := range sites {
		urls[name] = fmt.Sprint("http://127.0.0.1:", testenv.Port(t))
		config.Sites += strings.ReplaceAll(urls[name]+" {;"+strings.Replace(beside.site, "HANDLERS", handlers, 1)+";};", ";", "\n")
	}
	n.Configure(config)
	n.Start()
	want(t, n.Do(http.MethodPut, "http://"+n.Admin+"/config_shield/own/documents/theme/acme.com", `"{{len .Host}}"`), http.StatusOK)
	n.Await("the definitions to load", func() bool {
		return n.Do(http.MethodPost, urls["alone"]+"/flags/?v=2", flagsRequest, "User-Agent", browserAgent).Status == http.StatusOK
	})

	for name, beside := range sites {
		for _, c := range calls {
			if beside.takesAuthorization && slices.Contains(c.header, "Authorization") {
				continue
			}
			t.Run(name+"/"+c.handler, func(t *testing.T) {
				beside.check(t, c, func(header ...string) testcaddy.Reply {
					return n.Do(cmp.Or(c.method, http.MethodGet), urls[name]+beside.prefix+c.path, c.body, slices.Concat(c.header, beside.header, header)...)
				})
			})
		}
		if reply := n.Do(http.MethodGet, urls[name]+"/other", ""); beside.other != "" && (reply.Body != beside.other || reply.Header["Access-Control-Allow-Origin"] != nil) {
			t.Errorf("%s: /other is %v %v", name, reply, reply.Header)
		}
	}
	n.Stop()
	if lines, err := os.ReadFile(log); err != nil || !strings.Contains(string(lines), `"shield_tier"`) || strings.Contains(string(lines), "phs_a") {
		t.Errorf("the access log has %s, %v", lines, err)
	}
}

func (b neighbour) check(t *testing.T, c call, send func(header ...string) testcaddy.Reply) {
	reply := send()
	if b.refused != 0 {
		want(t, reply, max(0, b.refused))
		return
	}
	if reply.Header.Get("Content-Encoding") == "gzip" {
		unpacked, err := gzip.NewReader(strings.NewReader(reply.Body))
		check(t, err)
		body, err := io.ReadAll(unpacked)
		check(t, err)
		reply.Body = string(body)
	}
	h := want(t, reply, http.StatusOK, c.reply).Header
	if strings.Contains(h.Get("Cache-Control"), "public") != (c.public && !b.private) {
		t.Errorf("Cache-Control is %q", h.Get("Cache-Control"))
	}
	// Twice, since a directive that edits a shared value in place does it again.
	if got := h.Get(b.sets[0]); !strings.Contains(got, b.sets[1]) || send().Header.Get(b.sets[0]) != got {
		t.Errorf("%s is %q, want %q in it every time", b.sets[0], got, b.sets[1])
	}
	if !c.wraps && c.handler != "shield_api" {
		want(t, send("If-None-Match", h.Get("Etag")), http.StatusNotModified)
	}
}
