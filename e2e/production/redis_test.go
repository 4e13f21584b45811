package production

import (
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/cachetag"
	"github.com/configshield/configshield/internal/testing/standin/cloudflare"
	"github.com/configshield/configshield/internal/testing/testcaddy"
	"github.com/configshield/configshield/internal/testing/testenv"
	"github.com/configshield/configshield/internal/wire"
	"github.com/configshield/configshield/upkeep"
)

const keyPrefix = "configshield:default:"

func redisKey(token string) string {
	return keyPrefix + "live/cache/team_tokens/" + token + "/array/config.json"
}

// documented returns the block of docs/reference/redis.md with that language.
func documented(t *testing.T, block string) string {
	t.Helper()
	_, rest, _ := strings.Cut(read(t, testenv.Root(t), "docs", "reference", "redis.md"), "```"+block+"\n")
	rules, _, found := strings.Cut(rest, "```")
	if !found {
		t.Fatalf("docs/reference/redis.md has no block %s", block)
	}
	return rules
}

// A fleet is two nodes on a Redis group that has TLS and the documented ACL.
type fleet struct {
	t      *testing.T
	redis  *testenv.RedisGroup
	origin *testcaddy.Origin
	cdn    *cloudflare.StandIn
	config testcaddy.Config
	a, b   *testcaddy.Node
}

func startFleet(t *testing.T, kind string, withSource bool) *fleet {
	testcaddy.Binary(t)
	f := &fleet{t: t, origin: testcaddy.StartOrigin(t), cdn: startCDN(t)}
	var lines string
	if security := (testenv.Security{TLS: true, Rules: documented(t, "acl")}); kind == "cluster" {
		security.Rules += documented(t, "acl-cluster")
		f.redis = testenv.StartCluster(t, security)
		lines = "cluster " + strings.Join(f.redis.Cluster, " ")
	} else {
		security.SentinelRules = documented(t, "acl-sentinel")
		g := testenv.StartSentinel(t, security)
		f.redis, lines = g, fmt.Sprintf("sentinel %s %s\nsentinel_username %s\nsentinel_password %s",
			g.SentinelMaster, strings.Join(g.SentinelAddrs, " "), g.SentinelUsername, g.SentinelPassword)
	}
	// Within a test, only a message can then tell one node of another's change.
	f.config.Shield = "revalidate 1h\n" + purgeBlock(f.cdn, cloudflare.Token) +
		fmt.Sprintf("redis %s {\ntimeout 5s\nca_file %q\n%s\n}\n", f.redis.URL, f.redis.CAFile, lines)
	if withSource {
		f.config.Shield += f.origin.Source()
	}
	f.a, f.b = testcaddy.Start(t, f.config), testcaddy.Start(t, f.config)
	return f
}

func onBoth(t *testing.T, test func(*testing.T, *fleet)) {
	t.Parallel()
	for _, kind := range []string{"cluster", "sentinel"} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			f := startFleet(t, kind, true)
			test(t, f)
			if denied := f.redis.Denied(); len(denied) > 0 {
				t.Errorf("the documented ACL refused: %q", denied)
			}
		})
	}
}

// teams returns enough tokens for each master of a cluster to get some.
func teams() (tokens []string) {
	for i := range 24 {
		tokens = append(tokens, "phc_team"+strconv.Itoa(i))
	}
	return tokens
}

func (f *fleet) purgesSince(token string, since time.Time) int {
	return len(slices.DeleteFunc(f.cdn.Purged(cachetag.Key("default", token)), since.After))
}

// changeAll publishes a version of every team on one node, and waits until the
// other serves it and the CDN has been purged.
func (f *fleet) changeAll(from, to *testcaddy.Node, version int) {
	f.t.Helper()
	began := time.Now()
	for _, token := range teams() {
		publish(f.t, from, token, body(version))
	}
	for _, token := range teams() {
		to.AwaitConfig(token, body(version))
		testenv.Eventually(f.t, "the purge of "+token, func() bool { return f.purgesSince(token, began) > 0 })
	}
}

