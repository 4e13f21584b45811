package budget

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestLookupsThatFindSomethingAreNeverRefused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := New(100)
		var wg sync.WaitGroup
		for range 5000 {
			wg.Go(func() {
				if !b.Admit(t.Context()) {
					t.Error("refused")
					return
				}
				time.Sleep(20 * time.Millisecond)
				b.Settle(false)
			})
		}
		wg.Wait()
	})
}

func TestFloodIsHeldToTheRateAndRefusedWithoutWaiting(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := New(100)
		var admitted, waited atomic.Int64
		var wg sync.WaitGroup
		for range 10_000 {
			time.Sleep(time.Millisecond)
			wg.Go(func() {
				start := time.Now()
				ok := b.Admit(t.Context())
				if time.Since(start) > 0 {
					waited.Add(1)
				}
				if ok {
					admitted.Add(1)
					time.Sleep(30 * time.Millisecond)
					b.Settle(true)
				}
			})
		}
		wg.Wait()
		if n := admitted.Load(); n < 1000 || n > 1100 {
			t.Errorf("admitted %d in 10 s, want the rate and at most one burst", n)
		}
		if n := waited.Load(); n > 0 {
			t.Errorf("%d lookups waited", n)
		}
	})
}

func TestWaiterThatGivesUpTakesNothingWithIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := New(1)
		b.Admit(t.Context())
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if b.Admit(ctx) {
			t.Fatal("admitted past the budget")
		}
		b.Settle(false)
		if !b.Admit(t.Context()) {
			t.Fatal("the share was not given back")
		}
	})
}

func TestOnlyLookupsInVainStrainABudgetAndOnlyForAWhile(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := New(100)
		for _, inVain := range []bool{false, true} {
			for range 60 {
				if b.Admit(t.Context()) {
					b.Settle(inVain)
				}
			}
			if b.Strained() != inVain {
				t.Errorf("in vain: %t, strained: %t", inVain, b.Strained())
			}
		}
		if time.Sleep(time.Second); b.Strained() {
			t.Error("still strained a second later")
		}
	})
}
