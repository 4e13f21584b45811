package upkeep_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/hypercache/disktier"
	"github.com/configshield/configshield/hypercache/redistier"
	"github.com/configshield/configshield/internal/testing/testenv"
	"github.com/configshield/configshield/internal/testing/tiertest"
	"github.com/configshield/configshield/upkeep"
)

func TestCleanupRemovesOnlyRetiredVersionsUnderItsOwnPrefix(t *testing.T) {
	s3 := testenv.StartS3(t)
	s, server := from(newOrigin(4)).withNewRedis(t)
	s.cache.S3 = bucket(t, s3, "p/")
	neighbours := []hypercache.Tier{redistier.New(server.Client, "configshield:test2:"), bucket(t, s3, "p2/")}
	for _, tier := range neighbours {
		must(t, tier.Put(t.Context(), "v1/theirs", tiertest.Item(1, "x")))
	}
	n := s.start(t)
	for version := range 3 {
		if version > 0 {
			_, err := n.store.Bump(t.Context(), hypercache.Scope{}, 100)
			must(t, err)
		}
		do(t, n.Warm, upkeep.WarmRequest{}, upkeep.Counts{Done: 4, Total: 4, Warmed: 4})
	}
	wantKeys := func(prefix string, want int) {
		t.Helper()
		for _, tier := range []hypercache.Tier{s.cache.Redis, s.cache.S3} {
			if got := countKeys(t, tier, prefix); got != want {
				t.Fatalf("%T has %d keys under %s, want %d", tier, got, prefix, want)
			}
		}
	}

	// Besides the retired copies, it looks at 4 documents and the versions in S3.
	do(t, n.Cleanup, upkeep.CleanupRequest{DryRun: true}, upkeep.Counts{Done: 13, Removed: 8})
	wantKeys("v1/", 4)
	do(t, n.Cleanup, upkeep.CleanupRequest{}, upkeep.Counts{Done: 13, Removed: 8})
	wantKeys("v1/", 0)
	wantKeys("v2/", 4) // the open bump can still be rolled back
	wantKeys("live/", 5)
	for _, tier := range neighbours {
		if countKeys(t, tier, "v1/") != 1 {
			t.Errorf("a neighbour's key has gone from %T", tier)
		}
	}
}

func TestCleanupFailsIfRedisCannotSayWhichVersionsAreRetired(t *testing.T) {
	s, server := from(newOrigin(1)).withNewRedis(t)
	server.Kill()
	if f := do(t, s.start(t).Cleanup, upkeep.CleanupRequest{}, upkeep.Counts{Failed: 1}); f[0].Tier != "redis" {
		t.Fatal(f)
	}
}

func TestCleanupRemovesRetiredVersionsFromDisk(t *testing.T) {
	s := from(newOrigin(2)).withDisk(t.TempDir())
	n := s.start(t)
	do(t, n.Warm, upkeep.WarmRequest{}, upkeep.Counts{Done: 2, Total: 2, Warmed: 2})
	_, err := n.store.Bump(t.Context(), hypercache.Scope{}, 100)
	must(t, err)
	do(t, n.Warm, upkeep.WarmRequest{}, upkeep.Counts{Done: 2, Total: 2, Warmed: 2})
	_, err = n.store.Complete(t.Context())
	must(t, err)
	do(t, n.Cleanup, upkeep.CleanupRequest{}, upkeep.Counts{Done: 2, Removed: 2})
	if left := countKeys(t, s.cache.Disk, "v1/"); left != 0 {
		t.Fatalf("%d are left", left)
	}
}

func TestCleanupRemovesExpiredObjectsButNeverAPublishedOne(t *testing.T) {
	s := from(newOrigin(2))
	s.cache.S3, s.ttl = bucket(t, testenv.StartS3(t), "p/"), time.Millisecond
	n := s.start(t)
	_, err := n.config.Warm(t.Context(), team(0))
	must(t, err)
	_, err = n.config.Set(t.Context(), "published", body(9))
	must(t, err)
	testenv.Eventually(t, "both to expire", func() bool { return n.copyIn("s3", "published").State == "expired" })

	findings := do(t, n.Cleanup, upkeep.CleanupRequest{}, upkeep.Counts{Done: 2, Removed: 1})
	if findings[0].Key != team(0) || n.copyIn("s3", team(0)).State != "absent" || !n.copyIn("s3", "published").Published {
		t.Fatal(findings)
	}
}

func TestCleanupKeepsObjectsThatHaveTimeLeft(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		// A folder takes the bucket's place, so that the test can own the clock.
		s := from(newOrigin(2))
		s.cache.S3 = disktier.New(t.TempDir(), 0)
		n := s.start(t)
		do(t, n.Warm, upkeep.WarmRequest{}, upkeep.Counts{Done: 2, Total: 2, Warmed: 2})
		time.Sleep(hypercache.DefaultTTL - time.Minute)
		do(t, n.Cleanup, upkeep.CleanupRequest{}, upkeep.Counts{Done: 2})
		time.Sleep(time.Minute)
		do(t, n.Cleanup, upkeep.CleanupRequest{}, upkeep.Counts{Done: 2, Removed: 2})
	})
}