func (f *fleet) awaitEmptyOutbox() {
	f.t.Helper()
	testenv.Eventually(f.t, "the outbox to empty", func() bool {
		n, err := f.redis.MasterOf(keyPrefix+"purge:outbox").Client.XLen(f.t.Context(), keyPrefix+"purge:outbox").Result()
		return err == nil && n == 0
	})
}

// keys counts those on all masters that match a pattern under the prefix.
func (f *fleet) keys(pattern string) (n int) {
	for _, master := range f.redis.Masters() {
		n += len(master.Client.Keys(f.t.Context(), keyPrefix+pattern).Val())
	}
	return n
}

func TestEverythingWorksWithTLSAndTheDocumentedACL(t *testing.T) {
	onBoth(t, func(t *testing.T, f *fleet) {
		for _, step := range []func(){f.sharesDocuments, f.fetchesOnce, f.handlesVersions, f.spreadsChanges, f.listsNodesAndChanges, f.handsPurgesOver, f.runsJobs, f.passesTheDoctor} {
			step()
		}
		f.awaitEmptyOutbox()

		var stats string
		for _, server := range f.redis.Servers {
			stats += server.Client.Info(t.Context(), "commandstats").Val()
		}
		for rule := range strings.FieldsSeq(documented(t, "acl")) {
			if command, ok := strings.CutPrefix(rule, "+"); ok && !strings.Contains(stats, "cmdstat_"+command+":") && !strings.Contains(stats, "cmdstat_"+command+"|") {
				t.Errorf("the documented ACL allows %s, which nothing used", command)
			}
		}
	})
}

func (f *fleet) sharesDocuments() {
	for _, token := range teams() {
		f.origin.SetConfig(token, body(1))
		serves(f.t, f.a, token, body(1), "source")
		serves(f.t, f.b, token, body(1), "redis")
	}
	for _, master := range f.redis.Masters() {
		if len(master.Client.Keys(f.t.Context(), redisKey("*")).Val()) == 0 {
			f.t.Fatalf("%s got no document", master.Addr)
		}
	}
}

func (f *fleet) fetchesOnce() {
	var fetches atomic.Int64
	release := make(chan struct{})
	f.origin.Override(func(w http.ResponseWriter, r *http.Request) {
		fetches.Add(1)
		select {
		case <-release:
		case <-r.Context().Done():
		}
		_, _ = io.WriteString(w, body(1))
	})
	defer f.origin.Override(nil)
	f.origin.SetConfig("phc_cold", body(1))

	master := f.redis.MasterOf(redisKey("phc_cold"))
	// Only a refused request for a lease reads its time left.
	refusals := func() string {
		return master.Client.InfoMap(f.t.Context(), "commandstats").Item("Commandstats", "cmdstat_pttl")
	}
	before := refusals()
	var readers sync.WaitGroup
	for _, n := range []*testcaddy.Node{f.a, f.b} {
		readers.Go(func() {
			if r := n.Config("phc_cold"); r.Body != body(1) {
				f.t.Errorf("a cold read: %s", r)
			}
		})
	}
	testenv.Eventually(f.t, "one node to wait for the other", func() bool { return refusals() != before || fetches.Load() > 1 })
	close(release)
	readers.Wait()
	if n := fetches.Load(); n != 1 {
		f.t.Errorf("two nodes made %d fetches", n)
	}
}

func (f *fleet) handlesVersions() {
	t := f.t
	bump := func(version int) {
		for _, token := range teams() {
			f.origin.SetConfig(token, body(version))
		}
		call[hypercache.Versions](t, f.a, http.MethodPost, "version/bump", "")
		for _, token := range teams() {
			f.b.AwaitConfig(token, body(version))
		}
	}
	bump(2)
	call[hypercache.Versions](t, f.b, http.MethodPost, "version/rollback", "")
	for _, token := range teams() {
		f.a.AwaitConfig(token, body(1))
	}
	bump(3)
	call[hypercache.Versions](t, f.b, http.MethodPost, "version/complete", "")
	if kept := f.keys("v*"); kept < len(teams()) {
		t.Fatalf("%d copies were kept for a rollback", kept)
	}
	if result := call[upkeep.Progress](t, f.a, http.MethodPost, "cleanup", ""); result.Failed > 0 || result.Error != "" || f.keys("v*") > 0 {
		t.Fatalf("cleanup left %d copies: %+v", f.keys("v*"), result)
	}
}

