package e2e

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/configshield/configshield/internal/testing/testcaddy"
	"github.com/configshield/configshield/internal/testing/testenv"
	"github.com/configshield/configshield/internal/wire"
)

func TestOneProcessUsesAStateDir(t *testing.T) {
	t.Parallel()
	first := testcaddy.Start(t, testcaddy.Config{})
	want(t, first.Publish("phc_a", version(1)), http.StatusOK)
	dir, link := filepath.Dir(first.StateDir()), filepath.Join(t.TempDir(), "link")
	check(t, os.Symlink(dir, link))

	// As for two Caddies of one user.
	second := testcaddy.New(t, testcaddy.Config{}, "XDG_DATA_HOME="+first.Dir)
	if log := refusedStart(t, second); !strings.Contains(log, "another process uses the state_dir") || !strings.Contains(log, "state_dir <path>") {
		t.Errorf("the second says %s", log)
	}
	if out, exit := second.Run("", "validate", "--config", second.Caddyfile()); exit != 0 {
		t.Errorf("caddy validate says %s", out)
	}

	// Reloads keep the folder, whether they build a new shield or not, and none can take another's.
	check(t, first.Reload(testcaddy.Config{Shield: "memory 64MiB\nstate_dir " + link, Global: "config_shield other"}))
	third := testcaddy.Start(t, testcaddy.Config{})
	if err := third.Reload(testcaddy.Config{Shield: "state_dir " + link}); err == nil || !strings.Contains(err.Error(), "another process") {
		t.Errorf("the reload says %v", err)
	}
	want(t, third.Config("phc_a"), http.StatusNotFound)

	first.Kill()
	second.Start()
	want(t, second.Config("phc_a"), http.StatusOK, version(1))
}

func TestStateDirIsLockedAgainAfterItWasDeleted(t *testing.T) {
	t.Parallel()
	first := testcaddy.Start(t, testcaddy.Config{})
	lock := filepath.Join(filepath.Dir(first.StateDir()), "configshield.lock")
	check(t, os.Remove(lock))
	first.Await("the lock", func() bool { _, err := os.Stat(lock); return err == nil })
	refusedStart(t, testcaddy.New(t, testcaddy.Config{}, "XDG_DATA_HOME="+first.Dir))
}

// A deployment is one node with an origin of its own, whose documents say its name.
type deployment struct {
	*testcaddy.Node
	origin *testcaddy.Origin
	body   string
}

func startDeployment(t *testing.T, name, lines string) deployment {
	d := deployment{origin: testcaddy.StartOrigin(t), body: fmt.Sprintf(`{"in":%q}`, name)}
	for i := range 20 {
		d.origin.SetConfig(fmt.Sprint("phc_", i), d.body)
	}
	d.origin.SetConfig("phc_only_"+name, d.body)
	d.origin.Set("team", "phc_only_"+name, `{"id":1,"api_token":"phc_only_`+name+`"}`)
	d.Node = testcaddy.Start(t, testcaddy.Config{Shield: d.origin.Source() + "revalidate 1h\n" + lines, Site: "remote_config\nteam_auth /app\nrespond /app in"})
	return d
}

func (d deployment) fail() {
	d.origin.Override(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusBadGateway) })
}

