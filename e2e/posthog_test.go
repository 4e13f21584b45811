package e2e

import (
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/configshield/configshield/internal/testing/standin/posthog"
	"github.com/configshield/configshield/internal/testing/testcaddy"
	"github.com/configshield/configshield/internal/testing/testenv"
	"github.com/configshield/configshield/internal/wire"
)

const (
	definitions = `{"cohorts":{},"flags":[{"active":true,"filters":{"groups":[{"properties":[],"rollout_percentage":100}]},"id":1,"key":"new-cart"}],"group_type_mapping":{}}`

	recordingOn, recordingOff = `"sessionRecording":{`, `"sessionRecording":false`
)

// project lets only the sites record.
func project(token string, sites ...string) posthog.Project {
	return posthog.Project{
		Token: token, Keys: []string{strings.Replace(token, "phc_", "phs_", 1)}, Definitions: definitions,
		Config: `{
			"analytics": {"endpoint": "/from/posthog/"},
			"hasFeatureFlags": false,
			"sessionRecording": {"endpoint": "/s/", "domains": ["` + strings.Join(sites, `", "`) + `"]},
			"surveys": [{"name": "</script> 🙂"}],
			"siteAppsJS": ["{ id: 'a', init: function (app) { window.siteAppRan = true; app.callback(true); return {} } }"]
		}`,
	}
}

func cloudExample(t *testing.T, region string, main, assets *posthog.Server) *testcaddy.Node {
	t.Helper()
	mainHost, assetsHost := region+".i.posthog.com", region+"-assets.i.posthog.com"
	n := example(t, "posthog-cloud-"+region, "https://"+mainHost, main.URL, mainHost, main.Addr, "https://"+assetsHost, assets.URL, assetsHost, assets.Addr)
	n.Start()
	return n
}

func TestCloudExamplesShieldConfigAndFlagsAndProxyTheRest(t *testing.T) {
	t.Parallel()
	for _, region := range []string{"us", "eu"} {
		t.Run(region, func(t *testing.T) {
			projects := []posthog.Project{project("phc_a", "https://shop.example"), project("phc_b", "https://blog.example")}
			main, assets := posthog.Start(t, projects...), posthog.Start(t, projects...)
			n := cloudExample(t, region, main, assets)

			for range 2 {
				want(t, n.Get("/array/phc_a/config", "Origin", "https://shop.example"), http.StatusOK, recordingOn)
				want(t, n.Get("/array/phc_a/config", "Origin", "https://blog.example"), http.StatusOK, recordingOff)
				want(t, n.Get("/array/phc_a/config.js", "Origin", "https://blog.example"), http.StatusOK, "siteAppRan")
				want(t, n.Get("/array/phc_a/config", "User-Agent", "posthog-ios/3.1"), http.StatusOK, recordingOn)
				want(t, n.Get("/array/phc_a/config"), http.StatusOK, recordingOff)
			}
			fetches := main.Count("/") + assets.Count("/")
			for i := range 20 {
				reply := n.Get(fmt.Sprint("/array/phc_a/config?_=", i), "Referer", fmt.Sprint("https://shop.example/page/", i), "User-Agent", fmt.Sprint("Chrome/", i))
				if body := want(t, reply, http.StatusOK, recordingOn).Body; strings.Contains(body, "domains") || strings.Contains(body, "siteAppsJS") {
					t.Fatalf("private members in %s", body)
				}
			}
			if more := main.Count("/") + assets.Count("/") - fetches; more != 0 || main.Count("/array/") != 0 {
				t.Errorf("%d fetches for pages and browsers; %d configs from the main host", more, main.Count("/array/"))
			}
			wantOnlyTheTeamsKey(t, n)

			want(t, n.Do(http.MethodPost, n.URL+"/i/v0/e/", "{}"), http.StatusOK, "Ok")
			want(t, n.Do(http.MethodPost, n.URL+"/flags/?v=2", "{}"), http.StatusOK, "errorsWhileComputingFlags")
			n.Get("/static/array.js")
			n.Get("/array/phc_a/array.js")
			if assets.Count("/static/array.js") != 1 || assets.Count("/array/phc_a/array.js") != 1 || assets.Count("/i/") != 0 {
				t.Error("the assets host did not get the SDK's files, and only those")
			}

			assets.SetFault(posthog.Firewall)
			want(t, n.Get("/array/phc_b/config", "Origin", "https://blog.example"), http.StatusOK, recordingOn)
		})
	}
}

