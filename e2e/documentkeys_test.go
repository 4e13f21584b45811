package e2e

import (
	"fmt"
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	"github.com/configshield/configshield/internal/testing/testcaddy"
	"github.com/configshield/configshield/internal/testing/testenv"
)

const tenants = "shield_document /tenants/* tenant {\ncdn_ttl 24h\n}\n"

func awaitBody(n *testcaddy.Node, path, body string) {
	n.Await(path+" to be "+body, func() bool { return n.Get(path).Body == body })
}

func TestKeyWithDotsWorksInEveryTierAndCommand(t *testing.T) {
	t.Parallel()
	redis, s3 := testenv.StartRedis(t), testenv.StartS3(t)
	cdn, purges := startCDN(t)
	byURL := strings.Replace(purges, "plan enterprise", "plan enterprise\nby url\ndomains a.example", 1)
	nodes := startFleet(t, 2, redis, testcaddy.Config{Shield: "document tenant\n" + testcaddy.S3(s3) + byURL, Site: tenants + "remote_config"})
	n, edge := nodes[0], startEdge(t, cdn, nodes[1])
	const path = "/tenants/acme.com.json"
	for _, body := range []string{version(1), version(2)} {
		says(t, n, body, "publish tenant acme.com -")
		n.Await("the edge to hold "+body, func() bool { reply := edge.get(path); return reply.Body == body && cacheStatus(reply) == "HIT" })
	}
	want(t, n.Get("/tenants/acme.com"), http.StatusOK, version(2))
	for _, key := range []string{".acme", "acme..com", "acme.json.json"} {
		want(t, n.Get("/tenants/"+key), http.StatusBadRequest, "dots")
		want(t, n.Control(http.MethodPut, "documents/tenant/"+key, "1"), http.StatusBadRequest, "dots")
	}
	want(t, n.Config("acme.com"), http.StatusBadRequest)

	shield(t, n, "list tenant", 0, "acme.com\n")
	shield(t, n, "history tenant acme.com", 0)
	shield(t, n, "revert tenant acme.com", 0)
	awaitBody(nodes[1], path, version(1))
	shield(t, n, "verify --keys acme.com", 0)
	want(t, n.Control(http.MethodPost, "evict", `{"key": "acme.com"}`), http.StatusOK, `"evicted":1`)
	backup, files := exported(t, n, "")
	if files["tenant/acme.com.json"] != version(1) {
		t.Errorf("the export has %q", files)
	}
	shield(t, n, "clear tenant acme.com", 0)
	want(t, n.Get(path), http.StatusNotFound)
	shield(t, n, "import "+backup, 0)
	awaitBody(nodes[1], path, version(1))

	alone := testcaddy.Start(t, testcaddy.Config{Shield: "document tenant\n" + testcaddy.S3(s3), Site: tenants})
	wantTier(t, want(t, alone.Get(path), http.StatusOK, version(1)), "s3")
	alone.Stop()
	alone.Configure(testcaddy.Config{Shield: "document tenant", Site: tenants})
	alone.Start()
	want(t, alone.Get(path), http.StatusOK, version(1))

	check(t, alone.Reload(testcaddy.Config{Shield: "document tenant\nprefix other\nrevalidate 1h\nsource dir " + backup, Site: tenants}))
	want(t, alone.Get(path), http.StatusOK, version(1))
	writeFile(t, filepath.Join(backup, "tenant", "acme.com.json"), version(3))
	awaitBody(alone, path, version(3))
	want(t, alone.Control(http.MethodPost, "version/bump", `{"teams": ["acme.com"], "percent": 100}`), http.StatusOK)
}

func TestKeyFromAPlaceholderIsSharedOnlyIfTheURLHasIt(t *testing.T) {
	t.Parallel()
	origin, log := testcaddy.StartOrigin(t), filepath.Join(t.TempDir(), "access.log")
	for _, key := range []string{"acme.com", "127.0.0.1", "by.path"} {
		origin.Set("tenant", key, `"`+key+`"`)
	}
	site := "log {\noutput file " + log + "\n}\n@p path_regexp ^/re/([^/]+)/x$\n@h {\npath /header_re\nheader_regexp X-Tenant (.+)\n}\nrespond default\n" +
		"@both {\npath_regexp ^/both$\nheader_regexp X-Tenant (.+)\n}\n" +
		tenants + "remote_config {\npass_thru\n}\n"
	for matcher, key := range map[string]string{
		"/host": "{host}", "/query": "{query.t}", "/at/*": "{path.1}", "@p": "{re.p.1}", "/header": "{header.x-tenant}", "/cookie": "{cookie.t}", "@h": "{re.h.1}",
		"@both": "{re.both.1}",
	} {
		site += fmt.Sprintf("shield_document %s tenant {\nkey %s\npass_thru\n}\n", matcher, key)
	}
	config := testcaddy.Config{Shield: origin.Source() + "document tenant", Site: site}
	n := testcaddy.Start(t, config)
	want(t, n.Get("/host"), http.StatusOK, "127.0.0.1")
	want(t, n.Get("/tenants/by.path.json"), http.StatusOK)
	for path, expected := range map[string][2]string{
		"/query?t=acme.com": {"public"}, "/at/acme.com/x": {"public"}, "/re/acme.com/x": {"public"},
		"/header": {"private", "X-Tenant"}, "/cookie": {"private", "Cookie"}, "/header_re": {"private"}, "/both": {"private"},
	} {
		h := want(t, n.Get(path, "X-Tenant", "acme.com", "Cookie", "t=acme.com"), http.StatusOK, "acme.com").Header
		if !strings.HasPrefix(h.Get("Cache-Control"), expected[0]) || !strings.Contains(fmt.Sprint(h["Vary"]), expected[1]) {
			t.Errorf("%s has %v, want %q", path, h, expected)
		}
	}
	for _, path := range []string{"/array/phc_other/config", "/query", "/query?t=other", "/query?t=acme.com.json", "/query?t=../acme.com"} {
		if h := want(t, n.Get(path), http.StatusOK, "default").Header; h["Cache-Control"] != nil || h["Access-Control-Allow-Origin"] != nil {
			t.Errorf("%s has %v", path, h)
		}
	}
	for _, path := range []string{"/header", "/cookie"} {
		if h := want(t, n.Get(path), http.StatusOK, "default").Header; h.Get("Cache-Control") != "private" || h.Get("Cloudflare-CDN-Cache-Control") != "no-store" {
			t.Errorf("what %s gives to a caller with no tenant has %v", path, h)
		}
	}

	n.Stop()
	cold := testcaddy.Start(t, testcaddy.Config{Shield: config.Shield, Site: tenants})
	shield(t, cold, "warm --from-log "+log, 0, "Warmed 3 of 4", "phc_other: no such document")
	origin.Override(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusBadGateway) })
	for _, key := range []string{"acme.com", "127.0.0.1", "by.path"} {
		want(t, cold.Get("/tenants/"+key), http.StatusOK, key)
	}
}
