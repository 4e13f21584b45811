package e2e

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httptrace"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/configshield/configshield/internal/testing/standin/cloudflare"
	"github.com/configshield/configshield/internal/testing/testcaddy"
	"github.com/configshield/configshield/internal/testing/testenv"
	"github.com/configshield/configshield/internal/wire"
)

func TestThreeThousandColdRequestsToThreeNodesMakeOneOriginRequest(t *testing.T) {
	const requests = 3000
	origin, allSent := testcaddy.StartOrigin(t), make(chan struct{})
	origin.Override(func(w http.ResponseWriter, r *http.Request) {
		select {
		case <-allSent:
			_, _ = io.WriteString(w, version(1))
		case <-r.Context().Done():
		}
	})
	nodes := startFleet(t, 3, testenv.StartRedis(t), testcaddy.Config{Shield: "source http " + origin.URL + " {\ntimeout 1m\n}\nrevalidate 1h"})

	var sent atomic.Int32
	ctx := httptrace.WithClientTrace(t.Context(), &httptrace.ClientTrace{WroteRequest: func(httptrace.WroteRequestInfo) {
		if sent.Add(1) == requests {
			close(allSent)
		}
	}})
	client := &http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: 2 * time.Minute}
	var wg sync.WaitGroup
	for i := range requests {
		wg.Go(func() {
			req, _ := http.NewRequestWithContext(ctx, http.MethodGet, nodes[i%3].URL+"/array/phc_a/config", nil)
			resp, err := client.Do(req)
			if err != nil {
				t.Error(err)
				return
			}
			defer func() { _ = resp.Body.Close() }()
			if body, _ := io.ReadAll(resp.Body); string(body) != version(1) {
				t.Errorf("%s %s", resp.Status, body)
			}
		})
	}
	wg.Wait()
	if origin.Requests() != 1 {
		t.Errorf("%d origin requests", origin.Requests())
	}
}

// An edge is the stand-in's cache in front of one node.
type edge struct {
	t    *testing.T
	node *testcaddy.Node
	url  string
}

func startEdge(t *testing.T, cdn *cloudflare.StandIn, n *testcaddy.Node) edge {
	return edge{t, n, cdn.StartEdge(t, n.URL)}
}

func (e edge) get(path string, header ...string) testcaddy.Reply {
	return e.node.Do(http.MethodGet, e.url+path, "", header...)
}

// copies asks for a config in each of the ways that the edge keeps apart.
func (e edge) copies(token string) (replies []testcaddy.Reply) {
	for _, path := range []string{"/remote_config/" + token, "/array/" + token + "/config?ip=0&_=1", "/array/" + token + "/config.js"} {
		replies = append(replies, e.get(path), e.get(path, "Origin", "https://a.example"), e.get(path, "Origin", "https://b.example"))
	}
	return replies
}

// await waits until the edge holds every copy, each with part in it.
func (e edge) await(token, part string) {
	e.t.Helper()
	e.node.Await("the edge to hold "+part+" for "+token, func() bool {
		for _, reply := range e.copies(token) {
			if !strings.Contains(reply.Body, part) || cacheStatus(reply) != "HIT" {
				return false
			}
		}
		return true
	})
}

func (e edge) wantUntouched(token string) {
	e.t.Helper()
	for _, reply := range e.copies(token) {
		if cacheStatus(reply) != "HIT" {
			e.t.Fatalf("a copy for %s was a %s", token, cacheStatus(reply))
		}
	}
}

func cacheStatus(reply testcaddy.Reply) string { return reply.Header.Get("CF-Cache-Status") }

// awaitPurge waits until a tag has been purged since a time.
func awaitPurge(t *testing.T, cdn *cloudflare.StandIn, tag string, since time.Time) {
	t.Helper()
	testenv.Eventually(t, "a purge of "+tag, func() bool {
		times := cdn.Purged(tag)
		return len(times) > 0 && times[len(times)-1].After(since)
	})
}

func startCDN(t *testing.T) (cdn *cloudflare.StandIn, block string) {
	cdn = cloudflare.Start(t, cloudflare.Options{Plan: "enterprise"})
	return cdn, purgeBlock(cdn.BaseURL, "plan enterprise")
}

// keptForADay lets only a purge get a change through the edge.
const keptForADay = "remote_config {\ncdn_ttl 24h\n}"

