package hypercache_test

import (
	"bytes"
	"context"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/testing/standin/store"
	"github.com/configshield/configshield/internal/testing/testenv"
)

// A packer packs a body by putting its rules before it, and counts its work.
type packer struct{ packs, unpacks atomic.Int32 }

func (p *packer) kind(rules string) hypercache.Kind[string] {
	kind := textKind()
	kind.Packing = &hypercache.Packing{
		ID: rules,
		Pack: func(_ string, body []byte) ([]byte, error) {
			if p.packs.Add(1); string(body) == "unpackable" {
				return nil, errDown
			}
			return append([]byte(rules+":"), body...), nil
		},
		Unpack: func(packed []byte) ([]byte, error) {
			p.unpacks.Add(1)
			return bytes.TrimPrefix(packed, []byte(rules+":")), nil
		},
	}
	return kind
}

func TestFleetPacksADocumentOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o, redis, s3 := newOrigin("fetched", "v1", "warmed", "v1"), store.New(), store.New()
		var p packer
		options := func() hypercache.Options {
			return hypercache.Options{Source: o, Redis: redis.Connect(), S3: s3.Connect(), Disk: store.New().Connect()}
		}
		writer, opts := startKind(t, options(), p.kind("a")), options()
		writer.want("fetched", "a:v1")
		writer.set("published", "v1")
		must(writer.Warm(t.Context(), "warmed"))(t)

		reader := startKind(t, opts, p.kind("a"))
		for _, key := range []string{"fetched", "published", "warmed"} {
			reader.wantFrom(key, "a:v1", hypercache.FromRedis)
		}
		reader.later(2*time.Minute, "fetched")
		reader.store.Close()
		startKind(t, hypercache.Options{Disk: opts.Disk}, p.kind("a")).wantFrom("published", "a:v1", hypercache.FromDisk)
		if p.packs.Load() != 3 || p.unpacks.Load() != 0 {
			t.Errorf("packed %d times and unpacked %d", p.packs.Load(), p.unpacks.Load())
		}
	})
}

func TestFormPackedUnderOtherRulesOrNoneIsMadeAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		redis, p := store.New(), new(packer)
		nodes := map[string]node{
			"":   start(t, hypercache.Options{Redis: redis.Connect()}),
			"a:": startKind(t, hypercache.Options{Redis: redis.Connect()}, p.kind("a")),
			"b:": startKind(t, hypercache.Options{Redis: redis.Connect()}, p.kind("b")),
		}
		for by, writer := range nodes {
			for _, body := range []string{"by " + by, strings.Repeat("long "+by, 1000)} {
				writer.set("key", body)
				synctest.Wait()
				for prefix, reader := range nodes {
					reader.want("key", prefix+body)
				}
			}
		}
	})
}

func TestWhatMemoryKeepsPackedIsRestoredWhole(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		redis := store.New()
		n := startKind(t, hypercache.Options{Redis: redis.Connect()}, new(packer).kind("a"))
		n.set("key", "v1")
		if _, err := n.Set(t.Context(), "key", []byte("unpackable")); !errors.Is(err, hypercache.ErrInvalidDocument) {
			t.Errorf("publish: %v", err)
		}
		redis.Flush()
		time.Sleep(2 * time.Second)
		start(t, hypercache.Options{Redis: redis.Connect()}).wantFrom("key", "v1", hypercache.FromRedis)
		if size := n.copyIn("memory", "key").Size; size != len("v1") {
			t.Errorf("its size is %d", size)
		}
	})
}

func TestFormThatDoesNotUnpackToItsDocumentReachesNoTier(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		redis, kind := store.New(), new(packer).kind("a")
		kind.Packing.Unpack = func([]byte) ([]byte, error) { return []byte("other"), nil }
		n := startKind(t, hypercache.Options{Redis: redis.Connect()}, kind)
		n.set("key", "v1")
		redis.Flush()
		if _, err := n.Repair(t.Context(), "key"); err == nil || n.copyIn("redis", "key").State != "absent" {
			t.Errorf("%v, %+v", err, n.copyIn("redis", "key"))
		}
	})
}

// stalledTier takes its first write only once it is released.
type stalledTier struct {
	hypercache.Tier
	entered, released chan struct{}
}

func (s stalledTier) Put(ctx context.Context, key string, item hypercache.Item) error {
	close(s.entered)
	<-s.released
	return s.Tier.Put(ctx, key, item)
}

func TestValueThatGrowsIsCountedWithoutWaitingForTheDisk(t *testing.T) {
	redis, own := store.New(), stalledTier{store.New().Connect(), make(chan struct{}), make(chan struct{})}
	start(t, hypercache.Options{Redis: redis.Connect()}).set("key", "v1")
	var size atomic.Int32
	kind := textKind()
	kind.Size, kind.Shrink = func(string) int { return int(size.Load()) }, func(string) {}
	n := startKind(t, hypercache.Options{Redis: redis.Connect(), Disk: own}, kind)
	release := sync.OnceFunc(func() { close(own.released) })
	defer release()
	_, info, _ := n.GetWithSource(t.Context(), "key")
	<-own.entered

	size.Store(100_000)
	var returned atomic.Bool
	go func() {
		n.Reweigh("key", info)
		returned.Store(true)
	}()
	testenv.Eventually(t, "Reweigh to return", returned.Load)
	release()
	testenv.Eventually(t, "the new size to count", func() bool { return n.store.Status().MemoryBytes > 100_000 })
}
