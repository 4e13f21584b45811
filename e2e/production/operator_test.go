package production

import (
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/testing/standin/cloudflare"
	"github.com/configshield/configshield/internal/testing/testcaddy"
	"github.com/configshield/configshield/internal/testing/testenv"
	"github.com/configshield/configshield/internal/wire"
)

// wantOutput runs a command, and checks its exit code and that each pattern
// matches what it printed.
func wantOutput(t *testing.T, n *testcaddy.Node, command string, wantExit int, patterns ...string) {
	t.Helper()
	output, exit := n.Run("", strings.Fields(command)...)
	missing := slices.DeleteFunc(patterns, func(p string) bool { return regexp.MustCompile(p).MatchString(output) })
	if exit != wantExit || len(missing) > 0 {
		t.Errorf("%s exits with %d, want %d, and lacks %q:\n%s", command, exit, wantExit, missing, output)
	}
}

func TestStateRoutesFollowAnOutageOfRedis(t *testing.T) {
	t.Parallel()
	testcaddy.Binary(t)
	redis, origin := testenv.StartRedis(t, "--requirepass", "hunter2"), testcaddy.StartOrigin(t)
	origin.SetConfig("phc_hot", body(1))
	origin.SetConfig("phc_cool", body(1))
	n := testcaddy.Start(t, testcaddy.Config{Shield: origin.Source() + testcaddy.Redis("redis://:hunter2@"+redis.Addr)})
	testenv.Eventually(t, "readiness", func() bool { return n.Control(http.MethodGet, "ready", "").Status == http.StatusOK })
	n.Config("phc_cool")
	for range 50 {
		n.Config("phc_hot")
	}
	n.Config("phc_none")

	stats := call[wire.Stats](t, n, http.MethodGet, "stats", "")
	if r := stats.Reads; stats.Health.Status != "ok" || r.Hits["source"] != 2 || r.Hits["memory"] != 49 || r.Missing != 1 ||
		len(stats.Hottest) == 0 || stats.Hottest[0] != (hypercache.Change{Document: "remote_config", Key: "phc_hot"}) {
		t.Errorf("stats: %+v", stats)
	}
	if shown := n.Control(http.MethodGet, "config", "").Body; !strings.Contains(shown, redis.Addr) || strings.Contains(shown, "hunter2") {
		t.Errorf("config: %s", shown)
	}
	if got := call[wire.Evicted](t, n, http.MethodPost, "evict", `{"document":"remote_config","key":"phc_cool"}`); got.Evicted != 1 {
		t.Errorf("evict: %+v", got)
	}
	serves(t, n, "phc_cool", body(1), "redis")
	serves(t, n, "phc_hot", body(1), "memory")
	wantOutput(t, n, "shield status", 0, `is ok`, `redis +up`, `phc_hot`)

	redis.Kill()
	testenv.Eventually(t, "the breaker to open", func() bool {
		return strings.Contains(scrape(t, n), `configshield_breaker_state{dependency="redis",shield="default"} 2`)
	})
	if health := call[wire.Health](t, n, http.MethodGet, "health", ""); health.Status != "degraded" || health.Problems[0].Part != "redis" {
		t.Errorf("health: %+v", health)
	}
	if !call[wire.Readiness](t, n, http.MethodGet, "ready", "").Ready {
		t.Error("a node that still serves is not ready")
	}
	wantOutput(t, n, "shield status", 0, `is degraded`, `Redis is down`, `source +up`)
	wantOutput(t, n, "shield doctor", 1, `failed +redis .*cannot be reached`, `ok +source`)
	redis.Start()
	awaitHealthy(t, n)
}

