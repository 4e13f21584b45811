package simulation

import (
	"flag"
	"fmt"
	"runtime"
	"slices"
	"testing"
)

var (
	firstSeed = flag.Uint64("seed", 1, "the seed of the first history")
	histories = flag.Uint64("histories", 200, "how many histories to run")
)

func TestPromisesHoldThroughRandomHistories(t *testing.T) {
	shares := uint64(runtime.GOMAXPROCS(0))
	for share := range shares {
		t.Run(fmt.Sprint(share), func(t *testing.T) {
			t.Parallel()
			for seed := *firstSeed + share; seed < *firstSeed+*histories; seed += shares {
				h := generate(seed)
				if broken := play(t, h); broken != nil {
					h, broken = shorten(t, h, broken)
					t.Errorf("-seed %d: %v\n%v", seed, broken, h)
				}
			}
		})
	}
}

// shorten drops steps for as long as the history still breaks a promise.
func shorten(t *testing.T, h history, broken error) (history, error) {
	try := func(shorter history) bool {
		err := play(t, shorter)
		if err != nil {
			h, broken = shorter, err
		}
		return err != nil
	}
	for before := len(h.steps) + 1; len(h.steps) < before; {
		before = len(h.steps)
		for size := max(1, len(h.steps)/2); size > 0; size /= 2 {
			for i := 0; i+size <= len(h.steps); {
				if !try(history{h.layout, slices.Concat(h.steps[:i], h.steps[i+size:])}) {
					i += size
				}
			}
		}
	}
	plain := h
	plain.refillFrom = none
	try(plain)
	return h, broken
}
