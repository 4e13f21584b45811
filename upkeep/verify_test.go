package upkeep_test

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/testing/testenv"
	"github.com/configshield/configshield/upkeep"
)

var noGrace = new(upkeep.Duration)

func TestVerifyNamesEachWrongTierAndFixRepairsThem(t *testing.T) {
	o, s3 := newOrigin(5), testenv.StartS3(t)
	s, server := from(o).withDisk(t.TempDir()).withNewRedis(t)
	s.cache.S3 = bucket(t, s3, "p/")
	n := s.start(t)
	do(t, n.Warm, upkeep.WarmRequest{}, upkeep.Counts{Done: 5, Total: 5, Warmed: 5})
	n.wantDoc(team(0), 1)
	do(t, n.Verify, upkeep.VerifyRequest{Grace: noGrace}, upkeep.Counts{Done: 5, Total: 5})

	o.set(team(0), body(2))
	o.set(team(1), nil)
	must(t, server.Client.Del(t.Context(), prefix+livePath(team(2))).Err())
	must(t, os.WriteFile(filepath.Join(s3.Dir, s3.Bucket, "p", livePath(team(3))), []byte("junk"), 0o600))
	want := []string{"phc_0 disk", "phc_0 memory", "phc_0 redis", "phc_0 s3", "phc_1 redis", "phc_1 s3", "phc_2 redis", "phc_3 s3"}
	for fixed, fix := range []bool{false, true} {
		var got []string
		for _, f := range do(t, n.Verify, upkeep.VerifyRequest{Grace: noGrace, Fix: fix}, upkeep.Counts{Done: 5, Total: 5, Differing: 4, Fixed: 4 * fixed}) {
			if got = append(got, f.Key+" "+f.Tier); f.Fixed != fix || f.Problem != upkeep.Differs {
				t.Errorf("%+v", f)
			}
		}
		if slices.Sort(got); !slices.Equal(got, want) {
			t.Fatalf("got %q, want %q", got, want)
		}
	}
	do(t, n.Verify, upkeep.VerifyRequest{Grace: noGrace}, upkeep.Counts{Done: 5, Total: 5})
	n.wantDoc(team(0), 2)
}

func TestVerifyLeavesARecentChangeItsGrace(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o := newOrigin(1)
		n := from(o).start(t)
		n.wantDoc(team(0), 1)
		o.set(team(0), body(2))
		time.Sleep(4 * time.Minute)
		do(t, n.Verify, upkeep.VerifyRequest{}, upkeep.Counts{Done: 1, Total: 1, InGrace: 1})
		time.Sleep(time.Minute)
		do(t, n.Verify, upkeep.VerifyRequest{Keys: []string{team(0)}}, upkeep.Counts{Done: 1, Total: 1, Differing: 1})
	})
}

func TestFixLeavesAStandingPublishAlone(t *testing.T) {
	n := from(newOrigin(1)).start(t)
	_, err := n.config.Set(t.Context(), team(0), body(9))
	must(t, err)
	do(t, n.Verify, upkeep.VerifyRequest{Grace: noGrace, Fix: true}, upkeep.Counts{Done: 1, Total: 1})
	n.wantDoc(team(0), 9)
}

func TestFixDoesNotBelieveA404ForEverybody(t *testing.T) {
	o := newOrigin(3)
	n := from(o).start(t)
	do(t, n.Warm, upkeep.WarmRequest{}, upkeep.Counts{Done: 3, Total: 3, Warmed: 3})
	o.failWith(hypercache.ErrMaybeGone)
	findings := do(t, n.Verify, upkeep.VerifyRequest{Grace: noGrace, Fix: true}, upkeep.Counts{Done: 3, Total: 3, Differing: 3, Failed: 3})
	if !strings.Contains(findings[1].Detail, "is kept") {
		t.Fatal(findings)
	}
	n.wantDoc(team(0), 1)
}

func TestUncachedTeamsAreNoDifferenceButFixLoadsThem(t *testing.T) {
	s, _ := from(newOrigin(3)).withNewRedis(t)
	n := s.start(t)
	do(t, n.Verify, upkeep.VerifyRequest{}, upkeep.Counts{Done: 3, Total: 3, Uncached: 3})
	do(t, n.Verify, upkeep.VerifyRequest{Fix: true}, upkeep.Counts{Done: 3, Total: 3, Uncached: 3, Warmed: 3})
	do(t, n.Verify, upkeep.VerifyRequest{}, upkeep.Counts{Done: 3, Total: 3})
}

func TestVerifyFailsForATierThatCannotBeRead(t *testing.T) {
	s, server := from(newOrigin(1)).withNewRedis(t)
	server.Kill()
	if f := do(t, s.start(t).Verify, upkeep.VerifyRequest{Keys: []string{team(0)}}, upkeep.Counts{Done: 1, Total: 1, Failed: 1}); f[0].Tier != "redis" {
		t.Fatal(f)
	}
}

// A breakableTier fails every read once it is broken.
type breakableTier struct {
	hypercache.Tier
	broken atomic.Bool
}

func (b *breakableTier) Get(ctx context.Context, key string) ([]byte, error) {
	if b.broken.Load() {
		return nil, errDown
	}
	return b.Tier.Get(ctx, key)
}

func TestFixDoesNotCountARepairThatItCannotCheck(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o := newOrigin(1)
		s := from(o).withDisk(t.TempDir())
		disk := &breakableTier{Tier: s.cache.Disk}
		s.cache.Disk = disk
		n := s.start(t)
		n.wantDoc(team(0), 1)
		synctest.Wait()
		o.set(team(0), body(2))
		o.take()
		o.fail = func(key string) error {
			disk.broken.Store(o.fetches[key] > 1) // the first is the comparison's
			return nil
		}
		do(t, n.Verify, upkeep.VerifyRequest{Grace: noGrace, Fix: true}, upkeep.Counts{Done: 1, Total: 1, Differing: 1, Failed: 1})
	})
}

func TestVerifyTakesTheSampleThatWasAskedFor(t *testing.T) {
	counts, err := from(newOrigin(4000)).start(t).Verify(t.Context(), upkeep.VerifyRequest{Sample: 0.25}, nil)
	if err != nil || counts.Done != counts.Total || counts.Done < 800 || counts.Done > 1200 {
		t.Fatalf("%+v, %v", counts, err)
	}
}
