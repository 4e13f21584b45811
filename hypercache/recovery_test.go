package hypercache_test

import (
	"context"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/testing/testenv"
)

// flakyTier fails its reads or its writes on demand.
type flakyTier struct {
	hypercache.Tier
	unreadable, unwritable atomic.Bool
	syncs                  atomic.Int32
}

func (f *flakyTier) Get(ctx context.Context, key string) ([]byte, error) {
	if f.unreadable.Load() {
		return nil, errDown
	}
	return f.Tier.Get(ctx, key)
}

func (f *flakyTier) Put(ctx context.Context, key string, item hypercache.Item) error {
	if f.unwritable.Load() {
		return errDown
	}
	if item.Durable {
		f.syncs.Add(1)
	}
	return f.Tier.Put(ctx, key, item)
}

func (f *flakyTier) Delete(ctx context.Context, key string) error {
	if f.unwritable.Load() {
		return errDown
	}
	return f.Tier.Delete(ctx, key)
}

func TestDiskGetsWhatItMissedOnceItCanBeWritten(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		own, home := &flakyTier{Tier: disk(t)}, &flakyTier{Tier: disk(t)}
		opts := hypercache.Options{Disk: own, S3: home}
		n := start(t, opts)
		n.set("changed", "v1")
		n.set("cleared", "v1")
		own.unwritable.Store(true)
		n.set("changed", "v2")
		n.set("new", "v1")
		must(n.Clear(t.Context(), "cleared"))(t)
		time.Sleep(time.Minute)
		own.unwritable.Store(false)
		time.Sleep(2 * time.Second)
		n.store.Close()

		home.unreadable.Store(true)
		n = start(t, opts)
		n.want("changed", "v2")
		n.want("new", "v1")
		n.want("cleared", "404")
	})
}

func TestInheritedDocumentsReachANewDisk(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		old, opts := start(t, hypercache.Options{Disk: disk(t)}), hypercache.Options{Disk: disk(t)}
		old.set("a", "v1")
		start(t, opts).store.Inherit(old.store)
		time.Sleep(2 * time.Second)
		start(t, opts).wantFrom("a", "v1", hypercache.FromDisk)
	})
}

func TestSuccessorIsNeverBehindTheStoreThatItReplaces(t *testing.T) {
	o := newOrigin("a", "v1")
	opts := hypercache.Options{Source: o, Revalidate: time.Hour}
	old, next := start(t, opts), start(t, opts)
	old.want("a", "v1")
	next.store.Inherit(old.store)
	o.set("a", "v2")
	old.refresh("a")
	next.wantFrom("a", "v2", hypercache.FromMemory)

	// As when the reload fails, and the old store takes over again.
	old.store.Inherit(next.store)
	next.set("a", "v3")
	next.store.Close()
	old.want("a", "v3")
	old.set("a", "v4")
	old.want("a", "v4")
}

func TestOldCopyServedFromDiskIsPurgedWhenTheNodeCatchesUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var purged purges
		home := &flakyTier{Tier: disk(t)}
		opts := hypercache.Options{Disk: disk(t), S3: home, Purger: &purged}
		n := start(t, opts)
		n.set("served", "v1")
		n.set("earlier", "v1")
		n.store.Close()
		time.Sleep(time.Second)
		other := start(t, hypercache.Options{S3: home, Purger: new(purges)})
		other.set("served", "v2")
		other.set("earlier", "v2")
		time.Sleep(time.Minute)

		home.unreadable.Store(true)
		n, before := start(t, opts), purged.count()
		n.wantFrom("served", "v1", hypercache.FromDisk)
		home.unreadable.Store(false)
		time.Sleep(time.Minute)
		n.want("earlier", "v2")
		n.eventually("served", "v2")
		time.Sleep(time.Minute)
		if got := purged.count() - before; got != 2 {
			t.Errorf("%d purges, want one for each: the last process may have served its copy too", got)
		}
	})
}

