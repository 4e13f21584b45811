package caddymodule

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// A siteMaker writes random sites, all of whose guards admit the same callers.
type siteMaker struct {
	*rand.Rand
	matchers []string
}

func (m *siteMaker) pick(choices ...string) string { return choices[m.IntN(len(choices))] }

func (m *siteMaker) matcher(lines ...string) string {
	name := fmt.Sprint("@m", len(m.matchers))
	m.matchers = append(m.matchers, name+" {;"+strings.Join(lines, ";")+";}")
	return name
}

func (m *siteMaker) path() string {
	return m.pick("method GET", "path /themes/*", "path /themes/a", "path /themes/a*", "path */a", "path *.json", "path /array/*", "path /remote_config/*",
		"path /array/* /remote_config/*", "not path /array/*", "path /p/*", "path /admin/*", "path_regexp ^/themes/", "path_regexp /(a|b)(/|$)", "expression `{path}.contains('/b')`")
}

func (m *siteMaker) outsider() string {
	return m.pick("not client_ip 10.0.0.0/8", "not header X-Key k", "not vars {cookie.s} 1")
}

func (m *siteMaker) lines(depth int) string {
	var lines []string
	for range 1 + m.IntN(3) {
		var line string
		switch choice := m.IntN(10); {
		case choice < 3:
			line = m.pick("remote_config", "THEMES")
		case choice < 5:
			line = fmt.Sprintf(m.pick("respond %s 403", "error %s 401", "redir %s /login"), m.matcher(m.path(), m.outsider()))
		case choice < 7 || depth == 0:
			line = m.pick("respond /admin/* 200", "uri strip_prefix /p", "rewrite /me /themes/{header.X-Tenant}", "rewrite /b /themes/b", "respond 404")
		default:
			block := m.pick("route", "route", "handle", "handle_path /p/*", "handle "+m.matcher(m.path()), "handle "+m.matcher("not "+m.outsider()))
			line = block + " {;" + m.lines(depth-1) + ";}"
		}
		lines = append(lines, line)
	}
	return strings.Join(lines, ";")
}

// Caddy itself serves the requests here, so the check of the sites is compared with the truth.
func TestNoRandomSiteThatLoadsLeaks(t *testing.T) {
	var paths []string
	for _, prefix := range []string{"", "/p"} {
		for _, key := range []string{"a", "b", "ab", "c"} {
			for _, form := range []string{"/themes/%s", "/themes/%s.json", "/themes/%s/", "/themes/x/%s", "/THEMES/%s", "/remote_config/%s", "/array/%s/config", "/array/%s/config.js"} {
				paths = append(paths, prefix+fmt.Sprintf(form, key))
			}
		}
		paths = append(paths, prefix+"/me", prefix+"/b")
	}
	counts := map[string]int{}
	for seed := range uint64(300) {
		m := &siteMaker{Rand: rand.New(rand.NewPCG(seed, 0))}
		site := m.lines(2)
		site = strings.Join(append(m.matchers, site), ";")
		server, stop := serveSite(t, site)
		if server == nil {
			counts["refused"]++
			continue
		}
		// guardedAt and openAt have a URL of each document.
		guardedAt, openAt := map[string]string{}, map[string]string{}
		for _, path := range paths {
			insider, outsider := ask(server, path, true), ask(server, path, false)
			document := insider.Body.String()
			if insider.Header().Get("Etag") == "" {
				continue
			}
			isPublic := strings.HasPrefix(insider.Header().Get("Cache-Control"), "public")
			counts[fmt.Sprint("public ", isPublic)]++
			if isPublic && outsider.Body.String() != document {
				t.Errorf("seed %d: %s is public, but an outsider gets %d in\n%s", seed, path, outsider.Code, site)
			}
			if outsider.Code >= http.StatusMultipleChoices {
				guardedAt[document] = path
			} else if outsider.Body.String() == document {
				openAt[document] = path
			}
			if guardedAt[document] != "" && openAt[document] != "" {
				t.Errorf("seed %d: %s is guarded, and %s is not, in\n%s", seed, guardedAt[document], openAt[document], site)
				break
			}
		}
		stop()
	}
	if counts["refused"] < 20 || counts["public true"] < 1000 || counts["public false"] < 200 {
		t.Errorf("the sites are too much alike: %v", counts)
	}
}

// serveSite returns nil for a site that does not load.
func serveSite(t *testing.T, site string) (_ *caddyhttp.Server, stop func()) {
	config, err := adapt(caddyfileOf("document theme\nstate_dir "+t.TempDir(), siteWords.Replace("flag_definitions {;public;};"+site)))
	if err != nil {
		t.Fatal(site, err)
	}
	config.Logging = &caddy.Logging{Logs: map[string]*caddy.CustomLog{"default": {BaseLog: caddy.BaseLog{Level: "FATAL"}}}}
	ctx, err := caddy.ProvisionContext(config)
	if err != nil {
		return nil, nil
	}
	loaded, _ := ctx.App(appName)
	app := loaded.(*App)
	for _, kind := range []string{"remote_config", "theme"} {
		for _, key := range []string{"a", "b", "ab", "c"} {
			if _, err := app.instances[defaultShield].store.Collection(kind).Set(t.Context(), key, fmt.Appendf(nil, `{%q:%q}`, kind, key)); err != nil {
				t.Fatal(err)
			}
		}
	}
	return app.httpApp().Servers["srv0"], func() { _ = app.Cleanup() }
}

func ask(server http.Handler, path string, insider bool) *httptest.ResponseRecorder {
	r, w := httptest.NewRequest(http.MethodGet, path, nil), httptest.NewRecorder()
	r.Header.Set("X-Tenant", "c")
	if insider {
		r.RemoteAddr, r.Header = "10.0.0.1:1", http.Header{"X-Key": {"k"}, "Cookie": {"s=1"}, "X-Tenant": {"a"}}
	}
	server.ServeHTTP(w, r)
	return w
}