func TestRequestedChangeReachesEveryNodeAndEveryCopyOfOneTeam(t *testing.T) {
	t.Parallel()
	origin := testcaddy.StartOrigin(t)
	cdn, purges := startCDN(t)
	for _, token := range []string{"phc_published", "phc_refreshed", "phc_cleared", "phc_deleted", "phc_same", "PHC_PUBLISHED"} {
		origin.SetConfig(token, version(1))
	}
	nodes := startFleet(t, 3, testenv.StartRedis(t), testcaddy.Config{Shield: origin.Source() + "revalidate 1h" + purges, Site: keptForADay})
	edge := startEdge(t, cdn, nodes[2])
	for _, token := range []string{"phc_published", "phc_refreshed", "phc_cleared", "phc_deleted", "phc_same", "PHC_PUBLISHED"} {
		nodes.awaitConfig(token, version(1))
		edge.await(token, version(1))
	}
	nodes.awaitGone("phc_new")
	_, newTag := tags(t, nodes[2].Config("phc_new"))

	want(t, nodes[0].Publish("phc_same", "{\r\n \"v\": 1\r\n}"), http.StatusOK, `"changed":false`)
	want(t, nodes[1].Refresh("remote_config", "phc_same"), http.StatusOK, `"changed":false`)
	if count := nodes.recorded(t); count != 0 {
		t.Fatalf("%d purges though nothing has changed", count)
	}

	for _, token := range []string{"phc_refreshed", "phc_cleared", "phc_new"} {
		origin.SetConfig(token, version(2))
	}
	origin.SetConfig("phc_deleted", "")
	began := time.Now()
	want(t, nodes[0].Publish("phc_published", version(2)), http.StatusOK, `"changed":true`)
	want(t, nodes[0].Control(http.MethodDelete, "documents/remote_config/phc_cleared", ""), http.StatusOK)
	for _, token := range []string{"phc_refreshed", "phc_new", "phc_deleted"} {
		want(t, nodes[1].Refresh("remote_config", token), http.StatusOK, `"changed":true`)
	}
	for _, token := range []string{"phc_published", "phc_refreshed", "phc_cleared", "phc_new"} {
		nodes.awaitConfig(token, version(2))
		edge.await(token, version(2))
	}
	awaitPurge(t, cdn, newTag, began)
	nodes.awaitGone("phc_deleted")
	edge.await("phc_deleted", "not_found")
	edge.wantUntouched("phc_same")
	edge.wantUntouched("PHC_PUBLISHED")
}

func TestChangedFileReachesEveryNodeAndTheEdge(t *testing.T) {
	t.Parallel()
	data := t.TempDir()
	file := func(token string) string { return filepath.Join(data, "remote_config", token+".json") }
	tokens := []string{"phc_edited", "phc_deleted", "phc_same"}
	for _, token := range tokens {
		writeFile(t, file(token), version(1))
	}
	cdn, purges := startCDN(t)
	nodes := startFleet(t, 3, testenv.StartRedis(t), testcaddy.Config{Shield: "source dir " + data + "\nrevalidate 1h" + purges})
	edge := startEdge(t, cdn, nodes[2])
	for _, token := range tokens {
		nodes.awaitConfig(token, version(1))
		edge.await(token, version(1))
	}
	nodes.awaitGone("phc_new")
	_, newTag := tags(t, nodes[2].Config("phc_new"))

	began := time.Now()
	writeFile(t, file("phc_same"), "{\n  \"v\": 1\n}\n")
	writeFile(t, file("phc_edited"), version(2))
	writeFile(t, file("phc_new"), version(2))
	check(t, os.Remove(file("phc_deleted")))
	for _, token := range []string{"phc_edited", "phc_new"} {
		nodes.awaitConfig(token, version(2))
		edge.await(token, version(2))
	}
	awaitPurge(t, cdn, newTag, began)
	nodes.awaitGone("phc_deleted")
	edge.await("phc_deleted", "not_found")
	edge.wantUntouched("phc_same")
}

