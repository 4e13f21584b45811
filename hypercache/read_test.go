package hypercache_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/configshield/configshield/hypercache"
)

// later lets time pass, and reads key so that it is revalidated if due.
func (n node) later(d time.Duration, key string) {
	time.Sleep(d)
	n.read(key)
	synctest.Wait()
}

func TestConcurrentColdReadsMakeOneFetch(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o := newOrigin("a", "v1")
		n := start(t, hypercache.Options{Source: o})
		release := o.stall(t)
		var wg sync.WaitGroup
		for range 1000 {
			wg.Go(func() { n.wantFrom("a", "v1", hypercache.FromSource) })
		}
		synctest.Wait()
		release()
		wg.Wait()
		n.wantFrom("a", "v1", hypercache.FromMemory)
		if got := o.count("a"); got != 1 {
			t.Errorf("%d fetches", got)
		}
	})
}

func TestHitAllocatesNothing(t *testing.T) {
	n := start(t, hypercache.Options{Source: newOrigin("a", "v1"), Observer: func(hypercache.Event) {}})
	n.want("a", "v1")
	ctx := t.Context()
	if allocs := testing.AllocsPerRun(10_000, func() { _, _ = n.Get(ctx, "a") }); allocs != 0 {
		t.Errorf("%v allocations", allocs)
	}
}

func TestCallerThatHangsUpCancelsNobodysLoad(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o := newOrigin("a", "v1")
		n := start(t, hypercache.Options{Source: o})
		release := o.stall(t)
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if _, err := n.Get(ctx, "a"); !errors.Is(err, context.DeadlineExceeded) {
			t.Fatal(err)
		}
		release()
		synctest.Wait()
		n.wantFrom("a", "v1", hypercache.FromMemory)
	})
}

func TestStalledLoadTimesOutAndFreesItsKey(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o := newOrigin("a", "v1")
		n := start(t, hypercache.Options{Source: o})
		o.stall(t)
		began := time.Now()
		n.want("a", "503")
		if waited := time.Since(began); waited != hypercache.DefaultSourceTimeout {
			t.Errorf("waited %v", waited)
		}
		n.want("a", "v1")
	})
}

func TestPanicIsAnErrorAndTheKeyLivesOn(t *testing.T) {
	panics := map[string]bool{"fetch": true, "normalize": true, "decode": true}
	once := func(step string) {
		if panics[step] {
			delete(panics, step)
			panic(step)
		}
	}
	n := startKind(t, hypercache.Options{}, hypercache.Kind[string]{
		Name: "doc",
		Source: hypercache.SourceFunc(func(context.Context, hypercache.Request) (hypercache.Response, error) {
			once("fetch")
			return hypercache.Response{Body: []byte("v1")}, nil
		}),
		Normalize: func(_ string, body []byte) ([]byte, error) { once("normalize"); return body, nil },
		Decode:    func(_ string, body []byte) (string, error) { once("decode"); return string(body), nil },
	})
	for _, want := range []string{"503", "503", "503", "v1"} {
		n.want("a", want)
	}
}

func TestMalformedKeyReachesNoSource(t *testing.T) {
	o := newOrigin()
	n := start(t, hypercache.Options{Source: o})
	for _, key := range []string{"", "..", "a/b", "a b", "a\x00", "ä", strings.Repeat("a", 201)} {
		if _, err := n.Get(t.Context(), key); !errors.Is(err, hypercache.ErrInvalidKey) {
			t.Errorf("%q: %v", key, err)
		}
	}
	if o.count("") != 0 {
		t.Error("the source was asked")
	}
}

func TestOldDocumentIsServedWhileItIsRevalidated(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o := newOrigin("a", "v1")
		n := start(t, hypercache.Options{Source: o})
		n.want("a", "v1")
		o.set("a", "v2")
		n.later(50*time.Second, "a")
		n.want("a", "v1")
		time.Sleep(11 * time.Second)
		if got, info, _ := n.GetWithSource(t.Context(), "a"); got != "v1" || !info.Stale {
			t.Errorf("got %s, %+v; want v1, stale", got, info)
		}
		synctest.Wait()
		if got, info, _ := n.GetWithSource(t.Context(), "a"); got != "v2" || info.Stale {
			t.Errorf("got %s, %+v; want v2, fresh", got, info)
		}
	})
}