// wantOnlyTheTeamsKey checks who gets phc_a's definitions, with a cold cache and
// a warm one. The key phs_a is that team's, and phs_b is phc_b's.
func wantOnlyTheTeamsKey(t *testing.T, n *testcaddy.Node) {
	t.Helper()
	const path = "/flags/definitions?token=phc_a&send_cohorts"
	var etag string
	for range 2 {
		for _, given := range []string{"", "Bearer phs_wrong", "Bearer phs_b", "Bearer phc_a"} {
			if reply := n.Get(path, "Authorization", given, "If-None-Match", etag); reply.Status != http.StatusUnauthorized && reply.Status != http.StatusForbidden {
				t.Fatalf("%q got %v", given, reply)
			}
		}
		want(t, n.Get("/flags/definitions?token=phc_b", "Authorization", "Bearer phs_b"), http.StatusOK)
		reply := want(t, n.Get(path, "Authorization", "Bearer phs_a"), http.StatusOK, definitions)
		if !strings.Contains(reply.Header.Get("Cache-Control"), "private") {
			t.Errorf("Cache-Control: %s", reply.Header.Get("Cache-Control"))
		}
		etag = reply.Header.Get("ETag")
		want(t, n.Get(path, "Authorization", "Bearer phs_a", "If-None-Match", etag), http.StatusNotModified)
	}
	want(t, n.Get("/api/feature_flag/local_evaluation/?token=phc_a", "Authorization", "Bearer phs_a"), http.StatusOK, "new-cart")
}

func runNode(t *testing.T, input string, args ...string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), testenv.Tool(t, "node"), args...)
	cmd.Dir, cmd.Stdin = filepath.Dir(testenv.NodeModules(t)), strings.NewReader(input)
	cmd.Env = append(os.Environ(), "NODE_PATH="+testenv.NodeModules(t))
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", args[0], err, out)
	}
	return string(out)
}

func TestRealSDKsBootAndEvaluateAfterPostHogDiesAndCaddyRestarts(t *testing.T) {
	origin := posthog.Start(t, project("phc_a", "http://127.0.0.1"))
	n := cloudExample(t, "us", origin, origin)
	run := func(when string) {
		type boot struct {
			Endpoint, Survey      string
			Recording, SiteAppRan bool
		}
		expected := boot{"/from/posthog/", "</script> 🙂", true, true}
		if got := decode[boot](t, runNode(t, "", "boot.js", testenv.Tool(t, "chromium"), n.URL, "script")); got != expected {
			t.Errorf("%s: posthog-js got %+v, want %+v", when, got, expected)
		}
		poll := filepath.Join(testenv.Root(t), "flagdefs", "testdata", "poll.cjs")
		if got := runNode(t, "\n", poll, n.URL, "phc_a", "phs_a"); !strings.Contains(got, "poll 304 true") {
			t.Errorf("%s: posthog-node printed %s", when, got)
		}
	}
	run("with PostHog up")
	origin.Stop()
	n.Stop()
	n.Start()
	run("with PostHog down")
	if reply := n.Get("/flags/definitions?token=phc_a", "Authorization", "Bearer phs_unseen"); reply.Status != http.StatusServiceUnavailable {
		t.Errorf("a key that nobody can check got %v", reply)
	}
}

func TestConfigAndFlagsOutliveEachWayThatPostHogFails(t *testing.T) {
	t.Parallel()
	origin := posthog.Start(t, project("phc_a", "https://shop.example"), project("phc_b", "https://shop.example"))
	n := testcaddy.Start(t, testcaddy.Config{
		Shield: "source posthog " + origin.URL + "\nrevalidate 100ms",
		Site:   "remote_config\nflag_definitions\nteam_auth /ingest\nrespond /ingest passed",
	})
	served := func() {
		t.Helper()
		for _, team := range []string{"a", "b"} {
			want(t, n.Config("phc_"+team, "Origin", "https://shop.example"), http.StatusOK, recordingOn)
			want(t, n.Config("phc_"+team, "Origin", "https://other.example"), http.StatusOK, recordingOff)
			want(t, n.Get("/flags/definitions?token=phc_"+team, "Authorization", "Bearer phs_"+team), http.StatusOK, definitions)
			want(t, n.Get("/ingest?token=phc_"+team), http.StatusOK, "passed")
		}
	}
	served()
	for _, fault := range []posthog.Fault{posthog.NotFoundForAll, posthog.Firewall, posthog.Unavailable} {
		origin.SetFault(fault)
		n.Stop()
		n.Start()
		n.Await("health to say why", func() bool {
			served()
			return slices.ContainsFunc(state[wire.Health](t, n, "health").Problems, func(p wire.Fault) bool { return p.Part == "source" })
		})
		served()
	}
}