func TestStagingAndLiveOnOneRedisEachServeTheirOwnSource(t *testing.T) {
	t.Parallel()
	redis := testenv.StartRedis(t)
	staging, live := startDeployment(t, "staging", testcaddy.Redis(redis.URL)), startDeployment(t, "live", testcaddy.Redis(redis.URL))
	for _, d := range []deployment{staging, live} {
		awaitHealth(d.Node, "two sources share one prefix")
		want(t, d.Control(http.MethodGet, "health", ""), http.StatusOK, `"status":"degraded"`, "own `prefix`")
	}

	// A team that only one of them has.
	want(t, staging.Config("phc_only_staging"), http.StatusOK)
	want(t, live.Config("phc_only_staging"), http.StatusNotFound)
	want(t, staging.Config("phc_only_live"), http.StatusNotFound)
	want(t, live.Config("phc_only_live"), http.StatusOK)

	for i := range 18 {
		token := fmt.Sprint("phc_", i)
		for _, d := range []deployment{staging, live, staging, live}[i%2:] {
			want(t, d.Config(token), http.StatusOK, d.body)
		}
	}

	// A change in one makes the other ask its own source, and the two do not go on answering each other.
	before := live.origin.Fetches("remote_config", "phc_0")
	staging.origin.SetConfig("phc_0", version(2))
	want(t, staging.Refresh("remote_config", "phc_0"), http.StatusOK)
	live.Await("live to hear of it", func() bool { return live.origin.Fetches("remote_config", "phc_0") > before })
	want(t, staging.Publish("phc_0", version(3)), http.StatusConflict, "source_clash")
	want(t, staging.Control(http.MethodDelete, "documents/remote_config/phc_0", ""), http.StatusConflict, "source_clash")
	shield(t, staging.Node, "freeze --for 1h", 1, "two sources share one prefix")
	want(t, live.Config("phc_0"), http.StatusOK, live.body)
	want(t, staging.Config("phc_0"), http.StatusOK, version(2))
	if fetches := live.origin.Fetches("remote_config", "phc_0"); fetches > before+4 {
		t.Errorf("live has fetched it %d times", fetches)
	}

	shield(t, live.Node, "diff remote_config phc_0", 1, "no earlier copy")

	// In an outage its own copy comes first, and the other's is better than none. A credential is not.
	want(t, staging.Config("phc_19"), http.StatusOK)
	want(t, staging.Get("/app?token=phc_only_staging"), http.StatusOK)
	live.fail()
	want(t, live.Config("phc_0"), http.StatusOK, live.body)
	want(t, live.Config("phc_19"), http.StatusOK, staging.body)
	want(t, live.Get("/app?token=phc_only_staging"), http.StatusServiceUnavailable)
	live.origin.Override(nil)
	live.AwaitConfig("phc_19", live.body)

	staging.Stop()
	live.Await("the clash to end", func() bool { return live.Publish("phc_0", version(4)).Status == http.StatusOK })
}

func TestStagingAndLiveOnOneBucketEachServeTheirOwnSource(t *testing.T) {
	t.Parallel()
	s3 := testcaddy.S3(testenv.StartS3(t))
	staging, live := startDeployment(t, "staging", s3), startDeployment(t, "live", s3)
	want(t, staging.Refresh("remote_config", "phc_0"), http.StatusOK)
	want(t, live.Config("phc_0"), http.StatusOK, live.body)
	want(t, staging.Config("phc_0"), http.StatusOK, staging.body)
	awaitHealth(live.Node, "another source writes under the same prefix in S3")
}

func TestNodesThatReachOneSourceInDifferentWaysAreOneFleet(t *testing.T) {
	t.Parallel()
	redis, origin := testenv.StartRedis(t), testcaddy.StartOrigin(t)
	origin.SetConfig("phc_a", version(1))
	for prefix, sources := range map[string][2]string{
		"timeouts": {origin.Source(), "source http " + origin.URL + " {\ntimeout 1m\n}\n"},
		"replicas": {origin.Source() + "source_id live\n", "source http " + testcaddy.StartOrigin(t).URL + "\nsource_id live\n"},
	} {
		shared := "revalidate 1h\nprefix " + prefix + "\n" + testcaddy.Redis(redis.URL)
		near, far := testcaddy.Start(t, testcaddy.Config{Shield: sources[0] + shared}), testcaddy.Start(t, testcaddy.Config{Shield: sources[1] + shared})
		awaitNode(t, far, nameOf(t, near), wire.NodeOK)
		want(t, near.Config("phc_a"), http.StatusOK)
		wantTier(t, far.Config("phc_a"), "redis")
		want(t, far.Publish("phc_b", version(1)), http.StatusOK)
		want(t, far.Control(http.MethodGet, "health", ""), http.StatusOK, `"status":"ok"`)
	}
}

func TestAfterAChangeOfSourceTheOldOnesDocumentsAreOnlyAFallback(t *testing.T) {
	t.Parallel()
	old := startDeployment(t, "old", "")
	for _, token := range []string{"phc_0", "phc_1", "phc_2"} {
		want(t, old.Config(token), http.StatusOK, old.body)
	}
	says(t, old.Node, version(7), "publish remote_config phc_2 - --pin 1h")

	// At first the new address is wrong, and answers 404 for everybody.
	next := testcaddy.StartOrigin(t)
	check(t, old.Reload(testcaddy.Config{Shield: next.Source() + "revalidate 1h"}))
	want(t, old.Config("phc_0"), http.StatusOK, old.body)
	for _, token := range []string{"phc_0", "phc_1", "phc_2"} {
		next.SetConfig(token, version(2))
	}
	want(t, old.Config("phc_1"), http.StatusOK, version(2))
	want(t, old.Config("phc_2"), http.StatusOK, version(7))
	old.AwaitConfig("phc_0", version(2))
}
