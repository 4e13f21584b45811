package batch

import (
	"context"
	"errors"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

func TestCallersThatComeDuringARoundTripShareTheNext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		errSent := errors.New("sent")
		var sizes []int
		g := New(func(ctx context.Context, items []int) error {
			sizes = append(sizes, len(items))
			time.Sleep(time.Second)
			if ctx.Err() != nil {
				t.Error("one caller cancelled the batch")
			}
			return errSent
		})
		ctx, cancel := context.WithCancel(t.Context())
		var wg sync.WaitGroup
		for i := range 10 {
			wg.Go(func() {
				if err := g.Do(ctx, i); !errors.Is(err, errSent) {
					t.Error(err)
				}
			})
			synctest.Wait()
		}
		cancel()
		wg.Wait()
		if !slices.Equal(sizes, []int{1, 9}) {
			t.Errorf("batches of %v", sizes)
		}
	})
}