func TestDocumentsLoadedTogetherAreNotRevalidatedTogether(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const count = 1000
		o := newOrigin()
		n := start(t, hypercache.Options{Source: o})
		for i := range count {
			o.set(fmt.Sprint(i), "v1")
		}
		busiest := 0
		for second := range 62 {
			before := o.count("")
			for i := range count {
				n.read(fmt.Sprint(i))
			}
			time.Sleep(time.Second)
			if second > 0 {
				busiest = max(busiest, o.count("")-before)
			}
		}
		if busiest > count/4 || o.count("") != 2*count {
			t.Errorf("%d fetches, %d of them in one second", o.count(""), busiest)
		}
	})
}

func TestKnownGoodOutlivesEveryFailureUntilItsTTL(t *testing.T) {
	for name, breakIt := range map[string]func(*origin){
		"error":     func(o *origin) { o.fail(errDown) },
		"bad body":  func(o *origin) { o.set("a", "<html>") },
		"too large": func(o *origin) { o.set("a", strings.Repeat("x", 101)) },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				o, kind := newOrigin("a", "v1"), textKind()
				kind.TTL = time.Hour
				n := startKind(t, hypercache.Options{Source: o, MaxDocument: 100, Disk: disk(t)}, kind)
				n.want("a", "v1")
				breakIt(o)
				for range 5 {
					n.later(11*time.Minute, "a")
					n.want("a", "v1")
				}
				time.Sleep(6 * time.Minute)
				n.want("a", "503")
			})
		})
	}
}

func TestSourceThatKeepsFailingIsLeftAlone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o := newOrigin("a", "v1")
		o.fail(errDown)
		n := start(t, hypercache.Options{Source: o})
		for i := range 50 {
			n.want(fmt.Sprint(i), "503")
		}
		if got := o.count(""); got != 10 {
			t.Errorf("%d fetches", got)
		}
		o.fail(nil)
		time.Sleep(2 * time.Second)
		n.want("a", "v1")
	})
}

func TestOneFailingDocumentDoesNotShutOutOthers(t *testing.T) {
	o := newOrigin("a", "v1")
	o.fail(errDown)
	n := start(t, hypercache.Options{Source: o})
	for range 50 {
		n.want("bad", "503")
	}
	o.fail(nil)
	n.want("a", "v1")
}

func TestNewTeamAppearsWithinRevalidate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o, p := newOrigin(), &purges{}
		n := start(t, hypercache.Options{Source: o, Purger: p})
		n.want("a", "404")
		o.set("a", "v1")
		n.want("a", "404")
		time.Sleep(hypercache.DefaultRevalidate)
		n.want("a", "v1")
		if o.count("a") != 2 || p.count() != 1 {
			t.Errorf("%d fetches, %d purges", o.count("a"), p.count())
		}
	})
}

func TestFloodOfUnknownKeysIsRationedAndEvictsNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o := newOrigin("hot", "v1", "cold", "v1")
		n := start(t, hypercache.Options{Source: o, Memory: 64 << 10, Listed: func(_, key string) bool { return key == "cold" }})
		n.want("hot", "v1")
		for i := range 20_000 {
			if i%2000 == 1000 {
				time.Sleep(time.Second)
			}
			n.read(fmt.Sprint("unknown", i))
		}
		if got := o.count(""); got > 1101 {
			t.Errorf("%d fetches in 10 s", got)
		}
		if _, err := n.Get(t.Context(), "another"); !errors.Is(err, hypercache.ErrOverBudget) {
			t.Errorf("over budget: %v", err)
		}
		n.wantFrom("hot", "v1", hypercache.FromMemory)
		n.want("cold", "v1")
	})
}

