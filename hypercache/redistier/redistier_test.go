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

func TestCoordinator(t *testing.T) { tiertest.RunCoordinator(t, open(t, testenv.StartRedis(t).URL)) }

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