func TestDoctorNamesEachMisconfiguredPartUntilItIsMended(t *testing.T) {
	t.Parallel()
	testcaddy.Binary(t)
	redis, s3, origin, cdn := testenv.StartRedis(t, "--requirepass", "right"), testenv.StartS3(t), testcaddy.StartOrigin(t), startCDN(t)
	origin.Override(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = w.Write([]byte("<!doctype html><title>Log in</title>"))
	})
	elsewhere := *s3
	elsewhere.Bucket = "absent"
	n := testcaddy.Start(t, testcaddy.Config{
		Shield: origin.Source() + testcaddy.Redis("redis://:mistyped@"+redis.Addr) + testcaddy.S3(&elsewhere) + purgeBlock(cdn, "revoked"),
	})
	wantOutput(t, n, "shield doctor", 1, `ok +state_dir`,
		`failed +redis .*password is wrong\s+To mend it`, `failed +s3 .*bucket does not exist\s+To mend it`,
		`failed +source .*HTML.*\s+To mend it`, `failed +(purge|cloudflare) .*token`)
	n.Config("phc_a")
	wantOutput(t, n, "shield status", 0, `is degraded`, `Redis is (down|failing)`, `S3 is (down|failing)`)

	origin.Override(nil)
	reload(t, n, testcaddy.Config{
		Shield: origin.Source() + testcaddy.Redis("redis://:right@"+redis.Addr) + testcaddy.S3(s3) + purgeBlock(cdn, cloudflare.Token),
	})
	wantOutput(t, n, "shield doctor", 0, `ok +redis`, `ok +s3`, `ok +source`, `ok +(purge|cloudflare)`)
}

func TestDoctorNamesMistakesWithClusterAndSentinel(t *testing.T) {
	t.Parallel()
	testcaddy.Binary(t)
	cluster := testenv.StartCluster(t, testenv.Security{TLS: true, Rules: documented(t, "acl") + documented(t, "acl-cluster")})
	group := testenv.StartSentinel(t, testenv.Security{SentinelRules: documented(t, "acl-sentinel")})
	nodes, trust := "cluster "+strings.Join(cluster.Cluster, " ")+"\n", "ca_file "+cluster.CAFile+"\n"
	login := "sentinel_username " + group.SentinelUsername + "\nsentinel_password " + group.SentinelPassword + "\n"
	replica := testenv.StartRedis(t, "--replicaof", "127.0.0.1", strconv.Itoa(testenv.Port(t)))
	credentials, _, _ := strings.Cut(cluster.URL, "@")

	n := testcaddy.Start(t, testcaddy.Config{})
	for _, c := range []struct{ url, lines, outside, want string }{
		{cluster.URL, nodes, "", "certificate is not trusted"},
		{strings.Replace(cluster.URL, "rediss", "redis", 1), nodes, "", "rediss://"},
		{credentials + "@" + cluster.Cluster[0], trust, "", "node of a Redis Cluster"},
		{cluster.URL, nodes + trust, "prefix other", "may not use keys that begin with other:"},
		{group.URL, "sentinel mistyped " + group.SentinelAddrs[0] + "\n" + login, "", "master's name"},
		{group.URL, "sentinel " + group.SentinelMaster + " " + group.SentinelAddrs[0] + "\n", "", "Set sentinel_password"},
		{replica.URL, "", "", "read-only replica"},
	} {
		reload(t, n, testcaddy.Config{Shield: "redis " + c.url + " {\ntimeout 5s\n" + c.lines + "}\n" + c.outside})
		wantOutput(t, n, "shield doctor", 1, `(?s)failed +redis .*`+c.want)
	}
}

func TestRefreshButtonOfTheStatusPageChangesTheFleet(t *testing.T) {
	t.Parallel()
	testcaddy.Binary(t)
	redis, origin := testenv.StartRedis(t), testcaddy.StartOrigin(t)
	config := testcaddy.Config{Shield: origin.Source() + "revalidate 1h\n" + testcaddy.Redis(redis.URL), Site: "remote_config\nshield_api {\ntoken a-s3cret-of-some-length\n}"}
	a, b := testcaddy.Start(t, config), testcaddy.Start(t, config)
	tokens := []string{"phc_admin", "phc_guarded"}
	for _, token := range tokens {
		origin.SetConfig(token, body(1))
		b.AwaitConfig(token, body(1))
		origin.SetConfig(token, body(2))
	}
	browse(t, "refresh.js", "http://"+a.Admin+"/config_shield/default/", a.URL+"/config_shield/default/", "a-s3cret-of-some-length")
	for _, token := range tokens {
		b.AwaitConfig(token, body(2))
	}
}