func TestPopularDocumentsOutlastAScanAndMemoryStaysWithinItsLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const limit, popular = 1 << 20, 20
		body := []byte(strings.Repeat("x", 2<<10))
		n := start(t, hypercache.Options{Memory: limit, Source: hypercache.SourceFunc(func(context.Context, hypercache.Request) (hypercache.Response, error) {
			return hypercache.Response{Body: body}, nil
		})})
		for i := range popular {
			n.read(fmt.Sprint("popular", i))
		}
		// Memory passes half full here, and nothing may be lost in that.
		for i := range 150 {
			n.read(fmt.Sprint("early", i))
		}
		for i := range 150 {
			n.wantFrom(fmt.Sprint("early", i), string(body), hypercache.FromMemory)
		}
		for range 8 {
			for i := range popular {
				n.wantFrom(fmt.Sprint("popular", i), string(body), hypercache.FromMemory)
				synctest.Wait() // otter drops the reads that it has no time to count
			}
		}
		for i := range 2000 {
			n.read(fmt.Sprint("once", i))
		}
		synctest.Wait()
		// Eviction is partly random. Going by recency alone, it would keep none.
		kept := 0
		for i := range popular {
			if _, ok := n.Peek(fmt.Sprint("popular", i)); ok {
				kept++
			}
		}
		if kept < popular/2 {
			t.Errorf("%d of %d popular documents were kept", kept, popular)
		}
		if held := n.store.Status().MemoryBytes; held > limit {
			t.Errorf("memory holds %d bytes", held)
		}
	})
}

func TestDocumentLargerThanMemoryIsServedAndEvictsNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		large := strings.Repeat("x", 100<<10)
		o := newOrigin("small", "v1", "large", large)
		n := start(t, hypercache.Options{Source: o, Memory: 64 << 10, Disk: disk(t)})
		n.want("small", "v1")
		for range 100 {
			n.later(time.Second, "large")
			n.want("large", large)
		}
		n.wantFrom("small", "v1", hypercache.FromMemory)
		if got := o.count("large"); got != 2 {
			t.Errorf("%d fetches in 100 s", got)
		}
	})
}

func TestRestartWithTheSourceDownAnswersFromDisk(t *testing.T) {
	o := newOrigin("a", "v1", "gone", "v1")
	opts := hypercache.Options{Source: o, Disk: disk(t)}
	first := start(t, opts)
	first.want("a", "v1")
	first.want("gone", "v1")
	o.remove("gone")
	first.refresh("gone")
	first.store.Close()

	o.fail(errDown)
	second := start(t, opts)
	second.wantFrom("a", "v1", hypercache.FromDisk)
	second.want("gone", "404")
	second.want("unseen", "503")
}

func TestWeakNotFound(t *testing.T) {
	setUp := func(t *testing.T) (*origin, node) {
		o := newOrigin("a", "v1", "b", "v1")
		o.absent = hypercache.ErrMaybeGone
		n := start(t, hypercache.Options{Source: o, Disk: disk(t)})
		n.want("a", "v1")
		n.want("b", "v1")
		o.remove("a")
		return o, n
	}
	for name, test := range map[string]func(*testing.T, *origin, node){
		"is believed when another key is found": func(_ *testing.T, _ *origin, n node) {
			n.later(time.Minute, "a")
			n.want("a", "404")
			n.want("b", "v1")
		},
		"for everybody is believed after a day": func(t *testing.T, o *origin, n node) {
			o.remove("b")
			n.later(time.Minute, "a")
			n.later(23*time.Hour, "a")
			n.want("a", "v1")
			if !n.store.Status().Doubting {
				t.Error("the status does not say why")
			}
			n.later(time.Hour, "a")
			n.want("a", "404")
		},
		"for everybody is forgotten when the source recovers": func(t *testing.T, o *origin, n node) {
			o.remove("b")
			n.later(time.Minute, "a")
			o.set("a", "v1")
			n.later(time.Minute, "a")
			if n.store.Status().Doubting || n.copyIn("disk", "a").Doubted {
				t.Error("still in doubt")
			}
		},
		"is believed on a refresh, not on a notice": func(t *testing.T, o *origin, n node) {
			o.remove("b")
			must(n.Notify(t.Context(), "a"))(t)
			n.want("a", "v1")
			n.refresh("a")
			n.want("a", "404")
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				o, n := setUp(t)
				test(t, o, n)
			})
		})
	}
}

