package hypercache_test

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/testing/testenv"
)

const liveKey = "live/cache/team_tokens/a/documents/doc.json"

func fullFleet(t *testing.T, o *origin) *fleet {
	return &fleet{t: t, origin: o, redis: testenv.StartRedis(t), s3: testenv.StartS3(t)}
}

func redisFleet(t *testing.T, o *origin) *fleet {
	return &fleet{t: t, origin: o, redis: testenv.StartRedis(t)}
}

func (n node) awaitCopy(tier, key, state string) {
	n.t.Helper()
	testenv.Eventually(n.t, tier+" to hold "+state, func() bool { return n.copyIn(tier, key).State == state })
}

func (n node) awaitBreaker(name, state string) {
	n.t.Helper()
	testenv.Eventually(n.t, name+"'s breaker to be "+state, func() bool {
		for _, d := range n.store.Status().Dependencies {
			if d.Name == name {
				return d.Breaker == state
			}
		}
		return false
	})
}

func TestEachTierWarmsThoseAbove(t *testing.T) {
	large := strings.Repeat("compressible ", 10_000)
	f := fullFleet(t, newOrigin("a", large))
	first := f.node()
	first.wantFrom("a", large, hypercache.FromSource)
	first.awaitCopy("s3", "a", "document")
	if size := f.redis.Client.StrLen(t.Context(), "p:"+liveKey).Val(); size == 0 || size > 2000 {
		t.Errorf("%d bytes in Redis", size)
	}
	if ttl := f.redis.Client.TTL(t.Context(), "p:"+liveKey).Val(); ttl < 29*24*time.Hour || ttl > hypercache.DefaultTTL {
		t.Errorf("TTL %v", ttl)
	}

	second := f.node()
	second.wantFrom("a", large, hypercache.FromRedis)
	second.wantFrom("a", large, hypercache.FromMemory)
	f.redis.Client.FlushAll(t.Context())
	f.node().wantFrom("a", large, hypercache.FromS3)
	f.node().wantFrom("a", large, hypercache.FromRedis)
	if got := f.origin.count("a"); got != 1 {
		t.Errorf("%d fetches", got)
	}
}

func TestFleetFetchesOnce(t *testing.T) {
	f := redisFleet(t, newOrigin("a", "v1"))
	nodes := []node{f.node(), f.node(), f.node()}
	for key, want := range map[string]string{"a": "v1", "unknown": "404"} {
		var wg sync.WaitGroup
		for i := range 300 {
			wg.Go(func() { nodes[i%3].want(key, want) })
		}
		wg.Wait()
		if got := f.origin.count(key); got != 1 {
			t.Errorf("%d fetches of %s", got, key)
		}
	}
}

func TestDeadLeaseHolderOnlyDelaysOthers(t *testing.T) {
	f := redisFleet(t, newOrigin("a", "v1"))
	must(redisTier(t, f.redis, "p:").Acquire(t.Context(), liveKey, hypercache.Lease{Token: "dead", Term: 300 * time.Millisecond}))(t)
	f.node().want("a", "v1")
}

func TestBatchIsReadInOneRoundTrip(t *testing.T) {
	f := redisFleet(t, newOrigin("cold", "v1"))
	f.origin.setAll(100, "v1")
	f.node().readAll(100, "v1")
	keys := []string{"cold", "unknown", "bad key"}
	for i := range 100 {
		keys = append(keys, strconv.Itoa(i))
	}
	reads := func() int {
		n, _ := strconv.Atoi(f.redis.Client.InfoMap(t.Context(), "stats").Item("Stats", "total_reads_processed"))
		return n
	}
	n := f.node()
	before := reads()
	results := n.GetMany(t.Context(), keys)
	if got := reads() - before; got > 60 {
		t.Errorf("Redis read from its sockets %d times for 100 hits", got)
	}
	if results[0].Info.From != hypercache.FromSource || !errors.Is(results[1].Err, hypercache.ErrNotFound) || !errors.Is(results[2].Err, hypercache.ErrInvalidKey) {
		t.Errorf("%+v", results[:3])
	}
	for _, r := range results[3:] {
		if r.Value != "v1" || r.Info.From != hypercache.FromRedis {
			t.Fatalf("%+v", r)
		}
	}
}