func (f *fleet) listsNodesAndChanges() {
	publish(f.t, f.a, "phc_listed", body(1))
	f.b.Await("the other node and its change", func() bool {
		nodes, changes := call[wire.Nodes](f.t, f.b, http.MethodGet, "nodes", ""), call[wire.Changes](f.t, f.b, http.MethodGet, "changes", "")
		return len(nodes.Nodes) == 2 && nodes.Problem == "" && slices.ContainsFunc(changes.Changes, func(c wire.Change) bool { return c.Key == "phc_listed" })
	})
}

func (f *fleet) spreadsChanges() {
	f.changeAll(f.a, f.b, 4)
	token := teams()[0]
	call[wire.Written](f.t, f.b, http.MethodDelete, document(token), "")
	f.a.AwaitConfig(token, body(3))
	f.origin.SetConfig(token, body(5))
	call[wire.Written](f.t, f.a, http.MethodPost, document(token)+"/refresh", "")
	f.b.AwaitConfig(token, body(5))
}

func (f *fleet) handsPurgesOver() {
	f.cdn.Fail(cloudflare.Fault{Status: http.StatusServiceUnavailable})
	publish(f.t, f.a, "phc_handed", body(1))
	f.a.Stop()
	f.cdn.Recover()
	testenv.Eventually(f.t, "the other node to purge", func() bool { return f.purgesSince("phc_handed", time.Time{}) > 0 })
	f.a.Start()
}

func (f *fleet) runsJobs() {
	t := f.t
	f.config.Shield += "upkeep {\nrefresh_every 1s\nrefresh_threshold 31d\nprune_every 1s\nverify_every 1s\nverify_sample 1\n}\n"
	reload(t, f.a, f.config)
	reload(t, f.b, f.config)
	for _, n := range []*testcaddy.Node{f.a, f.b} {
		for job, keys := range map[string]int{"refresh": len(teams()), "prune": 0, "verifyremote_config": len(teams())} {
			testenv.Eventually(t, "a good run of "+job, func() bool {
				return slices.ContainsFunc(call[wire.Stats](t, n, http.MethodGet, "stats", "").Jobs, func(j upkeep.JobStatus) bool {
					return j.Job+j.Document == job && j.Last != nil && j.Last.Verdict == upkeep.Succeeded && j.Last.Done >= keys
				})
			})
		}
	}
	if jobs := f.keys("jobs:*"); jobs < 3 {
		t.Errorf("Redis has %d jobs", jobs)
	}
}

func (f *fleet) passesTheDoctor() {
	f.t.Helper()
	for _, check := range call[wire.Diagnosis](f.t, f.b, http.MethodPost, "doctor", "").Checks {
		if check.Status != "ok" {
			f.t.Errorf("the doctor finds %+v", check)
		}
	}
}