func TestChangeFoundByRevalidationReachesEveryNodeAndIsPurged(t *testing.T) {
	t.Parallel()
	origin, redis := testcaddy.StartOrigin(t), testenv.StartRedis(t)
	cdn, purges := startCDN(t)
	tokens := []string{"phc_edited", "phc_deleted", "phc_same"}
	for _, token := range tokens {
		origin.SetConfig(token, version(1))
	}
	// Only the finder revalidates, so the others can only have been told.
	nodes := startFleet(t, 2, redis, testcaddy.Config{Shield: origin.Source() + "revalidate 1h" + purges, Site: keptForADay})
	finder := fleet{testcaddy.Start(t, testcaddy.Config{Shield: origin.Source() + testcaddy.Redis(redis.URL) + "revalidate 300ms" + purges})}
	edge := startEdge(t, cdn, nodes[0])
	for _, token := range tokens {
		nodes.awaitConfig(token, version(1))
		edge.await(token, version(1))
	}
	nodes.awaitGone("phc_new")
	_, newTag := tags(t, nodes[0].Config("phc_new"))
	finder[0].Await("revalidations that find nothing new", func() bool {
		finder.awaitConfig("phc_same", version(1))
		return origin.Fetches("remote_config", "phc_same") > 2
	})

	began := time.Now()
	origin.SetConfig("phc_edited", version(2))
	origin.SetConfig("phc_new", version(2))
	origin.SetConfig("phc_deleted", "")
	for _, token := range []string{"phc_edited", "phc_new"} {
		finder.awaitConfig(token, version(2))
		nodes.awaitConfig(token, version(2))
		edge.await(token, version(2))
	}
	awaitPurge(t, cdn, newTag, began)
	finder.awaitGone("phc_deleted")
	nodes.awaitGone("phc_deleted")
	edge.await("phc_deleted", "not_found")
	edge.wantUntouched("phc_same")
}

func TestPurgeByURLCoversEveryRouteAndDomainAndBrowsersCopies(t *testing.T) {
	t.Parallel()
	cdn, _ := startCDN(t)
	n := testcaddy.New(t, testcaddy.Config{})
	edges := []edge{startEdge(t, cdn, n), startEdge(t, cdn, n)}
	n.Configure(testcaddy.Config{
		Shield: "document theme" + purgeBlock(cdn.BaseURL, "plan enterprise", "by url", "domains "+edges[0].url+" "+edges[1].url),
		Site:   keptForADay + "\nshield_document /themes/* theme {\ncdn_ttl 24h\n}",
	})
	n.Start()
	for v := 1; v <= 2; v++ {
		want(t, n.Publish("phc_a", version(v)), http.StatusOK)
		want(t, n.Control(http.MethodPut, "documents/theme/acme", version(v)), http.StatusOK)
		for _, e := range edges {
			for _, path := range []string{"/remote_config/phc_a", "/remote_config/phc_a/", "/array/phc_a/config", "/array/phc_a/config.js", "/themes/acme"} {
				n.Await(e.url+path+" to be "+version(v), func() bool {
					reply := e.get(path)
					return cacheStatus(reply) == "HIT" && strings.Contains(reply.Body, version(v))
				})
			}
			e.await("phc_a", version(v))
		}
		// Or a repeat of the first change could pass for the purge of the second.
		n.Await("the repeats", func() bool { return v == 2 || state[wire.Purges](t, n, "purges").Depth == 0 })
	}
	for _, e := range edges {
		if len(cdn.Purged(e.url+"/array/phc_a/config.js")) == 0 {
			t.Errorf("nothing was purged by URL on %s", e.url)
		}
	}
}

func TestSecondPurgeRemovesACopyThatTheEdgeGotFromALaggingNode(t *testing.T) {
	t.Parallel()
	origin, redis := testcaddy.StartOrigin(t), testenv.StartRedis(t)
	origin.SetConfig("phc_a", version(1))
	cdn, _ := startCDN(t)
	repeatMayGo := make(chan struct{})
	api := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if len(cdn.Calls()) > 0 {
			select {
			case <-repeatMayGo:
			default:
				w.WriteHeader(http.StatusServiceUnavailable)
				return
			}
		}
		cdn.API().ServeHTTP(w, r)
	}))
	t.Cleanup(api.Close)
	config := testcaddy.Config{Shield: origin.Source() + "revalidate 1h" + purgeBlock(api.URL+cloudflare.APIPath), Site: keptForADay}
	nodes, link := startFleet(t, 2, redis, config), testcaddy.StartLink(t, redis.Addr)
	config.Shield += testcaddy.Redis("redis://" + link.Addr)
	lagging := testcaddy.Start(t, config)
	awaitSubscribers(t, redis, 3)
	edge := startEdge(t, cdn, lagging)
	edge.await("phc_a", version(1))
	_, tag := tags(t, lagging.Config("phc_a"))

	release := link.Hold()
	defer release()
	want(t, nodes[0].Publish("phc_a", version(2)), http.StatusOK)
	awaitPurge(t, cdn, tag, time.Time{})
	if reply := edge.get("/remote_config/phc_a"); reply.Body != version(1) || cacheStatus(reply) != "MISS" {
		t.Fatalf("the refill was a %s of %v", cacheStatus(reply), reply)
	}
	release()
	lagging.AwaitConfig("phc_a", version(2))

	caughtUp := time.Now()
	close(repeatMayGo)
	awaitPurge(t, cdn, tag, caughtUp)
	if reply := edge.get("/remote_config/phc_a"); reply.Body != version(2) || cacheStatus(reply) != "MISS" {
		t.Errorf("after the second purge: a %s of %v", cacheStatus(reply), reply)
	}
}

