package purge_test

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/cachetag"
	"github.com/configshield/configshield/internal/testing/standin/cloudflare"
	"github.com/configshield/configshield/internal/testing/testenv"
	"github.com/configshield/configshield/purge"
)

const stream = prefix + "purge:outbox"

func (r *harness) useRedis(opts redis.UniversalOptions) {
	opts.ContextTimeoutEnabled = true
	client := redis.NewUniversalClient(&opts)
	r.t.Cleanup(func() { client.Close() })
	r.opts.Redis = client
}

func redisRig(t *testing.T) (*harness, *testenv.Redis) {
	t.Parallel()
	server, r := testenv.StartRedis(t), newHarness(t, purge.Free)
	r.useRedis(redis.UniversalOptions{Addrs: []string{server.Addr}})
	return r, server
}

func (r *harness) awaitPurged(times int, keys ...string) {
	r.t.Helper()
	testenv.Eventually(r.t, "the purges", func() bool { return r.purged(times, keys...) })
}

func (r *harness) awaitStream(length int64) {
	r.t.Helper()
	testenv.Eventually(r.t, "the stream to reach its length", func() bool {
		n, err := r.opts.Redis.XLen(r.t.Context(), stream).Result()
		return err == nil && n == length
	})
}

func TestADeadNodesWorkIsTakenOverAndALiveNodesIsNot(t *testing.T) {
	r, server := redisRig(t)
	live := r.start()
	done := live.begin("live")
	r.build().begin("dead")
	other := r.start()
	if s := other.Status(t.Context()); s.Depth != 2 || len(s.Pending) != 2 || s.Pending[0].Key != "live" || s.Pending[0].State != "elsewhere" {
		t.Errorf("another node sees %+v", s)
	}

	r.awaitPurged(2, "dead")
	if len(r.purges("live")) != 0 {
		t.Fatal("a live node's purge was sent before its change")
	}
	held := server.Client.XPendingExt(t.Context(), &redis.XPendingExtArgs{Stream: stream, Group: "purgers", Start: "-", End: "+", Count: 1}).Val()
	if len(held) != 1 || held[0].RetryCount != 1 {
		t.Fatalf("a live node let its hold lapse: %+v", held)
	}
	done()
	r.awaitPurged(2, "live")
	r.awaitStream(0)
	if pending := server.Client.XPending(t.Context(), stream, "purgers").Val(); pending.Count != 0 || len(r.files()) != 0 {
		t.Errorf("left behind: %+v, %v", pending, r.files())
	}
}

func TestAStoppedNodeFreesItsWorkAtOnce(t *testing.T) {
	r, server := redisRig(t)
	r.cf.Freeze()
	n := r.start()
	n.change("a")
	done := n.begin("b")
	n.stop()
	done()
	free, err := server.Client.XPendingExt(t.Context(), &redis.XPendingExtArgs{
		Stream: stream, Group: "purgers", Idle: 20 * time.Second, Start: "-", End: "+", Count: 10,
	}).Result()
	if err != nil || len(free) != 2 {
		t.Fatalf("free to adopt: %v, %v", free, err)
	}
	r.cf.Recover()
	r.start()
	r.awaitPurged(1, "a", "b")
}

func TestAcceptedWorkIsStoredAgainWhenRedisLosesIt(t *testing.T) {
	r, server := redisRig(t)
	r.cf.Freeze()
	n := r.start()
	n.change("a", "b")
	if err := server.Client.FlushAll(t.Context()).Err(); err != nil {
		t.Fatal(err)
	}
	r.awaitStream(2)
	server.Stop()
	server.Start()
	r.awaitStream(2)
	if err := server.Client.XGroupDestroy(t.Context(), stream, "purgers").Err(); err != nil {
		t.Fatal(err)
	}

	n.stop()
	r.cf.Recover()
	r.start()
	r.awaitPurged(1, "a", "b")
}

func TestWithRedisDownNewWorkIsRefusedAndAcceptedWorkGoesOut(t *testing.T) {
	r, server := redisRig(t)
	n := r.start()
	done := n.begin("a")
	server.Freeze()
	if _, err := n.Record(t.Context(), hypercache.Change{Key: "b"}); !errors.Is(err, hypercache.ErrUnavailable) {
		t.Errorf("Record says %v", err)
	}
	done()
	r.awaitPurged(2, "a")
	if s := n.Status(t.Context()); s.Problem == "" || len(s.Recent) != 1 {
		t.Errorf("%+v", s)
	}
	server.Thaw()
	// The refused intent may still reach Redis, and is then purged needlessly.
	testenv.Eventually(t, "the finished purge to leave Redis", func() bool {
		entries, err := server.Client.XRange(t.Context(), stream, "-", "+").Result()
		return err == nil && !strings.Contains(fmt.Sprint(entries), `"key":"a"`)
	})
	testenv.Eventually(t, "the problem to clear", func() bool { return n.Summary().Problem == "" })
}

