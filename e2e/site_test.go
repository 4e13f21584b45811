package e2e

import (
	"encoding/base64"
	"net/http"
	"strings"
	"testing"

	"github.com/configshield/configshield/internal/testing/testcaddy"
	"github.com/configshield/configshield/internal/testing/testenv"
)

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

func TestGuardThatRunsTooLateIsNamedAndItsRemedyWorks(t *testing.T) {
	t.Parallel()
	const denied, warning = "@denied not client_ip 10.0.0.0/8\n", "respond (not client_ip 10.0.0.0/8) runs after remote_config"
	n := testcaddy.Start(t, testcaddy.Config{Site: denied + "respond @denied 403\nremote_config\nhandle {\nrespond app\n}"})
	want(t, n.Publish("phc_a", version(1)), http.StatusOK)
	want(t, n.Config("phc_a"), http.StatusOK)
	testenv.Eventually(t, "the warning", func() bool { return strings.Contains(n.Log(), warning) })
	if out, _ := n.Run("", "shield", "doctor", "--json"); !strings.Contains(out, warning) || !strings.Contains(out, "one route block") {
		t.Errorf("the doctor says %s", out)
	}

	check(t, n.Reload(testcaddy.Config{Site: denied + "handle {\nroute {\nrespond @denied 403\nremote_config\n}\nrespond app\n}"}))
	want(t, n.Config("phc_a"), http.StatusForbidden)
	if out, _ := n.Run("", "shield", "doctor", "--json"); strings.Contains(out, "runs after") {
		t.Errorf("the doctor still says %s", out)
	}
}

func TestAllowAdmitsToTheControlAPIByClientIP(t *testing.T) {
	t.Parallel()
	const api = "/config_shield/default/"
	site := func(allow string) string { return "shield_api {\ntoken t\n" + allow + "\n}\nrespond app" }
	n := testcaddy.Start(t, testcaddy.Config{Site: site("allow {env.OFFICES}\nallow 2001:db8::/32")}, "OFFICES=198.51.100.0/24 203.0.113.7")
	publishFrom := func(address, token string) testcaddy.Reply {
		return n.Do(http.MethodPut, n.URL+api+"documents/remote_config/phc_a", version(1), "Authorization", "Bearer "+token, "X-Forwarded-For", address)
	}
	want(t, publishFrom("203.0.113.7", "t"), http.StatusForbidden) // no proxy is trusted yet
	want(t, n.Get(api, "Accept", "text/html"), http.StatusForbidden)
	want(t, n.Get("/other"), http.StatusOK, "app")

	const trusted = "servers {\ntrusted_proxies static 127.0.0.1\n}"
	check(t, n.Reload(testcaddy.Config{Global: trusted, Site: site("allow {env.OFFICES}\nallow 2001:db8::/32")}))
	want(t, publishFrom("203.0.113.7", "t"), http.StatusOK)
	want(t, publishFrom("2001:db8::1", "t"), http.StatusOK)
	want(t, publishFrom("203.0.113.7", "wrong"), http.StatusUnauthorized)
	want(t, publishFrom("203.0.113.8", "t"), http.StatusForbidden)

	check(t, n.Reload(testcaddy.Config{Global: trusted, Site: site("allow private_ranges")}))
	want(t, publishFrom("10.1.2.3", "t"), http.StatusOK)
	want(t, publishFrom("203.0.113.7", "t"), http.StatusForbidden)
}