func TestSlowLoadOnAnotherNodeCannotUndoAWrite(t *testing.T) {
	for name, overtake := range overtakers {
		t.Run(name, func(t *testing.T) {
			f := fullFleet(t, newOrigin("a", "v1"))
			slow, operator := f.node(), f.node()
			release := f.origin.stall(t)
			waiter := make(chan string)
			go func() { waiter <- slow.read("a") }()
			testenv.Eventually(t, "the slow fetch", func() bool { return f.origin.count("a") == 1 })
			want := overtake(f.origin, operator)
			release()
			if got := <-waiter; got != want {
				t.Errorf("the waiter got %s", got)
			}
			f.node().want("a", want)
			f.redis.Client.FlushAll(t.Context())
			f.node().want("a", want)
		})
	}
}

func TestChangeReachesEveryNodeAndItsDisk(t *testing.T) {
	f := redisFleet(t, newOrigin("a", "v1"))
	operator, hot, cooled := f.node(), f.node(), f.node()
	hot.want("a", "v1")
	hot.want("new", "404")
	cooled.want("a", "v1")
	cooled.store.Evict(hypercache.Change{})
	testenv.Eventually(t, "all to listen", func() bool {
		return f.redis.Client.PubSubNumSub(t.Context(), "p:changes:0").Val()["p:changes:0"] == 3
	})

	operator.set("new", "v1")
	hot.eventually("new", "v1")
	f.origin.remove("a")
	operator.refresh("a")
	hot.eventually("a", "404")
	cooled.awaitCopy("disk", "a", "removed")
}

func TestNodeThatMissedAMessageCatchesUp(t *testing.T) {
	f := redisFleet(t, newOrigin("a", "v1"))
	operator, deaf := f.node(), f.node()
	deaf.want("a", "v1")
	ctx := t.Context()
	f.redis.Client.Do(ctx, "ACL", "SETUSER", "default", "-subscribe")
	f.redis.Client.ClientKillByFilter(ctx, "TYPE", "pubsub")
	operator.set("a", "v2")
	f.redis.Client.Do(ctx, "ACL", "SETUSER", "default", "+subscribe")
	deaf.eventually("a", "v2")
}

func TestRedisThatComesBackWithTheOldDocumentDoesNotWin(t *testing.T) {
	for _, when := range []string{"at once", "after a restart", "with the source down"} {
		t.Run(when, func(t *testing.T) {
			f := fullFleet(t, newOrigin("a", "v1"))
			opts := f.options()
			operator, other := start(t, opts), f.node()
			operator.want("a", "v1")
			other.want("a", "v1")
			admin := f.redis.Client.Conn()
			defer func() { _ = admin.Close() }()
			allow := func(rules ...any) {
				must(admin.Do(t.Context(), append([]any{"ACL", "SETUSER", "default"}, rules...)...).Result())(t)
			}

			allow("-@all", "+acl")
			f.origin.set("a", "v2")
			if _, err := operator.Set(t.Context(), "a", []byte("v3")); !errors.Is(err, hypercache.ErrUnavailable) {
				t.Errorf("publish without Redis: %v", err)
			}
			operator.refresh("a")
			operator.want("a", "v2")
			other.want("a", "v1")
			purged := f.purges.count()
			switch when {
			case "after a restart":
				operator.store.Close()
				operator = start(t, opts)
			case "with the source down":
				f.origin.fail(errDown)
			}

			allow("+@all")
			testenv.Eventually(t, "the other node to follow", func() bool {
				operator.want("a", "v2")
				return other.read("a") == "v2"
			})
			testenv.Eventually(t, "the work to be done", func() bool { return operator.store.Status().Unfinished == 0 })
			if f.purges.count() == purged {
				t.Error("no purge after the fleet changed")
			}
		})
	}
}

func TestRemovalMadeWhileS3WasDownReachesIt(t *testing.T) {
	f := fullFleet(t, newOrigin("a", "v1"))
	n := f.node()
	n.refresh("a")
	f.s3.Stop()
	if _, err := n.Set(t.Context(), "a", []byte("v2")); !errors.Is(err, hypercache.ErrUnavailable) {
		t.Errorf("publish without S3: %v", err)
	}
	n.want("a", "v1")
	f.origin.remove("a")
	n.refresh("a")
	n.want("a", "404")
	f.s3.Start()
	n.awaitCopy("s3", "a", "removed")
}

