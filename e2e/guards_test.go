package e2e

import (
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/configshield/configshield/internal/testing/testcaddy"
	"github.com/configshield/configshield/internal/testing/testenv"
)

const (
	// Tests call from 127.0.0.1.
	deniesTests = "@denied not client_ip 10.0.0.0/8\n"
	admitsTests = "@denied not client_ip 127.0.0.1\n"
	guardedSite = admitsTests + "route {\nabort @denied\nremote_config\n}"
)

// wantShared checks every header that a shared cache could go by.
func wantShared(t *testing.T, reply testcaddy.Reply, shared bool) {
	t.Helper()
	h := want(t, reply, http.StatusOK).Header
	isPublic := strings.HasPrefix(h.Get("Cache-Control"), "public") && strings.HasPrefix(h.Get("Cloudflare-CDN-Cache-Control"), "max-age")
	isPrivate := strings.HasPrefix(h.Get("Cache-Control"), "private") && h.Get("Cloudflare-CDN-Cache-Control") == "no-store" &&
		h.Get("CDN-Cache-Control") == "" && h.Get("Surrogate-Control") == ""
	if shared && !isPublic || !shared && !isPrivate {
		t.Errorf("want shared to be %t, and got %v", shared, h)
	}
}

// refusedStart returns what a node printed when it did not start.
func refusedStart(t *testing.T, n *testcaddy.Node) string {
	t.Helper()
	process := testenv.StartProcess(t, n.Command("run", "--config", n.Caddyfile()))
	testenv.Eventually(t, "the node to fail or to serve", func() bool {
		return process.Exited() || strings.Contains(process.Log(), "serving initial configuration")
	})
	if !process.Exited() {
		t.Fatal("the node has started")
	}
	return process.Log()
}

func TestLateGuardIsRefusedByEveryWayToLoadAConfig(t *testing.T) {
	t.Parallel()
	const fault = "`respond 403` (not client_ip 10.0.0.0/8) runs after remote_config"
	late := testcaddy.Config{Site: deniesTests + "remote_config\nhandle {\nrespond @denied 403\nrespond app\n}"}
	n := testcaddy.New(t, late)
	if log := refusedStart(t, n); !strings.Contains(log, fault) {
		t.Errorf("caddy run says %s", log)
	}
	var refusal string
	for range 4 { // Caddy provisions its apps in a random order
		var exit int
		if refusal, exit = n.Run("", "validate", "--config", n.Caddyfile()); exit == 0 || !strings.Contains(refusal, fault) {
			t.Fatalf("caddy validate exits with %d, and says %s", exit, refusal)
		}
	}
	adapted, err := n.Command("adapt", "--config", n.Caddyfile()).Output()
	check(t, err)

	n.Configure(testcaddy.Config{})
	n.Start()
	want(t, n.Publish("phc_a", version(1)), http.StatusOK)
	if err := n.Reload(late); err == nil || !strings.Contains(err.Error(), fault) {
		t.Errorf("caddy reload says %v", err)
	}
	want(t, n.Do(http.MethodPost, "http://"+n.Admin+"/load", string(adapted), "Content-Type", "application/json"), http.StatusBadRequest, "runs after remote_config")
	wantShared(t, n.Config("phc_a"), true)

	// The two mends, as they were printed.
	logged := decode[struct{ Msg string }](t, refusal[strings.LastIndex(refusal, `{"level":"error"`):]).Msg
	paragraphs := strings.Split(logged[strings.Index(logged, "To guard it"):], "\n\n")
	check(t, n.Reload(testcaddy.Config{Site: strings.Replace(late.Site, "remote_config", paragraphs[1], 1)}))
	want(t, n.Config("phc_a"), http.StatusForbidden)
	want(t, n.Get("/array/phc_a/config.js"), http.StatusForbidden)
	admitted := strings.Replace(late.Site, "remote_config", paragraphs[1], 1)
	check(t, n.Reload(testcaddy.Config{Site: strings.ReplaceAll(admitted, "10.0.0.0/8", "127.0.0.1")}))
	wantShared(t, n.Config("phc_a"), false)
	check(t, n.Reload(testcaddy.Config{Site: strings.Replace(late.Site, "remote_config", paragraphs[3], 1)}))
	wantShared(t, n.Config("phc_a"), true)
}

func TestReplyThatDependsOnTheCallerStaysOutOfSharedCaches(t *testing.T) {
	t.Parallel()
	origin := originWithTeam(t)
	origin.SetConfig("phc_a", version(1))
	n := testcaddy.Start(t, testcaddy.Config{Shield: origin.Source()})
	for site, shared := range map[string]bool{
		guardedSite: false,
		"header {\nCDN-Cache-Control max-age=60\nSurrogate-Control max-age=60\n}\n" + guardedSite: false,
		"@staff header X-Key k\nhandle @staff {\nremote_config\n}":                                false,
		"team_auth\nremote_config":                                false,
		"rewrite * /remote_config/{header.X-Team}\nremote_config": false,
		admitsTests + "abort @denied\nremote_config {\npublic\n}": true,
		"remote_config\nrespond 404":                              true,
	} {
		check(t, n.Reload(testcaddy.Config{Shield: origin.Source(), Site: site}))
		t.Log(site)
		wantShared(t, n.Get("/remote_config/phc_a?token=phc_a", "X-Key", "k", "X-Team", "phc_a"), shared)
	}
}