func TestNewSettingsStartWarmAndANewSourceIsAskedFirst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		old := start(t, hypercache.Options{Source: newOrigin("a", "v1"), SourceID: "one"})
		old.want("a", "v1")
		time.Sleep(time.Second)

		same := start(t, hypercache.Options{Source: newOrigin("a", "v2"), SourceID: "one"})
		other := start(t, hypercache.Options{Source: newOrigin("a", "v2"), SourceID: "two"})
		same.store.Inherit(old.store)
		same.wantFrom("a", "v1", hypercache.FromMemory)
		other.store.Inherit(old.store)
		other.wantFrom("a", "v2", hypercache.FromSource)
		renamed := start(t, hypercache.Options{Source: newOrigin("a", "v2"), SourceID: "two", FormerSourceID: "one"})
		renamed.store.Inherit(old.store)
		renamed.wantFrom("a", "v1", hypercache.FromMemory)
		synctest.Wait()
		old.want("a", "v1")
		same.want("a", "v1")
		other.want("a", "v2")
	})
}

func TestStoredBodiesAreMigratedAndNewerOnesLeftAlone(t *testing.T) {
	o := newOrigin("old", "v1", "new", "V1")
	opts := hypercache.Options{Source: o, Disk: disk(t)}
	start(t, opts).want("old", "v1")

	kind := textKind()
	kind.Migrations = append(kind.Migrations, func(body []byte) ([]byte, error) { return []byte(strings.ToUpper(string(body))), nil })
	newer := startKind(t, opts, kind)
	newer.wantFrom("old", "V1", hypercache.FromDisk)
	newer.want("new", "V1")

	o.set("new", "v2")
	start(t, opts).wantFrom("new", "v2", hypercache.FromSource)
	startKind(t, opts, kind).wantFrom("new", "V1", hypercache.FromDisk)
}

func TestMadeUpKeysThatTheSourceRefusesDoNotOpenItsBreaker(t *testing.T) {
	o := newOrigin("a", "v1")
	o.fail(hypercache.ErrRefused)
	n := start(t, hypercache.Options{Source: o})
	for i := range 50 {
		n.want(fmt.Sprint(i), "503")
	}
	o.fail(nil)
	n.want("a", "v1")
}

func TestFetchThatOutlastsTheTTLIsServedOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o, kind := newOrigin("a", "v1"), textKind()
		kind.TTL = time.Second
		n := startKind(t, hypercache.Options{Source: o}, kind)
		time.AfterFunc(2*time.Second, o.stall(t))
		n.want("a", "v1")
		if o.count("a") != 1 {
			t.Errorf("%d fetches", o.count("a"))
		}
	})
}

func TestHottestAreTheMostReadOfLate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o := newOrigin()
		o.setAll(500, "v1")
		n := start(t, hypercache.Options{Source: o})
		readOften := func(key string, times int) {
			for range times {
				n.read(key)
			}
		}
		n.readAll(500, "v1")
		readOften("7", 20_000)
		readOften("300", 100)
		n.later(time.Minute, "7")
		if got := fmt.Sprint(n.store.Hottest(2)); got != "[{doc 7} {doc 300}]" {
			t.Errorf("got %s", got)
		}
		time.Sleep(3 * time.Hour)
		readOften("300", 100)
		if got := fmt.Sprint(n.store.Hottest(1)); got != "[{doc 300}]" {
			t.Errorf("hours later, got %s", got)
		}
	})
}

func TestStatusNamesABadDocumentUntilItIsMended(t *testing.T) {
	o := newOrigin("a", "v1")
	n := start(t, hypercache.Options{Source: o})
	n.want("a", "v1")
	o.set("a", "<html>")
	_, _ = n.Refresh(t.Context(), "a")
	if bad := n.store.Status().Rejected; len(bad) != 1 || bad[0].Key != "a" {
		t.Fatalf("%v", bad)
	}
	o.set("a", "v1")
	n.refresh("a")
	if bad := n.store.Status().Rejected; len(bad) != 0 {
		t.Errorf("%v", bad)
	}
}