func TestDiskFillsNoSharedTierUntilTheSourceConfirms(t *testing.T) {
	f := fullFleet(t, newOrigin("a", "v1"))
	opts := f.options()
	start(t, hypercache.Options{Source: f.origin, Disk: opts.Disk}).want("a", "v1")

	f.origin.edit(func() { f.origin.failure = hypercache.ErrMaybeGone })
	n := start(t, opts)
	n.wantFrom("a", "v1", hypercache.FromDisk)
	must(n.Warm(t.Context(), "a"))(t)
	if redis, s3 := n.copyIn("redis", "a"), n.copyIn("s3", "a"); redis.State != "absent" || s3.State != "absent" {
		t.Fatalf("%+v, %+v", redis, s3)
	}
	f.origin.fail(nil)
	must(n.Warm(t.Context(), "a"))(t)
	n.awaitCopy("redis", "a", "document")
	n.awaitCopy("s3", "a", "document")
}

func TestCorruptValueIsAMissInThatTierOnly(t *testing.T) {
	f := fullFleet(t, newOrigin("a", "v1"))
	f.node().refresh("a")
	f.redis.Client.SetRange(t.Context(), "p:"+liveKey, 8, "\xff\xff")
	f.node().wantFrom("a", "v1", hypercache.FromS3)
	f.node().wantFrom("a", "v1", hypercache.FromRedis)
}

func TestOnlyCopySurvivesAFlush(t *testing.T) {
	for name, newFleet := range map[string]func(*testing.T, *origin) *fleet{"in S3": fullFleet, "in memory": redisFleet} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t, nil)
			publisher := f.node()
			publisher.set("a", "v1")
			if ttl := f.redis.Client.TTL(t.Context(), "p:"+liveKey).Val(); ttl != -1 {
				t.Errorf("TTL %v", ttl)
			}
			if f.s3 != nil {
				publisher.store.Close()
			}
			f.redis.Client.FlushAll(t.Context())
			f.node().eventually("a", "v1")
		})
	}
}

func TestHomeThatCannotAnswerIsNotNoSuchDocument(t *testing.T) {
	f := fullFleet(t, nil)
	f.s3.Stop()
	f.node().want("a", "503")
}

func TestConditionalPublishesNeverOverwriteEachOther(t *testing.T) {
	f := fullFleet(t, nil)
	nodes := []node{f.node(), f.node(), f.node()}
	nodes[0].set("a", "0")
	var wg sync.WaitGroup
	for _, n := range nodes {
		wg.Go(func() {
			for done := 0; done < 10; {
				value, info, _ := n.GetWithSource(t.Context(), "a")
				count, _ := strconv.Atoi(value)
				_, err := n.SetIfMatch(t.Context(), "a", fmt.Append(nil, count+1), info.ETag())
				if err == nil {
					done++
				} else if !errors.Is(err, hypercache.ErrPrecondition) {
					t.Error(err)
					return
				}
			}
		})
	}
	wg.Wait()
	f.node().want("a", "30")
}

func TestFrozenRedisIsLeftAloneUntilItThaws(t *testing.T) {
	f := redisFleet(t, newOrigin("a", "v1", "b", "v1"))
	opts := f.options()
	opts.RedisTimeout = 250 * time.Millisecond
	n := start(t, opts)
	n.want("a", "v1")
	f.redis.Freeze()
	n.wantFrom("a", "v1", hypercache.FromMemory)
	n.awaitBreaker("redis", "open")
	n.wantFrom("b", "v1", hypercache.FromSource)
	f.redis.Thaw()
	n.awaitCopy("redis", "b", "document")
}

func TestPrefixesShareNothing(t *testing.T) {
	f := redisFleet(t, nil)
	f.node().set("a", "v1")
	start(t, hypercache.Options{Redis: redisTier(t, f.redis, "p2:"), RedisTimeout: patient}).want("a", "404")
	for _, key := range f.redis.Client.Keys(t.Context(), "*").Val() {
		if !strings.HasPrefix(key, "p:") && !strings.HasPrefix(key, "p2:") {
			t.Errorf("wrote %s", key)
		}
	}
}

func TestDedicatedRedisIsWrittenTooAndReadFirst(t *testing.T) {
	f, dedicated := redisFleet(t, nil), testenv.StartRedis(t)
	newNode := func() node {
		opts, kind := f.options(), textKind()
		opts.DedicatedRedis, kind.Dedicated = redisTier(t, dedicated, "p:"), true
		return startKind(t, opts, kind)
	}
	publisher := newNode()
	publisher.set("a", "v1")
	publisher.set("b", "v1")
	publisher.store.Close()
	f.redis.Client.Del(t.Context(), "p:"+liveKey)
	newNode().wantFrom("a", "v1", hypercache.FromRedis)
	dedicated.Stop()
	newNode().wantFrom("b", "v1", hypercache.FromRedis)
}