func TestGuardInAJSONConfigCountsInAnyShape(t *testing.T) {
	t.Parallel()
	n := testcaddy.Start(t, testcaddy.Config{})
	want(t, n.Publish("phc_a", version(1)), http.StatusOK)
	const (
		ours  = `{"handle": [{"handler": "remote_config"}]}`
		guard = `{"match": [{"not": [{"remote_ip": {"ranges": ["127.0.0.1"]}}]}, {"header": {"X-Bad": ["*"]}}], "handle": [{"handler": "error", "status_code": 403}], "terminal": true}`
	)
	setRoutes := func(routes ...string) testcaddy.Reply {
		return n.Do(http.MethodPatch, "http://"+n.Admin+"/config/apps/http/servers/srv0/routes", "["+strings.Join(routes, ",")+"]", "Content-Type", "application/json")
	}
	want(t, setRoutes(ours, guard), http.StatusInternalServerError, "`error 403` (not remote_ip 127.0.0.1) runs after remote_config")
	wantShared(t, n.Config("phc_a"), true)
	want(t, setRoutes(guard, ours), http.StatusOK)
	wantShared(t, n.Config("phc_a"), false)
}

func TestDirectPortIsRefusedBesideAGuardUnlessItIsPublic(t *testing.T) {
	t.Parallel()
	address := freeAddress(t)
	n := testcaddy.New(t, testcaddy.Config{Shield: "direct " + address, Site: guardedSite})
	if log := refusedStart(t, n); !strings.Contains(log, "direct "+address+" skips the site") {
		t.Errorf("caddy run says %s", log)
	}
	n.Configure(testcaddy.Config{Shield: "direct " + address + " {\npublic\n}", Site: guardedSite})
	n.Start()
	want(t, n.Publish("phc_a", version(1)), http.StatusOK)
	wantShared(t, n.Config("phc_a"), false)
	wantShared(t, n.Do(http.MethodGet, "http://"+address+"/remote_config/phc_a", ""), true)
}

func TestDoctorSaysWhenAShieldPurgesACDNThatCanKeepNothing(t *testing.T) {
	t.Parallel()
	_, purges := startCDN(t)
	n := testcaddy.Start(t, testcaddy.Config{Shield: purges, Site: guardedSite})
	shield(t, n, "doctor", 0, "can keep nothing", "`public`")
	check(t, n.Reload(testcaddy.Config{Shield: purges, Site: strings.Replace(guardedSite, "remote_config", "remote_config {\npublic\n}", 1)}))
	if out := shield(t, n, "doctor", 0); strings.Contains(out, "can keep nothing") {
		t.Errorf("the doctor still says %s", out)
	}
}

func TestDocumentThatItsOriginMarksPrivateStaysPrivate(t *testing.T) {
	t.Parallel()
	origin, redis := testcaddy.StartOrigin(t), testenv.StartRedis(t)
	var cacheControl atomic.Value
	cacheControl.Store("max-age=60")
	origin.Override(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", cacheControl.Load().(string))
		w.Header().Set("ETag", `"1"`)
		switch {
		case !strings.HasSuffix(r.URL.Path, "/phc_a"):
			http.NotFound(w, r)
		case r.Header.Get("If-None-Match") == `"1"`:
			w.WriteHeader(http.StatusNotModified)
		default:
			_, _ = io.WriteString(w, version(1))
		}
	})
	cdn, purges := startCDN(t)
	config := testcaddy.Config{Shield: origin.Source() + "revalidate 200ms\ndocument theme" + purges, Site: keptForADay + "\nshield_document /themes/* theme"}
	nodes := startFleet(t, 2, redis, config)
	edge := startEdge(t, cdn, nodes[1])
	edge.await("phc_a", version(1))

	// The CDN's copy goes, though the content is the same.
	cacheControl.Store("max-age=0, Private")
	nodes[0].Await("the edge to drop its copy", func() bool {
		nodes[0].Config("phc_a")
		return strings.HasPrefix(edge.get("/remote_config/phc_a").Header.Get("Cache-Control"), "private")
	})
	cacheControl.Store("no-store")
	wantShared(t, nodes[0].Get("/themes/phc_a"), false)
	shield(t, nodes[0], "doctor", 0, "the origin sends Cache-Control: private or no-store")

	cacheControl.Store("public")
	nodes[0].Await("the mark to go", func() bool {
		return strings.HasPrefix(nodes[0].Get("/themes/phc_a").Header.Get("Cache-Control"), "public")
	})
	cacheControl.Store("private")
	want(t, nodes[0].Refresh("remote_config", "phc_a"), http.StatusOK)

	// A hotfix keeps the mark, and so does the disk.
	says(t, nodes[0], version(2), "publish remote_config phc_a - --pin 1h")
	nodes.awaitConfig("phc_a", version(2))
	n := nodes[1]
	wantShared(t, n.Get("/array/phc_a/config.js"), false)
	n.Stop()
	redis.Stop()
	origin.Override(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusBadGateway) })
	closed, open := freeAddress(t), freeAddress(t)
	n.Configure(testcaddy.Config{Shield: origin.Source() + "direct " + closed + "\ndirect " + open + " {\npublic\n}", Site: "remote_config {\npublic\n}"})
	n.Start()
	wantShared(t, n.Do(http.MethodGet, "http://"+closed+"/remote_config/phc_a", ""), false)
	wantShared(t, n.Do(http.MethodGet, "http://"+open+"/remote_config/phc_a", ""), true)
	wantShared(t, n.Config("phc_a"), true)
}