func TestPurgeArrivesAfterItsNodeIsKilled(t *testing.T) {
	t.Parallel()
	for name, withRedis := range map[string]bool{"through another node": true, "after a restart": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			origin := testcaddy.StartOrigin(t)
			origin.SetConfig("phc_a", version(1))
			cdn, purges := startCDN(t)
			config := testcaddy.Config{Shield: origin.Source() + "revalidate 1h" + purges, Site: keptForADay}
			var nodes fleet
			if withRedis {
				nodes = startFleet(t, 3, testenv.StartRedis(t), config)
			} else {
				nodes = fleet{testcaddy.Start(t, config)}
			}
			victim, edge := nodes[0], startEdge(t, cdn, nodes[len(nodes)-1])
			edge.await("phc_a", version(1))

			cdn.Fail(cloudflare.Fault{Status: http.StatusServiceUnavailable})
			want(t, victim.Publish("phc_a", version(2)), http.StatusOK)
			victim.Kill()
			cdn.Recover()
			want(t, edge.get("/remote_config/phc_a"), http.StatusOK, version(1))
			if !withRedis {
				victim.Start()
			}
			edge.await("phc_a", version(2))
		})
	}
}

func TestThousandChangesAreAllPurgedWithinTheFreePlan(t *testing.T) {
	const changes = 1000
	cdn := cloudflare.Start(t, cloudflare.Options{Plan: "free"})
	nodes := startFleet(t, 3, testenv.StartRedis(t), testcaddy.Config{Shield: purgeBlock(cdn.BaseURL)})

	// How many calls go out during the changes would depend on the machine's
	// speed, and each past the plan's burst takes 12 seconds.
	cdn.Freeze()
	teams := make([]testcaddy.Reply, changes)
	inParallel(changes, func(i int) {
		token := fmt.Sprint("phc_", i)
		if teams[i] = nodes[i%3].Publish(token, version(i)); teams[i].Status == http.StatusOK {
			teams[i] = nodes[i%3].Config(token)
		}
	})
	cdn.Recover()
	for i, reply := range teams {
		_, tag := tags(t, want(t, reply, http.StatusOK, version(i)))
		awaitPurge(t, cdn, tag, time.Time{})
	}
	for _, call := range cdn.Calls() {
		if !call.OK {
			t.Errorf("a call with %d tags got %d", len(call.Tags), call.Status)
		}
	}
}

func TestBadAPITokenShowsAndItsWorkGoesOutAfterAReload(t *testing.T) {
	t.Parallel()
	cdn, purges := startCDN(t)
	const wrong = "a-mistyped-api-token"
	n := startFleet(t, 1, testenv.StartRedis(t), testcaddy.Config{Shield: strings.Replace(purges, cloudflare.Token, wrong, 1)})[0]
	want(t, n.Publish("phc_a", version(1)), http.StatusOK)
	n.Await("the refusal", func() bool { return state[wire.Purges](t, n, "purges").TokenRefused })
	health := want(t, n.Control(http.MethodGet, "health", ""), http.StatusOK, `"degraded"`, `"part":"purge"`, "token").Body
	listed := shield(t, n, "purges", 0, "phc_a", "token")
	n.Await("an error in the log", func() bool { return logged(n, `"level":"error"`, "token") > 0 })
	if strings.Contains(health+listed+n.Log()+n.Control(http.MethodGet, "config", "").Body, wrong) {
		t.Error("the API token is shown")
	}

	caddyfile, err := os.ReadFile(n.Caddyfile())
	check(t, err)
	n.WriteCaddyfile(strings.Replace(string(caddyfile), wrong, cloudflare.Token, 1))
	if out, exit := n.Run("", "reload"); exit != 0 {
		t.Fatal(out)
	}
	_, tag := tags(t, n.Config("phc_a"))
	awaitPurge(t, cdn, tag, time.Time{})
	want(t, n.Control(http.MethodGet, "health", ""), http.StatusOK, `"status":"ok"`)
}