func TestOnlyCopyThatCannotBeReadIsNotNoSuchDocument(t *testing.T) {
	for name, place := range map[string]func(hypercache.Tier) hypercache.Options{
		"disk": func(home hypercache.Tier) hypercache.Options { return hypercache.Options{Disk: home} },
		"s3":   func(home hypercache.Tier) hypercache.Options { return hypercache.Options{S3: home} },
	} {
		t.Run(name, func(t *testing.T) {
			home := disk(t)
			opts := place(home)
			n := start(t, opts)
			n.set("large", strings.Repeat("x", 2000))
			n.set("refused", "v1")
			if err := home.Put(t.Context(), "live/cache/team_tokens/corrupt/documents/doc.json", hypercache.Item{Value: []byte("damage")}); err != nil {
				t.Fatal(err)
			}

			opts.MaxDocument = 1000
			kind := textKind()
			kind.Decode = func(_ string, body []byte) (string, error) {
				if string(body) == "v1" {
					return "", errDown
				}
				return string(body), nil
			}
			n = startKind(t, opts, kind)
			n.want("unpublished", "404")
			for _, key := range []string{"large", "refused", "corrupt"} {
				n.want(key, "503")
				n.set(key, "v2")
				n.want(key, "v2")
			}
		})
	}
}

// lossyRedis loses the answer to a call for a lease, or a whole commit.
type lossyRedis struct {
	hypercache.Coordinator
	loseGrant, loseCommit atomic.Bool
}

func (l *lossyRedis) Acquire(ctx context.Context, key string, lease hypercache.Lease) (hypercache.Grant, error) {
	grant, err := l.Coordinator.Acquire(ctx, key, lease)
	if l.loseGrant.Swap(false) {
		return hypercache.Grant{}, errDown
	}
	return grant, err
}

func (l *lossyRedis) Commit(ctx context.Context, key string, write hypercache.Write) error {
	if l.loseCommit.Swap(false) {
		return errDown
	}
	return l.Coordinator.Commit(ctx, key, write)
}

func TestLeaseLeftByALostCallIsFreedWithoutWaitingForItsTerm(t *testing.T) {
	f := &fleet{t: t, redis: testenv.StartRedis(t)}
	opts := f.options()
	lossy := &lossyRedis{Coordinator: opts.Redis}
	opts.Redis, opts.S3Timeout = lossy, time.Hour // which makes the term two hours
	n := start(t, opts)
	for _, lose := range []*atomic.Bool{&lossy.loseGrant, &lossy.loseCommit} {
		lose.Store(true)
		if _, err := n.Set(t.Context(), "a", []byte("v1")); err == nil {
			t.Fatal("the publish was acknowledged")
		}
		testenv.Eventually(t, "the lease to be freed", func() bool { return len(f.redis.Client.Keys(t.Context(), "p:lease:*").Val()) == 0 })
	}
}

func TestTierThatRefusesWritesIsStillRead(t *testing.T) {
	f := &fleet{t: t, redis: testenv.StartRedis(t)}
	f.node().set("a", "v1")
	must(f.redis.Client.ConfigSet(t.Context(), "maxmemory", "1").Result())(t)
	n := f.node()
	for range 20 {
		if _, err := n.Set(t.Context(), "b", []byte("v1")); err == nil {
			t.Fatal("the publish was acknowledged")
		}
	}
	n.wantFrom("a", "v1", hypercache.FromRedis)
}

// fullRedis answers, but grants no lease.
type fullRedis struct {
	hypercache.Coordinator
	asked atomic.Int32
}

func (f *fullRedis) Acquire(context.Context, string, hypercache.Lease) (hypercache.Grant, error) {
	f.asked.Add(1)
	return hypercache.Grant{}, errDown
}

func TestRefreshThatCannotReachTheFleetIsNotFetchedAgainAndAgain(t *testing.T) {
	f := &fleet{t: t, origin: newOrigin("a", "v1"), redis: testenv.StartRedis(t)}
	opts := f.options()
	full := &fullRedis{Coordinator: opts.Redis}
	opts.Redis = full
	start(t, opts).refresh("a")
	testenv.Eventually(t, "two replays", func() bool { return full.asked.Load() >= 3 })
	if got := f.origin.count("a"); got != 1 {
		t.Errorf("%d fetches", got)
	}
}

func TestWithoutRedisOnlyAChangeWaitsForTheDiskToSync(t *testing.T) {
	f := &fleet{t: t, origin: newOrigin("a", "v1"), redis: testenv.StartRedis(t)}
	opts, own := f.options(), &flakyTier{Tier: disk(t)}
	opts.Redis, opts.Disk = &fullRedis{Coordinator: opts.Redis}, own
	n := start(t, opts)
	n.want("a", "v1")
	if got := own.syncs.Load(); got != 0 {
		t.Errorf("a first load made %d syncs", got)
	}
	f.origin.set("a", "v2")
	n.refresh("a")
	if got := own.syncs.Load(); got != 2 {
		t.Errorf("a change made %d syncs, want one for the note and one for the document", got)
	}
}