func TestTenThousandMadeUpOriginsCostLittleAndPushOutNoRealSite(t *testing.T) {
	const rate = 20
	origin := posthog.Start(t, project("phc_a", "https://shop.example"))
	n := testcaddy.Start(t, testcaddy.Config{Shield: fmt.Sprintf("source posthog %s\nrevalidate 1h\nunknown_rate %d\nmemory 1MiB", origin.URL, rate)})
	want(t, n.Config("phc_a", "Origin", "https://shop.example"), http.StatusOK, recordingOn)
	before, fetches := state[wire.Stats](t, n, "stats"), origin.Count("/")

	replies := make([]testcaddy.Reply, 10_000)
	inParallel(len(replies), func(i int) { replies[i] = n.Config("phc_a", "Origin", fmt.Sprintf("https://site%d.example", i)) })
	after := state[wire.Stats](t, n, "stats")
	fetches = origin.Count("/") - fetches
	if allowed := rate * (after.UptimeSeconds - before.UptimeSeconds + 2); float64(fetches) > allowed {
		t.Errorf("%d fetches, where unknown_rate allows %.0f", fetches, allowed)
	}
	var unlearnt int
	for _, reply := range replies {
		switch control := want(t, reply, http.StatusOK, recordingOff).Header.Get("Cache-Control"); {
		case control == "no-store":
			unlearnt++
		case !strings.HasPrefix(control, "private"):
			t.Fatalf("a denial has Cache-Control: %s", control)
		}
	}
	if unlearnt < len(replies)-fetches || after.Memory.Documents != before.Memory.Documents {
		t.Errorf("%d replies were no-store; memory went from %+v to %+v", unlearnt, before.Memory, after.Memory)
	}
	origin.Stop()
	wantTier(t, want(t, n.Config("phc_a", "Origin", "https://shop.example"), http.StatusOK, recordingOn), "memory")
}

// djangoValue returns what PostHog's cache library wrote for one entry.
func djangoValue(t *testing.T, file string) []byte {
	t.Helper()
	value, err := os.ReadFile(filepath.Join(testenv.Root(t), "source", "posthog", "testdata", file))
	check(t, err)
	return value
}

func files(t *testing.T, dir string) (names []string) {
	t.Helper()
	check(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			names = append(names, path)
		}
		return err
	}))
	return names
}