func TestOlderReleaseServesBesideANewerOneWithoutTouchingItsValues(t *testing.T) {
	f := fullFleet(t, newOrigin("a", "v1"))
	kind := textKind()
	kind.Migrations = append(kind.Migrations, func(body []byte) ([]byte, error) { return body, nil })
	newer, older := startKind(t, f.options(), kind), f.node()
	newer.refresh("a")
	stored := newer.copyIn("redis", "a").Revision
	older.wantFrom("a", "v1", hypercache.FromSource)
	if _, err := older.Set(t.Context(), "a", []byte("v9")); !errors.Is(err, hypercache.ErrUnavailable) {
		t.Errorf("publish: %v", err)
	}
	if got := newer.copyIn("redis", "a").Revision; got != stored {
		t.Errorf("revision %d became %d", stored, got)
	}
	f.origin.set("a", "v2")
	newer.refresh("a")
	older.eventually("a", "v2")
}

func TestColdNodesWeakNotFoundRemovesNoKnownTeam(t *testing.T) {
	f := redisFleet(t, newOrigin("a", "v1"))
	warm, cold := f.node(), f.node()
	warm.want("a", "v1")
	f.origin.fail(hypercache.ErrMaybeGone)
	f.redis.Client.FlushAll(t.Context())
	cold.want("a", "404")
	must(warm.Warm(t.Context(), "a"))(t)
	warm.want("a", "v1")
	testenv.Eventually(t, "the cold node to get it back", func() bool {
		warm.want("a", "v1")
		return cold.read("a") == "v1"
	})
}

func TestCopyFetchedAloneDoesNotReviveATeam(t *testing.T) {
	f := redisFleet(t, newOrigin("a", "v1"))
	f.origin.absent = hypercache.ErrMaybeGone
	opts := f.options()
	f.redis.Stop()
	alone := start(t, opts)
	alone.want("a", "v1")
	alone.store.Close()

	f.redis.Start()
	operator := f.node()
	operator.refresh("a")
	f.origin.remove("a")
	operator.refresh("a")
	back := start(t, opts)
	back.eventually("a", "404")
	f.node().want("a", "404")
}

func TestNewNodePurgesWhatChangedWhileNoneWatched(t *testing.T) {
	f := redisFleet(t, newOrigin("a", "v1"))
	old := f.node()
	old.want("a", "v1")
	old.store.Close()
	f.origin.set("a", "v2")
	opts := f.options()
	opts.Source = watched{origin: f.origin}
	start(t, opts)
	testenv.Eventually(t, "the purge", func() bool { return f.purges.count() == 1 })
}

func TestReaderDoesNotWaitOutOneStalledNodeAfterAnother(t *testing.T) {
	f := redisFleet(t, newOrigin("a", "v1"))
	must(redisTier(t, f.redis, "p:").Acquire(t.Context(), liveKey, hypercache.Lease{Token: "others", Term: time.Hour}))(t)
	opts := f.options()
	opts.SourceTimeout = 50 * time.Millisecond
	if _, err := start(t, opts).Get(t.Context(), "a"); err == nil || !strings.Contains(err.Error(), "another node's fetch") {
		t.Error(err)
	}
}

func TestPublishThatAReplicaMissedIsRestoredThoughNoMemoryHasIt(t *testing.T) {
	f := fullFleet(t, nil)
	ctx, publisher := t.Context(), f.node()
	publisher.set("a", "v1")
	old := f.redis.Client.Get(ctx, "p:"+liveKey).Val()
	publisher.set("a", "v2")
	publisher.store.Evict(hypercache.Change{})
	f.redis.Client.Set(ctx, "p:"+liveKey, old, 0)
	f.redis.Client.Del(ctx, "p:marker")
	f.node().eventually("a", "v2")
}

func TestDedicatedRedisThatLagsIsCorrectedByTheSharedOne(t *testing.T) {
	f, dedicated := redisFleet(t, nil), testenv.StartRedis(t)
	opts, kind := f.options(), textKind()
	opts.DedicatedRedis, kind.Dedicated = redisTier(t, dedicated, "p:"), true
	n := startKind(t, opts, kind)
	n.set("a", "v1")
	n.store.Close()
	f.node().set("a", "v2")
	opts.Disk = disk(t)
	startKind(t, opts, kind).eventually("a", "v2")
}
