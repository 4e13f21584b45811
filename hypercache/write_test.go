package hypercache_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/hypercache/disktier"
)

// overtakers are the writes that a slow load of "v1" must not undo, with what
// readers see after each.
var overtakers = map[string]func(*origin, node) string{
	"publish": func(_ *origin, n node) string { n.set("a", "v2"); return "v2" },
	"refresh": func(o *origin, n node) string { o.set("a", "v2"); n.refresh("a"); return "v2" },
	"removal": func(o *origin, n node) string { o.remove("a"); n.refresh("a"); return "404" },
	"clear": func(o *origin, n node) string {
		o.set("a", "v2")
		must(n.Clear(n.t.Context(), "a"))(n.t)
		return "v2"
	},
}

func TestSlowLoadCannotUndoAWrite(t *testing.T) {
	for name, overtake := range overtakers {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				o := newOrigin("a", "v1")
				opts := hypercache.Options{Source: o, Disk: disk(t)}
				n := start(t, opts)
				release := o.stall(t)
				waiter := make(chan string)
				go func() { waiter <- n.read("a") }()
				synctest.Wait()
				want := overtake(o, n)
				release()
				if got := <-waiter; got != want {
					t.Errorf("the waiter got %s", got)
				}
				synctest.Wait()
				n.want("a", want)
				start(t, opts).want("a", want)
			})
		})
	}
}

func TestPurgeIsRecordedBeforeAChangeAndOnlyForOne(t *testing.T) {
	o, p := newOrigin("a", "v1"), &purges{}
	n := start(t, hypercache.Options{Source: o, Purger: p})
	n.want("a", "v1")
	if n.set("a", "v1").Changed || n.refresh("a").Changed || p.count() != 0 {
		t.Fatalf("the same content counted as a change: %d purges", p.count())
	}
	p.onRecord = func() { n.want("a", "v1") }
	if !n.set("a", "v2").Changed || p.count() != 1 {
		t.Fatalf("%d purges", p.count())
	}
}

func TestPurgeThatCannotBeRecorded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o, p := newOrigin("a", "v1"), &purges{failure: errDown}
		opts := hypercache.Options{Source: o, Purger: p, Disk: disk(t)}
		n := start(t, opts)
		n.want("a", "v1")
		if _, err := n.Set(t.Context(), "a", []byte("v2")); !errors.Is(err, hypercache.ErrUnavailable) {
			t.Fatalf("publish: %v", err)
		}
		n.want("a", "v1")

		o.set("a", "v3")
		n.refresh("a")
		n.want("a", "v3")
		n.store.Close()
		p.fail(nil)
		start(t, opts)
		time.Sleep(time.Minute)
		if p.count() != 1 {
			t.Errorf("%d purges after the restart", p.count())
		}
	})
}

func TestBadPublishChangesNothing(t *testing.T) {
	n := start(t, hypercache.Options{MaxDocument: 10})
	etag := n.set("a", "v1").ETag
	for _, bad := range []struct {
		body, ifMatch string
		want          error
	}{
		{"<html>", "", hypercache.ErrInvalidDocument},
		{strings.Repeat("x", 11), "", hypercache.ErrTooLarge},
		{"v2", `"other"`, hypercache.ErrPrecondition},
	} {
		if _, err := n.SetIfMatch(t.Context(), "a", []byte(bad.body), bad.ifMatch); !errors.Is(err, bad.want) {
			t.Errorf("%s: %v", bad.body, err)
		}
	}
	if _, _, err := n.GetIfNoneMatch(t.Context(), "a", etag); !errors.Is(err, hypercache.ErrNotModified) {
		t.Errorf("the document changed: %v", err)
	}
}

