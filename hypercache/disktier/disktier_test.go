package disktier_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/hypercache/disktier"
	"github.com/configshield/configshield/internal/testing/tiertest"
)

func TestTier(t *testing.T) { tiertest.Run(t, disktier.New(filepath.Join(t.TempDir(), "new"), 0)) }

func TestNoKeyLeavesTheFolder(t *testing.T) {
	parent := t.TempDir()
	tier := disktier.New(filepath.Join(parent, "tier"), 0)
	for _, key := range []string{"../x", "/x", "a/../../x", "..", "a\x00b"} {
		if err := tier.Put(t.Context(), key, tiertest.Item(1, "x")); err != nil {
			t.Errorf("Put(%q): %v", key, err)
		}
	}
	if entries, _ := os.ReadDir(parent); len(entries) != 1 {
		t.Errorf("beside the tier: %v", entries)
	}
}

func TestStaysWithinItsLimitAndKeepsOnlyCopies(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const room = 20
		tier := disktier.New(t.TempDir(), room*4096)
		go tier.Run(t.Context())
		permanent := tiertest.Item(1, "only copy")
		permanent.TTL = 0
		if err := tier.Put(t.Context(), "live/permanent", permanent); err != nil {
			t.Fatal(err)
		}
		count := func() (n int) {
			for _, err := range tier.Keys(t.Context(), "") {
				if err != nil {
					t.Fatal(err)
				}
				n++
			}
			return n
		}
		for i := range 5 * room {
			time.Sleep(6 * time.Second)
			if err := tier.Put(t.Context(), fmt.Sprint("live/", i), tiertest.Item(1, "x")); err != nil {
				t.Fatal(err)
			}
			if n := count(); n > room {
				t.Fatalf("%d files", n)
			}
		}
		time.Sleep(3 * time.Hour)
		if _, err := tier.Get(t.Context(), "live/permanent"); err != nil || count() != 1 {
			t.Errorf("after the others expired: %d files, the permanent one: %v", count(), err)
		}
	})
}

func TestFullTierRefusesNewKeysButUpdatesOldOnes(t *testing.T) {
	tier := disktier.New(t.TempDir(), 100)
	if err := tier.Put(t.Context(), "a", tiertest.Item(1, "x")); err != nil {
		t.Fatal(err)
	}
	if err := tier.Put(t.Context(), "b", tiertest.Item(1, "x")); err == nil || errors.Is(err, hypercache.ErrSuperseded) {
		t.Errorf("new key: %v", err)
	}
	if err := tier.Put(t.Context(), "a", tiertest.Item(2, "x")); err != nil {
		t.Errorf("old key: %v", err)
	}
}
