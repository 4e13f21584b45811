package e2e

import (
	"encoding/base64"
	"net/http"
	"strings"
	"testing"

	"github.com/configshield/configshield/internal/testing/testcaddy"
)

const apiToken = "the-operators-token"

func TestGuardsAndHeadersOfTheSiteDecideWhoMayCacheAReply(t *testing.T) {
	t.Parallel()
	origin := testcaddy.StartOrigin(t)
	origin.SetConfig("phc_a", version(1))
	origin.Set("theme", "phc_a", version(1))
	config := testcaddy.Config{Shield: origin.Source() + "document theme\n"}
	n := testcaddy.Start(t, config)
	hash, _ := n.Run("", "hash-password", "--plaintext", "secret", "--bcrypt-cost", "4")
	const handlers = "\nremote_config\nshield_document /themes/* theme"

	for site, expected := range map[string][3]string{
		"basic_auth {\nuser " + strings.TrimSpace(hash) + "\n}" + handlers:                               {"private, max-age=300", "no-store", "*"},
		"remote_config {\nprivate\n}\nshield_document /themes/* theme {\nprivate\n}":                     {"private, max-age=300", "no-store", "*"},
		"header {\nCache-Control max-age=7\nAccess-Control-Allow-Origin https://a.example\n}" + handlers: {"max-age=7", "", "https://a.example"},
	} {
		config.Site = site
		check(t, n.Reload(config))
		for _, path := range []string{"/remote_config/phc_a", "/array/phc_a/config.js", "/themes/phc_a"} {
			reply := n.Get(path, "Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte("user:secret")))
			want(t, reply, http.StatusOK)
			h := reply.Header
			if got := [3]string{h.Get("Cache-Control"), h.Get("Cloudflare-CDN-Cache-Control"), h.Get("Access-Control-Allow-Origin")}; got != expected {
				t.Errorf("%s in\n%s\nhas %q, want %q", path, site, got, expected)
			}
		}
	}
}

func TestAllowAdmitsToTheControlAPIByClientIP(t *testing.T) {
	t.Parallel()
	const api = "/config_shield/default/"
	site := func(allow string) string {
		return "shield_api {\ntoken " + apiToken + "\n" + allow + "\n}\nrespond app"
	}
	n := testcaddy.Start(t, testcaddy.Config{Site: site("allow {env.OFFICES}\nallow 2001:db8::/32")}, "OFFICES=198.51.100.0/24 203.0.113.7")
	publishFrom := func(address, token string) testcaddy.Reply {
		return n.Do(http.MethodPut, n.URL+api+"documents/remote_config/phc_a", version(1), "Authorization", "Bearer "+token, "X-Forwarded-For", address)
	}
	want(t, publishFrom("203.0.113.7", apiToken), http.StatusForbidden) // no proxy is trusted yet
	want(t, n.Get(api, "Accept", "text/html"), http.StatusForbidden)
	want(t, n.Get("/other"), http.StatusOK, "app")

	const trusted = "servers {\ntrusted_proxies static 127.0.0.1\n}"
	check(t, n.Reload(testcaddy.Config{Global: trusted, Site: site("allow {env.OFFICES}\nallow 2001:db8::/32")}))
	want(t, publishFrom("203.0.113.7", apiToken), http.StatusOK)
	want(t, publishFrom("2001:db8::1", apiToken), http.StatusOK)
	want(t, publishFrom("203.0.113.7", "wrong"), http.StatusUnauthorized)
	want(t, publishFrom("203.0.113.8", apiToken), http.StatusForbidden)

	check(t, n.Reload(testcaddy.Config{Global: trusted, Site: site("allow private_ranges")}))
	want(t, publishFrom("10.1.2.3", apiToken), http.StatusOK)
	want(t, publishFrom("203.0.113.7", apiToken), http.StatusForbidden)
}