func TestPublishThatIsNotDurableIsNotAcknowledged(t *testing.T) {
	file := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(file, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	n := start(t, hypercache.Options{Source: newOrigin("a", "v1"), Disk: disktier.New(file, 0)})
	if _, err := n.Set(t.Context(), "a", []byte("v2")); !errors.Is(err, hypercache.ErrUnavailable) {
		t.Fatal(err)
	}
	n.want("a", "v1")
}

func TestSourceOverrulesAPublish(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := start(t, hypercache.Options{Source: newOrigin("a", "v1", "b", "v1")})
		n.set("a", "published")
		n.set("b", "published")
		n.refresh("b")
		n.want("b", "v1")
		must(n.Warm(t.Context(), "a"))(t)
		n.later(4*time.Minute, "a")
		n.want("a", "published")
		n.later(time.Minute, "a")
		n.want("a", "v1")
	})
}

func TestOnlyCopyNeverExpiresAndSurvivesEverything(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		kind := textKind()
		kind.TTL = time.Minute
		opts := hypercache.Options{Disk: disk(t), Memory: 4 << 10}
		n := startKind(t, opts, kind)
		n.want("0", "404")
		for i := range 50 {
			n.set(fmt.Sprint(i), "v1")
		}
		must(n.Clear(t.Context(), "49"))(t)
		must(n.store.Bump(t.Context(), hypercache.Scope{}, 100))(t)
		n.store.Evict(hypercache.Change{})
		n.store.Close()
		time.Sleep(24 * 400 * time.Hour)

		n = startKind(t, opts, kind)
		for i := range 49 {
			n.want(fmt.Sprint(i), "v1")
		}
		n.want("49", "404")
	})
}

func TestWatcherIsWokenByChangesOnly(t *testing.T) {
	n := start(t, hypercache.Options{})
	n.set("a", "v1")
	changed, stop := n.Watch("a")
	defer stop()
	if n.set("a", "v1"); len(changed) != 0 {
		t.Error("woken by the same content")
	}
	if n.set("a", "v2"); len(changed) != 1 {
		t.Error("not woken")
	}
}

// watched is an origin that announces its changes.
type watched struct {
	*origin
	changes chan hypercache.Change
}

func (w watched) Watch(ctx context.Context, notify func(hypercache.Change)) {
	for change := (hypercache.Change{}); ctx.Err() == nil; {
		notify(change)
		select {
		case change = <-w.changes:
		case <-ctx.Done():
		}
	}
}

func TestAnnouncedChangeIsNeverLost(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o, p := watched{newOrigin("a", "v1"), make(chan hypercache.Change)}, &purges{}
		opts := hypercache.Options{Source: o, Purger: p, Disk: disk(t), Revalidate: time.Hour}
		n := start(t, opts)
		n.want("a", "v1")

		o.set("a", "v2")
		o.fail(errDown)
		o.changes <- hypercache.Change{Document: "doc", Key: "a"}
		time.Sleep(time.Minute)
		o.fail(nil)
		time.Sleep(5 * time.Second)
		if p.count() != 1 {
			t.Fatalf("%d purges for a change announced during an outage", p.count())
		}
		n.want("a", "v2")

		n.store.Close()
		o.set("a", "v3")
		time.Sleep(time.Second)
		n = start(t, opts)
		time.Sleep(time.Second)
		if p.count() != 2 {
			t.Fatalf("%d purges after a change made while the node was down", p.count())
		}
		n.want("a", "v3")
	})
}

func TestConcurrentRefreshesAllSucceed(t *testing.T) {
	n := start(t, hypercache.Options{Source: newOrigin("a", "v1")})
	var wg sync.WaitGroup
	for range 50 {
		wg.Go(func() {
			if _, err := n.Refresh(t.Context(), "a"); err != nil {
				t.Error(err)
			}
		})
	}
	wg.Wait()
}

func TestRemovalOfADocumentThatNoTierKnowsIsPurged(t *testing.T) {
	p := &purges{}
	n := start(t, hypercache.Options{Source: newOrigin(), Purger: p})
	must(n.Notify(t.Context(), "deleted"))(t)
	must(n.Clear(t.Context(), "cleared"))(t)
	n.want("made-up", "404")
	if p.count() != 2 {
		t.Errorf("purged %v", p.done)
	}
}
