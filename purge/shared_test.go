package purge_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/configshield/configshield/internal/cachetag"
	"github.com/configshield/configshield/internal/testing/testenv"
	"github.com/configshield/configshield/purge"
)

const sharedKey = prefix + "purge:shared"

// sharing starts a node from the stored sample, in which the CDN holds what "open" allowed.
func (r *harness) sharing(fingerprint string) *node {
	r.t.Helper()
	r.opts.StateDir = stateDir(r.t)
	if err := os.CopyFS(r.opts.StateDir, os.DirFS("testdata/v1/shared")); err != nil {
		r.t.Fatal(err)
	}
	n := r.start()
	n.Shares(fingerprint)
	return n
}

func (r *harness) shieldPurges() int { return len(r.cf.Purged(cachetag.Shield(shield))) }

func (r *harness) awaitShared(members string) {
	r.t.Helper()
	testenv.Eventually(r.t, "the list to be "+members, func() bool {
		return strings.Join(r.opts.Redis.Sort(r.t.Context(), sharedKey, &redis.Sort{Alpha: true}).Val(), " ") == members
	})
}

func TestShieldIsPurgedOnlyWhenWhatItSharedIsWithdrawn(t *testing.T) {
	for fingerprint, want := range map[string]int{"open": 0, "other": 2, "": 2} {
		t.Run(fingerprint, func(t *testing.T) {
			simulate(t, purge.Free, func(t *testing.T, r *harness) {
				n := r.sharing(fingerprint)
				time.Sleep(time.Minute)
				n.stop()
				r.start().Shares(fingerprint)
				time.Sleep(time.Minute)
				if got := r.shieldPurges(); got != want {
					t.Errorf("the shield was purged %d times, want %d", got, want)
				}
			})
		})
	}
}

func TestWithdrawalThatCannotBeRecordedIsTriedAgain(t *testing.T) {
	simulate(t, purge.Free, func(t *testing.T, r *harness) {
		blocker := filepath.Join(r.opts.StateDir, "outbox")
		if err := os.WriteFile(blocker, nil, 0o600); err != nil {
			t.Fatal(err)
		}
		r.start().Shares("open")
		time.Sleep(time.Minute)
		if err := os.Remove(blocker); err != nil || r.shieldPurges() != 0 {
			t.Fatal(r.shieldPurges(), err)
		}
		time.Sleep(time.Minute)
		if got := r.shieldPurges(); got != 2 {
			t.Errorf("the shield was purged %d times", got)
		}
	})
}

func TestFlushOfRedisNeitherCausesNorLosesAWithdrawal(t *testing.T) {
	r, server := redisRig(t)
	flush := func() {
		if err := server.Client.FlushAll(t.Context()).Err(); err != nil {
			t.Fatal(err)
		}
	}
	first, second := r.sharing("open"), r.sharing("open")
	r.awaitShared("list open")
	flush()
	r.awaitShared("list open")

	first.Shares("guarded")
	second.Shares("guarded")
	r.awaitShared("guarded list open")
	if count := first.Summary().Counters.Recorded + second.Summary().Counters.Recorded; count != 0 {
		t.Errorf("%d purges were recorded before anything was withdrawn", count)
	}
	flush()
	r.awaitShared("guarded list")
	if count := first.Summary().Counters.Recorded + second.Summary().Counters.Recorded; count != 1 {
		t.Errorf("%d purges were recorded", count)
	}
}
