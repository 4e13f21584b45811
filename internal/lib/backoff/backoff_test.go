package backoff

import (
	"context"
	"math"
	"testing"
	"testing/synctest"
	"time"
)

func TestWaitDoublesUpToTheLimitWithJitter(t *testing.T) {
	policy := Policy{First: time.Second, Max: 5 * time.Second}
	for failures, want := range map[int]time.Duration{1: time.Second, 2: 2 * time.Second, 3: 4 * time.Second, 4: 5 * time.Second, math.MaxInt: 5 * time.Second} {
		seen := map[time.Duration]bool{}
		for range 100 {
			got := policy.After(failures)
			if seen[got] = true; got > want || got < want*4/5 {
				t.Fatalf("after %d failures: %v, want up to a fifth below %v", failures, got, want)
			}
		}
		if len(seen) == 1 {
			t.Errorf("after %d failures the wait is always the same", failures)
		}
	}
}

func TestSleepEndsWithItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), 3*time.Second)
		defer cancel()
		began := time.Now()
		if first, second := Sleep(ctx, 2*time.Second), Sleep(ctx, 2*time.Second); !first || second || time.Since(began) != 3*time.Second {
			t.Errorf("got %t and %t after %v", first, second, time.Since(began))
		}
	})
}
