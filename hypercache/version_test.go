package hypercache_test

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/testing/testenv"
)

// readAll reads keys 0 to count-1 and returns those that hold want.
func (n node) readAll(count int, want string) (keys []int) {
	for i := range count {
		switch got := n.read(fmt.Sprint(i)); got {
		case want:
			keys = append(keys, i)
		case "404", "503":
			n.t.Fatalf("%d is %s", i, got)
		}
	}
	return keys
}

func (o *origin) setAll(count int, body string) {
	for i := range count {
		o.set(fmt.Sprint(i), body)
	}
}

func TestBumpRefillsAtABoundedRateAndByAStableShare(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const count, rate = 400, 50
		o, p := newOrigin(), &purges{}
		n := start(t, hypercache.Options{Source: o, Purger: p, Revalidate: time.Hour, RefillRate: rate})
		settle := func() []int {
			for range 30 {
				before := o.count("")
				for range 50 {
					n.readAll(count, "")
					time.Sleep(20 * time.Millisecond)
				}
				if got := o.count("") - before; got > rate+2 {
					t.Fatalf("%d fetches in a second", got)
				}
			}
			return n.readAll(count, "v2")
		}
		o.setAll(count, "v1")
		n.readAll(count, "v1")
		o.setAll(count, "v2")

		must(n.store.Bump(t.Context(), hypercache.Scope{}, 25))(t)
		if p.done[0] != (hypercache.Change{}) {
			t.Errorf("purged %v", p.done)
		}
		quarter := settle()
		if len(quarter) < count/6 || len(quarter) > count/3 {
			t.Fatalf("%d of %d moved at 25%%", len(quarter), count)
		}
		if _, err := n.store.Bump(t.Context(), hypercache.Scope{}, 100); !errors.Is(err, hypercache.ErrVersionState) {
			t.Errorf("second bump: %v", err)
		}
		must(n.store.Complete(t.Context()))(t)
		if moved := settle(); len(moved) != count || o.count("") != 2*count {
			t.Errorf("%d moved, with %d fetches", len(moved), o.count(""))
		}
	})
}

func TestBumpOfOneKeyLeavesTheOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o := newOrigin()
		n := start(t, hypercache.Options{Source: o})
		o.setAll(3, "v1")
		n.readAll(3, "v1")
		o.setAll(3, "v2")
		must(n.store.Bump(t.Context(), hypercache.Scope{Keys: []string{"1"}}, 100))(t)
		n.readAll(3, "")
		synctest.Wait()
		if moved := n.readAll(3, "v2"); !slices.Equal(moved, []int{1}) {
			t.Errorf("moved: %v", moved)
		}
	})
}

func TestRollbackRestoresDocumentsButKeepsRemovalsAndPublishes(t *testing.T) {
	for name, withRedis := range map[string]bool{"one node": false, "fleet": true} {
		t.Run(name, func(t *testing.T) {
			f := &fleet{t: t, origin: newOrigin("a", "good", "removed", "good", "published", "good")}
			if withRedis {
				f.redis = testenv.StartRedis(t)
			}
			operator := f.node()
			reader := operator
			if withRedis {
				reader = f.node()
			}
			for key := range f.origin.docs {
				reader.want(key, "good")
				f.origin.set(key, "bad")
			}
			must(operator.store.Bump(t.Context(), hypercache.Scope{}, 100))(t)
			for key := range f.origin.docs {
				reader.eventually(key, "bad")
			}
			f.origin.remove("removed")
			operator.refresh("removed")
			operator.set("published", "mine")

			f.origin.fail(errDown)
			must(operator.store.Rollback(t.Context()))(t)
			reader.eventually("a", "good")
			operator.eventually("a", "good")
			reader.eventually("removed", "404")
			reader.eventually("published", "mine")
		})
	}
}

func TestVersionOutlivesRedisData(t *testing.T) {
	f := &fleet{t: t, origin: newOrigin(), redis: testenv.StartRedis(t)}
	must(f.node().store.Bump(t.Context(), hypercache.Scope{}, 100))(t)
	f.redis.Client.FlushAll(t.Context())
	joiner := f.node()
	testenv.Eventually(t, "a new node to learn the version", func() bool { return joiner.store.Versions(t.Context()).Latest == 2 })
}

func TestOutdatedDocumentIsServedAsStale(t *testing.T) {
	o := newOrigin("a", "v1")
	n := start(t, hypercache.Options{Source: o})
	n.want("a", "v1")
	o.fail(errDown)
	must(n.store.Bump(t.Context(), hypercache.Scope{}, 100))(t)
	if got, info, _ := n.GetWithSource(t.Context(), "a"); got != "v1" || !info.Stale {
		t.Errorf("got %s, %+v", got, info)
	}
}

func TestRollbackDoesNotUndoARefresh(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o := newOrigin("a", "leaked key")
		n := start(t, hypercache.Options{Source: o, Disk: disk(t)})
		n.want("a", "leaked key")
		must(n.store.Bump(t.Context(), hypercache.Scope{}, 100))(t)
		n.later(time.Second, "a")
		o.set("a", "revoked")
		n.refresh("a")
		must(n.store.Rollback(t.Context()))(t)
		n.later(time.Second, "a")
		n.want("a", "revoked")
	})
}
