package redistier_test

import (
	"context"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/hypercache/redistier"
	"github.com/configshield/configshield/internal/testing/testenv"
	"github.com/configshield/configshield/internal/testing/tiertest"
)

func open(t *testing.T, url string) *redistier.Tier {
	client, err := redistier.NewClient(redistier.Options{URL: url, Timeout: 5 * time.Second})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = client.Close() })
	return redistier.New(client, "p:")
}

func TestTier(t *testing.T) { tiertest.Run(t, open(t, testenv.StartRedis(t).URL)) }

func TestLeaseGoesToAHigherRankOrAfterItsTerm(t *testing.T) {
	tier := open(t, testenv.StartRedis(t).URL)
	acquire := func(token string, rank int, term time.Duration) bool {
		grant, err := tier.Acquire(t.Context(), "k", hypercache.Lease{Token: token, Rank: rank, Term: term})
		if err != nil {
			t.Fatal(err)
		}
		return grant.Granted
	}
	if !acquire("a", 0, time.Hour) || acquire("b", 0, time.Hour) {
		t.Fatal("want the first of equal ranks to hold the lease")
	}
	if !acquire("c", 1, time.Millisecond) {
		t.Fatal("a higher rank was refused")
	}
	if err := tier.Commit(t.Context(), "k", hypercache.Write{Token: "a", Item: tiertest.Item(1, "x")}); !errors.Is(err, hypercache.ErrSuperseded) {
		t.Fatalf("commit under a lost lease: %v", err)
	}
	testenv.Eventually(t, "the term to end", func() bool { return acquire("d", 0, time.Hour) })
	if err := tier.Commit(t.Context(), "k", hypercache.Write{Token: "d", Item: tiertest.Item(1, "x")}); err != nil {
		t.Fatal(err)
	}
	if !acquire("e", 0, time.Hour) {
		t.Fatal("a commit did not free the lease")
	}
}

func TestKeyOfAnotherTypeIsAMiss(t *testing.T) {
	server := testenv.StartRedis(t)
	server.Client.LPush(t.Context(), "p:k", "x")
	if _, err := open(t, server.URL).Get(t.Context(), "k"); !errors.Is(err, hypercache.ErrAbsent) {
		t.Fatal(err)
	}
}

func TestExpiringListsRenewableKeysSoonestFirst(t *testing.T) {
	tier := open(t, testenv.StartRedis(t).URL)
	for key, ttl := range map[string]time.Duration{"later": 2 * time.Hour, "soon": time.Hour, "far": 48 * time.Hour, "gone": time.Hour} {
		item := tiertest.Item(1, "x")
		item.TTL, item.Renewable = ttl, true
		if err := tier.Put(t.Context(), key, item); err != nil {
			t.Fatal(err)
		}
	}
	if err := tier.Put(t.Context(), "gone", tiertest.Item(2, "")); err != nil {
		t.Fatal(err)
	}
	if keys, err := tier.Expiring(t.Context(), time.Now().Add(24*time.Hour), 0, 10); strings.Join(keys, " ") != "soon later" {
		t.Fatal(keys, err)
	}
}

func TestSilentSubscriptionIsMadeAnew(t *testing.T) {
	server := testenv.StartRedis(t)
	tier := open(t, server.URL)
	var gaps atomic.Int64
	var wg sync.WaitGroup
	ctx, cancel := context.WithCancel(t.Context())
	defer wg.Wait()
	defer cancel()
	wg.Go(func() { tier.Subscribe(ctx, func(string) {}, func() { gaps.Add(1) }) })
	testenv.Eventually(t, "the subscription", func() bool { return gaps.Load() == 1 })

	// Paused clients keep their connections and get no reply. Giving up takes
	// three seconds: the silence, the echo and the ping. The pause must outlast them.
	server.Client.ClientPause(t.Context(), 6*time.Second)
	testenv.Eventually(t, "the gap to be reported", func() bool { return gaps.Load() > 1 })
}

func TestBadURLDoesNotShowItsPassword(t *testing.T) {
	for _, url := range []string{"redis://:hunter2%zz@host", "http://:hunter2@host", "redis://:x/hunter2@host/0", "redis://host/0?hunter2=1"} {
		if _, err := redistier.NewClient(redistier.Options{URL: url}); err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: %v", url, err)
		}
	}
}
