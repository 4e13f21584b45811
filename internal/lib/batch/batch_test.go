package batch

import (
	"context"
	"errors"
	"runtime"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

func TestCallersThatAreReadyTogetherShareRoundTripsOfBoundedSizeAndNumber(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1)) // an idle core would send at once
	synctest.Test(t, func(t *testing.T) {
		const callers, size, width = 100, 8, 3
		var mu sync.Mutex
		var batches [][]int
		ctx, cancel := context.WithCancel(t.Context())
		g := New(size, width, func(ctx context.Context, items []int) error {
			time.Sleep(time.Second)
			mu.Lock()
			defer mu.Unlock()
			if batches = append(batches, items); ctx.Err() != nil || len(items) > size {
				t.Errorf("a batch of %d ended with %v", len(items), ctx.Err())
			}
			return sentError(items)
		})
		start := time.Now()
		var wg sync.WaitGroup
		for i := range callers {
			wg.Go(func() {
				if sent, _ := errors.AsType[sentError](g.Do(ctx, i)); !slices.Contains(sent, i) {
					t.Errorf("caller %d got the error of %v", i, []int(sent))
				}
			})
		}
		synctest.Wait()
		cancel()
		wg.Wait()
		if sent := len(slices.Concat(batches...)); sent != callers || len(batches) > callers/2 ||
			time.Since(start) != time.Duration((len(batches)+width-1)/width)*time.Second {
			t.Errorf("%d calls went in %d batches, in %v", sent, len(batches), time.Since(start))
		}
	})
}

type sentError []int

func (sentError) Error() string { return "sent" }