func TestFailoverFailsNoRequestAndUndoesNoPublish(t *testing.T) {
	onBoth(t, func(t *testing.T, f *fleet) {
		ctx := t.Context()
		f.origin.Override(func(w http.ResponseWriter, r *http.Request) {
			if !strings.Contains(r.URL.Path, "/phc_") {
				http.NotFound(w, r)
				return
			}
			_, _ = io.WriteString(w, body(0))
		})
		f.changeAll(f.a, f.b, 1)

		// The master that dies has the outbox, and a publish that only it has heard of.
		master := f.redis.MasterOf(keyPrefix + "purge:outbox")
		late := "phc_late"
		for f.redis.MasterOf(redisKey(late)) != master {
			late += "x"
		}
		publish(t, f.a, late, body(1))
		f.b.AwaitConfig(late, body(1))
		f.awaitEmptyOutbox()
		replica := f.redis.CutOff(master)
		f.cdn.Fail(cloudflare.Fault{Status: http.StatusServiceUnavailable})
		acknowledged := publish(t, f.a, late, body(2))
		f.b.AwaitConfig(late, body(2))
		behind := replica.Client.Conn()
		defer behind.Close()
		_ = behind.ReadOnly(ctx) // needed in a cluster, and refused elsewhere
		if old, err := behind.Get(ctx, redisKey(late)).Result(); err != nil || !strings.Contains(old, body(1)) {
			t.Fatalf("the replica is not behind: %q, %v", old, err)
		}

		load := startLoad(t, func(serial int64) (token, want string) {
			switch serial % 3 {
			case 0:
				return late, body(2)
			case 1:
				return "phc_known", body(0)
			}
			return "phc_new" + strconv.FormatInt(serial, 10), body(0)
		}, f.a, f.b)
		load.await(100)
		f.redis.KillMaster(master)
		recovered := time.Now()

		testenv.Eventually(t, "the new master to have the publish", func() bool { return etagIn(t, f.a, "redis", late) == acknowledged.ETag })
		f.cdn.Recover()
		testenv.Eventually(t, "the publish to be purged", func() bool { return f.purgesSince(late, recovered) > 0 })
		f.changeAll(f.a, f.b, 2)
		f.changeAll(f.b, f.a, 3)
		load.await(100)
		load.stop()

		// The dead master stays away; a new node still has it in its list.
		serves(t, testcaddy.Start(t, f.config), late, body(2), "redis")
		if result := call[upkeep.Progress](t, f.a, http.MethodPost, "verify", `{"document":"remote_config"}`); result.Failed > 0 || result.Done < len(teams()) {
			t.Errorf("verify: %+v", result)
		}
		f.awaitEmptyOutbox()
		awaitHealthy(t, f.a)
		awaitHealthy(t, f.b)
		testenv.Eventually(t, "the doctor to find nothing", func() bool { return call[wire.Diagnosis](t, f.a, http.MethodPost, "doctor", "").OK })

		master.Start()
		testenv.Eventually(t, "the old master to rejoin", func() bool { return f.redis.ReplicaOf(replica) == master })
		f.changeAll(f.a, f.b, 4)
	})
}

func TestChangesSpreadAfterAPlannedFailover(t *testing.T) {
	onBoth(t, func(t *testing.T, f *fleet) {
		f.origin.SetConfig("phc_known", body(0))
		f.changeAll(f.a, f.b, 1)
		load := startLoad(t, func(int64) (string, string) { return "phc_known", body(0) }, f.a, f.b)
		f.redis.Replace(f.redis.MasterOf(keyPrefix + "changes:0"))
		f.changeAll(f.a, f.b, 2)
		load.await(50)
	})
}

func TestFlushOfOneMasterIsNoticedAndMended(t *testing.T) {
	t.Parallel()
	f := startFleet(t, "cluster", false)
	f.changeAll(f.a, f.b, 1)
	for _, master := range f.redis.Masters() {
		if err := master.Client.FlushAll(t.Context()).Err(); err != nil {
			t.Fatal(err)
		}
		// Nothing reads meanwhile, so the nodes have to notice by themselves.
		testenv.Eventually(t, "the documents to be put back", func() bool { return f.keys("live/cache/*") == len(teams()) })
	}
	fresh := testcaddy.Start(t, f.config)
	for _, token := range teams() {
		serves(t, fresh, token, body(1), "redis")
	}
}

func TestAFullRedisRefusesPublishesAndLosesNoChange(t *testing.T) {
	t.Parallel()
	f := startFleet(t, "sentinel", true)
	limit := func(bytes string) {
		if err := f.redis.Masters()[0].Client.ConfigSet(t.Context(), "maxmemory", bytes).Err(); err != nil {
			t.Fatal(err)
		}
	}
	f.origin.SetConfig("phc_a", body(1))
	f.a.AwaitConfig("phc_a", body(1))
	f.b.AwaitConfig("phc_a", body(1))

	limit("1")
	if r := f.a.Control(http.MethodPut, document("phc_b"), body(1)); r.Status != http.StatusServiceUnavailable {
		t.Errorf("a publish: %s", r)
	}
	f.origin.SetConfig("phc_a", body(2))
	call[wire.Written](t, f.a, http.MethodPost, document("phc_a")+"/refresh", "")
	serves(t, f.a, "phc_a", body(2), "memory")
	f.origin.SetConfig("phc_new", body(1))
	serves(t, f.b, "phc_new", body(1), "source")

	limit("0")
	f.b.AwaitConfig("phc_a", body(2))
}