// logged counts the lines of a node's log that hold every part.
func logged(n *testcaddy.Node, parts ...string) (count int) {
lines:
	for line := range strings.Lines(n.Log()) {
		for _, part := range parts {
			if !strings.Contains(line, part) {
				continue lines
			}
		}
		count++
	}
	return count
}

func TestEachChangeEmitsOneCaddyEvent(t *testing.T) {
	t.Parallel()
	origin := testcaddy.StartOrigin(t)
	origin.SetConfig("phc_a", version(1))
	n := testcaddy.Start(t, testcaddy.Config{Shield: origin.Source() + "revalidate 1h", Global: "debug"})
	want(t, n.Config("phc_a"), http.StatusOK)
	etag := decode[wire.Written](t, want(t, n.Publish("phc_a", version(2)), http.StatusOK).Body).ETag
	want(t, n.Publish("phc_a", version(2)), http.StatusOK, `"changed":false`)
	want(t, n.Refresh("remote_config", "phc_a"), http.StatusOK, `"changed":true`)

	const event = `"name":"config_shield_changed"`
	n.Await("the last event", func() bool { return logged(n, event, `"cause":"refresh"`) == 1 })
	if logged(n, event) != 2 || logged(n, event, `"shield":"default"`, `"document":"remote_config"`, `"key":"phc_a"`, `"cause":"publish"`, strings.Trim(etag, `W/"`)) != 1 {
		t.Error("want one event for the publish and one for the refresh")
	}
}

func TestCDNKeepsAConfigForADayOnlyWhereEveryChangeIsPurged(t *testing.T) {
	t.Parallel()
	origin, data := testcaddy.StartOrigin(t), t.TempDir()
	origin.SetConfig("phc_a", version(1))
	writeFile(t, filepath.Join(data, "remote_config", "phc_a.json"), version(1))
	cdn, byTag := startCDN(t)
	dir := "source dir " + data
	database := "source postgres " + testenv.StartPostgres(t).DSN + " {\nquery remote_config \"SELECT '{}' WHERE $1 <> ''\"\n"
	cases := map[string]struct{ shield, handler, maxAge string }{
		"dir":       {dir + byTag, "", "86400"},
		"published": {byTag, "", "86400"},
		"listen":    {database + "listen changes\n}" + byTag, "", "86400"},
		"no_listen": {database + "}" + byTag, "", "300"},
		"http":      {origin.Source() + byTag, "", "300"},
		"no_purge":  {dir, "browser_ttl 1m", "60"},
		"by_url":    {dir + purgeBlock(cdn.BaseURL, "by url", "domains a.example"), "", "300"},
		"explicit":  {dir + byTag, "cdn_ttl 2h", "7200"},
	}
	var config testcaddy.Config
	for name, c := range cases {
		config.Global += fmt.Sprintf("config_shield %s {\n%s\n}\n", name, c.shield)
		config.Site += fmt.Sprintf("handle_path /%s/* {\nremote_config %[1]s {\n%s\n}\n}\n", name, c.handler)
	}
	n := testcaddy.Start(t, config)
	want(t, n.Do(http.MethodPut, "http://"+n.Admin+"/config_shield/published/documents/remote_config/phc_a", "{}"), http.StatusOK)
	for name, c := range cases {
		// An answer that is being checked again is kept only briefly.
		var reply testcaddy.Reply
		n.Await(name+" to answer", func() bool {
			reply = n.Get("/" + name + "/remote_config/phc_a")
			return reply.Status == http.StatusOK && !strings.Contains(reply.Header.Get("Cache-Status"), "stale")
		})
		if got := reply.Header.Get("Cloudflare-CDN-Cache-Control"); !strings.HasPrefix(got, "max-age="+c.maxAge+",") {
			t.Errorf("%s: %q, want max-age=%s", name, got, c.maxAge)
		}
	}
}