func TestPostHogsOwnStoresAreReadAndNeverWritten(t *testing.T) {
	t.Parallel()
	origin := posthog.Start(t, project("phc_routes", "https://shop.example"))
	redis, flagsRedis, s3 := testenv.StartRedis(t), testenv.StartRedis(t), testenv.StartS3(t)
	for _, entry := range decode[[]struct {
		File string
		Key  string `json:"redis_key"`
	}](t, string(djangoValue(t, "index.json"))) {
		server := redis
		if strings.Contains(entry.Key, "feature_flags") {
			server = flagsRedis
		}
		check(t, server.Client.Set(t.Context(), entry.Key, djangoValue(t, entry.File), 0).Err())
	}
	writeFile(t, filepath.Join(s3.Dir, s3.Bucket, "cache/team_tokens/phc_archived/array/config.json"), `{"heatmaps": true, "siteAppsJS": []}`)
	writes := func() string {
		changes := regexp.MustCompile(`rdb_changes_since_last_save:\d+`)
		return fmt.Sprint(changes.FindString(redis.Client.Info(t.Context()).Val()), changes.FindString(flagsRedis.Client.Info(t.Context()).Val()), files(t, s3.Dir))
	}
	before := writes()
	n := testcaddy.Start(t, testcaddy.Config{
		Shield: "source posthog " + origin.URL + " {\ntimeout 1m\n" + testcaddy.Redis(redis.URL) + "flags_" + testcaddy.Redis(flagsRedis.URL) + testcaddy.S3(s3) + "}",
		Site:   "remote_config\nflag_definitions\nteam_auth /ingest\nrespond /ingest \"{http.team.id} {http.team.name}\"",
	})

	for _, token := range []string{"phc_shop", "phc_old"} {
		body := want(t, n.Config(token, "Origin", "https://eu.shop.example.org"), http.StatusOK, recordingOn, "9007199254740993", "Größe").Body
		if strings.Contains(body, "domains") || strings.Contains(body, "siteAppsJS") {
			t.Errorf("private members in %s", body)
		}
		want(t, n.Config(token, "Origin", "https://other.example"), http.StatusOK, recordingOff)
		want(t, n.Get("/array/"+token+"/config.js"), http.StatusOK, "bannerRan")
	}
	for token, status := range map[string]int{"phc_blog": 200, "phc_wiki": 200, "phc_archived": 200, "phc_gone": 404, "phc_oldgone": 404} {
		want(t, n.Config(token), status)
	}
	want(t, n.Get("/ingest?token=phc_shop"), http.StatusOK, "7 Shop")
	want(t, n.Get("/ingest?token=phs_example"), http.StatusUnauthorized)
	if asked := origin.Requests("/"); len(asked) > 0 {
		t.Errorf("the routes were asked for %s", asked[0].URL)
	}
	origin.Set(posthog.Project{Token: "phc_shop", Keys: []string{"phs_example"}}) // the flag is only in the stores
	want(t, n.Get("/flags/definitions?token=phc_shop", "Authorization", "Bearer phs_example"), http.StatusOK, "new-cart")
	want(t, n.Config("phc_routes"), http.StatusOK, "/from/posthog/")

	want(t, n.Publish("phc_blog", version(1)), http.StatusOK)
	want(t, n.Control(http.MethodDelete, "documents/remote_config/phc_shop", ""), http.StatusOK)
	shield(t, n, "warm --invalidate-first", 0)
	shield(t, n, "verify --fix --grace 0s", 0)
	shield(t, n, "version bump --warm", 0)
	shield(t, n, "cleanup", 0)
	shield(t, n, "doctor", 0)
	n.Stop()
	if after := writes(); after != before {
		t.Errorf("PostHog's stores went from %s to %s", before, after)
	}
	for _, path := range files(t, n.StateDir()) {
		if data, _ := os.ReadFile(path); strings.Contains(path+string(data)+n.Log(), "phs_example") {
			t.Errorf("the team's secret key is in %s or in the log", path)
		}
	}
}

func TestPostHogsPurgeHookShowsAChangeAtOnce(t *testing.T) {
	t.Parallel()
	origin, redis := posthog.Start(t, project("phc_a", "https://old.example")), testenv.StartRedis(t)
	cdn, purges := startCDN(t)
	n := example(t, "posthog-self-hosted", "http://localhost:80 ", origin.URL+" ", "redis redis://localhost:6379", testcaddy.Redis(redis.URL),
		"config_shield {", "config_shield {\nrevalidate 1h"+purges)
	n.Env = []string{"SHIELD_API_TOKEN=the-purge-hooks-token"}
	n.Start()
	hook := func(body string) {
		t.Helper()
		want(t, n.Do(http.MethodPost, n.URL+"/config_shield/default/purge_cache", body, "Authorization", "Bearer the-purge-hooks-token"), http.StatusOK, `"success":true`)
	}
	edge := startEdge(t, cdn, n)
	await := func(site, part string) {
		t.Helper()
		n.Await(site+" to get "+part, func() bool { return strings.Contains(edge.get("/array/phc_a/config", "Origin", site).Body, part) })
	}
	await("https://old.example", recordingOn)
	await("https://new.example", recordingOff)

	// Neither of the two bodies changes: only who gets which.
	origin.Set(project("phc_a", "https://new.example"))
	hook(`{"files": [{"url": "https://ph.example/array/phc_a/config"}, {"url": "https://ph.example/array/phc_a/config.js"}]}`)
	await("https://old.example", recordingOff)
	await("https://new.example", recordingOn)

	check(t, redis.Client.Set(t.Context(), "posthog:1:cache/team_tokens/phc_a/array/config.json", djangoValue(t, "config-plain.bin"), 0).Err())
	hook(`{"tags": ["token:phc_a"]}`)
	await("https://new.example", "phc_blog")

	want(t, n.Do(http.MethodPost, n.URL+"/config_shield/default/purge_cache", `{"tags": ["token:phc_a"]}`), http.StatusUnauthorized)
	want(t, n.Get("/config_shield/default/stats", "Authorization", "Bearer the-purge-hooks-token"), http.StatusNotFound)
	want(t, n.Do(http.MethodPost, n.URL+"/batch/", "{}"), http.StatusOK, "Ok")
}