func TestAShutdownWithRedisDownLeavesTheWorkOnDisk(t *testing.T) {
	r, server := redisRig(t)
	r.cf.Freeze()
	n := r.start()
	n.change("a", "b")
	n.request(purge.Request{Tags: []string{"foreign"}})
	server.Stop()
	n.stop()

	server.Start()
	r.cf.Recover()
	r.restore(r.opts.StateDir)
	r.start()
	r.awaitPurged(2, "a", "b")
	testenv.Eventually(t, "the files to go", func() bool { return len(r.files()) == 0 })
	if got := len(r.cf.Purged("foreign")); got != 2 {
		t.Errorf("the requested tag was purged %d times", got)
	}
}

func TestNodesShareOnePace(t *testing.T) {
	r, _ := redisRig(t)
	var nodes []*node
	for _, name := range []string{"a", "b", "c"} {
		n := r.start()
		n.request(purge.Request{Tags: teams(name, 1000)})
		nodes = append(nodes, n)
	}
	// Alone, each would make 10 calls at once: 30 against a burst of 25.
	testenv.Eventually(t, "a call after the burst", func() bool { return len(r.cf.Calls()) > 23 })
	for _, n := range nodes {
		n.stop()
	}
	r.wantNoCallFailed()
}

func TestRetryAfterHoldsBackOtherNodes(t *testing.T) {
	r, _ := redisRig(t)
	r.cf.FailNext(cloudflare.Fault{Status: 429, RetryAfter: 30 * time.Minute})
	for _, want := range []string{"HTTP 429", "nothing was tried"} {
		if err := r.build().Check(t.Context()); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("the check says %v, want %q", err, want)
		}
	}
}

func TestALargeBacklogIsHandedOverAndStaysBounded(t *testing.T) {
	r, _ := redisRig(t)
	r.cf.Fail(cloudflare.Fault{Status: 503})
	n := r.start()
	n.change(teams("t", 6000)...)
	n.stop()
	n = r.start()
	testenv.Eventually(t, "the takeover", func() bool { return n.Summary().Held == 6000 })
	n.change(teams("u", 4010)...)
	r.awaitStream(11)
	r.cf.Recover()
	testenv.Eventually(t, "the shield's purge", func() bool { return len(r.cf.Purged(cachetag.Shield(shield))) > 0 })
}

func TestStreamEntriesOfFormatOneStillOpen(t *testing.T) {
	r, server := redisRig(t)
	sample, err := os.ReadFile("testdata/v1/stream.txt")
	if err != nil {
		t.Fatal(err)
	}
	for line := range strings.Lines(string(sample)) {
		var command []any
		for word := range strings.FieldsSeq(line) {
			command = append(command, word)
		}
		if err := server.Client.Do(t.Context(), command...).Err(); err != nil {
			t.Fatal(err)
		}
	}
	r.start()
	testenv.Eventually(t, "the samples' purges", r.samplesPurged)
}

// exercise uses every command that the outbox has.
func (r *harness) exercise() {
	r.t.Helper()
	n := r.build()
	if err := n.Check(r.t.Context()); err != nil {
		r.t.Fatal(err)
	}
	n.run().stop()
	n.change("a", "b")
	next := r.start()
	r.awaitPurged(2, "a", "b")
	r.awaitStream(0)
	if s := next.Status(r.t.Context()); s.Counters.Adopted != 2 {
		r.t.Errorf("%+v", s)
	}
}

func TestOutboxWorksOnACluster(t *testing.T) {
	t.Parallel()
	r := newHarness(t, purge.Free)
	r.useRedis(redis.UniversalOptions{Addrs: testenv.StartCluster(t, testenv.Security{}).Cluster})
	r.exercise()
}

func TestTheDocumentedCommandsAndPrefixAreEnough(t *testing.T) {
	r, server := redisRig(t)
	page, err := os.ReadFile("../docs/reference/redis.md")
	if err != nil {
		t.Fatal(err)
	}
	_, rules, _ := strings.Cut(string(page), "```acl\n")
	rules, _, _ = strings.Cut(rules, "```")
	rules = strings.ReplaceAll(rules, "configshield:", prefix)
	if err := server.Client.ACLSetUser(t.Context(), "shield", strings.Fields("on >pw "+rules)...).Err(); err != nil {
		t.Fatal(err)
	}
	r.useRedis(redis.UniversalOptions{Addrs: []string{server.Addr}, Username: "shield", Password: "pw"})
	r.exercise()
	for _, denied := range server.Client.ACLLog(t.Context(), 100).Val() {
		if !strings.HasPrefix(denied.Object, "client") { // the handshake does without
			t.Errorf("denied: %s", denied.Object)
		}
	}
}
