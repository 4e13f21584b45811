package upkeep_test

import (
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/upkeep"
)

// afterAShift returns the setup of a node that has served its teams and stopped.
func afterAShift(t *testing.T, o *origin) setup {
	s := from(o)
	s.opts.StateDir = t.TempDir()
	n := warmNode(t, s, o)
	stop := n.run()
	synctest.Wait()
	stop()
	return s
}

func TestRestartedNodeIsReadyOnceItsShareOfHotKeysIsIn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o := newOrigin(10)
		s := afterAShift(t, o)
		down := map[string]bool{team(0): true, team(1): true}
		o.fail = func(key string) error {
			if down[key] {
				return errDown
			}
			return nil
		}
		s.cache.Observer = func(e hypercache.Event) {
			if e.Op == hypercache.OpRead {
				t.Error("warming counted as a read")
			}
		}
		n := s.start(t)
		n.run()
		time.Sleep(1500 * time.Millisecond)
		if n.Ready() {
			t.Fatal("ready with 8 of 10 keys")
		}
		o.edit(func() { delete(down, team(0)) })
		time.Sleep(2 * time.Second)
		if in := n.store.Status().Documents; !n.Ready() || in != 9 {
			t.Fatalf("ready is %v with %d of 10 keys", n.Ready(), in)
		}
	})
}

func TestOutageDelaysReadinessOnlyUntilTheTimeoutAndKeepsTheList(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o := newOrigin(10)
		s := afterAShift(t, o)
		o.fail = func(key string) error {
			if key == team(0) {
				return nil
			}
			return errDown
		}
		n := s.start(t)
		stop := n.run()
		time.Sleep(upkeep.DefaultReadyTimeout - time.Second)
		if n.Ready() {
			t.Fatal("ready too soon")
		}
		time.Sleep(2 * time.Second)
		if !n.Ready() {
			t.Fatal("still not ready")
		}
		stop()

		o.failWith(nil)
		n = s.start(t)
		n.run()
		synctest.Wait()
		if in := n.store.Status().Documents; in != 10 {
			t.Fatalf("the next start loaded %d of 10 keys", in)
		}
	})
}

func TestHotKeysSurviveACrash(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o := newOrigin(10)
		s := from(o)
		s.opts.StateDir, s.opts.HotKeys = t.TempDir(), 4
		warmNode(t, s, o).run()
		time.Sleep(upkeep.DefaultSaveEvery + time.Second)
		n := s.start(t)
		n.run()
		synctest.Wait()
		if in := n.store.Status().Documents; in != 4 {
			t.Fatalf("%d keys, want 4", in)
		}
	})
}

func TestDamagedListOfHotKeysMeansAColdStart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := from(newOrigin(1))
		s.opts.StateDir = t.TempDir()
		must(t, os.WriteFile(filepath.Join(s.opts.StateDir, "hottest.json"), []byte(`[{"docu`), 0o600))
		n := s.start(t)
		n.run()
		synctest.Wait()
		reloaded := s.start(t)
		if reloaded.Inherit(n.Keeper); !n.Ready() || !reloaded.Ready() {
			t.Fatal("not ready")
		}
	})
}
