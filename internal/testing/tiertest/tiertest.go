// Package tiertest is the test suite that every tier must pass.
package tiertest

import (
	"bytes"
	"errors"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/envelope"
)

// Item returns a valid item with that revision and body.
func Item(revision uint64, body string) hypercache.Item {
	return item(envelope.Head{Revision: revision}, body)
}

func item(head envelope.Head, body string) hypercache.Item {
	return hypercache.Item{Value: envelope.Encode(&envelope.Record{Head: head, Body: []byte(body)}), TTL: time.Hour}
}

type suite struct {
	*testing.T
	tier hypercache.Tier
}

func (s suite) put(key string, item hypercache.Item, want error) {
	s.Helper()
	if err := s.tier.Put(s.Context(), key, item); !errors.Is(err, want) {
		s.Fatalf("Put(%s) = %v, want %v", key, err, want)
	}
}

func (s suite) holds(key string, want hypercache.Item) {
	s.Helper()
	got, err := s.tier.Get(s.Context(), key)
	if want.Value == nil && errors.Is(err, hypercache.ErrAbsent) {
		return
	}
	if err != nil || !bytes.Equal(got, want.Value) {
		s.Fatalf("Get(%s) = %.100q, %v; want %.100q", key, got, err, want.Value)
	}
}

// Run tests an empty tier.
func Run(t *testing.T, tier hypercache.Tier) {
	for name, test := range map[string]func(suite){
		"stores and deletes":                      storesAndDeletes,
		"keeps keys apart that differ in case":    keepsCaseApart,
		"refuses an earlier revision":             refusesEarlier,
		"takes a later confirmation":              takesLaterConfirmation,
		"leaves a newer release's value alone":    leavesNewerAlone,
		"replaces a corrupt value":                replacesCorrupt,
		"ends at the latest of concurrent writes": endsAtLatest,
		"lists by prefix":                         listsByPrefix,
	} {
		t.Run(name, func(t *testing.T) { test(suite{t, tier}) })
	}
}

func storesAndDeletes(s suite) {
	const key = "live/team_token:phc_a"
	s.holds(key, hypercache.Item{})
	s.put(key, Item(1, "one"), nil)
	s.holds(key, Item(1, "one"))
	for range 2 {
		if err := s.tier.Delete(s.Context(), key); err != nil {
			s.Fatal(err)
		}
	}
	s.holds(key, hypercache.Item{})
}

func keepsCaseApart(s suite) {
	s.put("live/case/a", Item(1, "lower"), nil)
	s.put("live/case/A", Item(1, "upper"), nil)
	s.holds("live/case/a", Item(1, "lower"))
	s.holds("live/case/A", Item(1, "upper"))
}

func refusesEarlier(s suite) {
	const key, now = "live/fenced", 1_800_000_000_000_000
	s.put(key, Item(now, "held"), nil)
	s.put(key, Item(now-1, "earlier"), hypercache.ErrSuperseded)
	s.put(key, Item(now, "same"), hypercache.ErrSuperseded)
	s.holds(key, Item(now, "held"))
	s.put(key, Item(now+1, "later"), nil)
	s.holds(key, Item(now+1, "later"))
}

func takesLaterConfirmation(s suite) {
	const key = "live/confirmed"
	s.put(key, item(envelope.Head{Revision: 1, Checked: 10}, "x"), nil)
	s.put(key, item(envelope.Head{Revision: 1, Checked: 9}, "x"), hypercache.ErrSuperseded)
	s.put(key, item(envelope.Head{Revision: 1, Checked: 11}, "x"), nil)
}

func leavesNewerAlone(s suite) {
	const key = "live/newer"
	newer := item(envelope.Head{Revision: 1, Schema: 1}, "newer")
	s.put(key, newer, nil)
	s.put(key, Item(2, "older"), hypercache.ErrSuperseded)
	s.holds(key, newer)
}

func replacesCorrupt(s suite) {
	const key = "live/corrupt"
	corrupt := Item(1<<50, "damaged")
	corrupt.Value[len(corrupt.Value)-1] ^= 1
	s.put(key, corrupt, nil)
	// The cache always reads before it writes.
	if _, err := s.tier.Get(s.Context(), key); err != nil {
		s.Fatal(err)
	}
	s.put(key, Item(1, "good"), nil)
	s.holds(key, Item(1, "good"))
}

func endsAtLatest(s suite) {
	const key, writers = "live/race", 6
	var wg sync.WaitGroup
	for revision := range uint64(writers) {
		wg.Go(func() {
			if err := s.tier.Put(s.Context(), key, Item(revision+1, "x")); err != nil && !errors.Is(err, hypercache.ErrSuperseded) {
				s.Error(err)
			}
		})
	}
	wg.Wait()
	s.holds(key, Item(writers, "x"))
}

func listsByPrefix(s suite) {
	for _, key := range []string{"v1/list/a", "v1/list/b/c", "v10/list/d"} {
		s.put(key, Item(1, "x"), nil)
	}
	var got []string
	for key, err := range s.tier.Keys(s.Context(), "v1/") {
		if err != nil {
			s.Fatal(err)
		}
		got = append(got, key)
	}
	slices.Sort(got)
	if want := []string{"v1/list/a", "v1/list/b/c"}; !slices.Equal(slices.Compact(got), want) {
		s.Fatalf("Keys = %q, want %q", got, want)
	}
}
