package tiertest

import (
	"bytes"
	"context"
	"errors"
	"sync"
	"testing"
	"time"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/envelope"
	"github.com/configshield/configshield/internal/testing/testenv"
)

// RunCoordinator tests what an empty coordinator does beyond being a tier.
func RunCoordinator(t *testing.T, c hypercache.Coordinator) {
	for name, test := range map[string]func(*testing.T, hypercache.Coordinator){
		"gives the lease to a higher rank or after its term": passesTheLeaseOn,
		"confirms only a value that it has":                  confirms,
		"sends the message of a value that it stored":        sendsMessages,
	} {
		t.Run(name, func(t *testing.T) { test(t, c) })
	}
}

func commit(t *testing.T, c hypercache.Coordinator, key string, write hypercache.Write, want error) {
	t.Helper()
	if err := c.Commit(t.Context(), key, write); !errors.Is(err, want) {
		t.Fatalf("Commit(%s) = %v, want %v", key, err, want)
	}
}

func passesTheLeaseOn(t *testing.T, c hypercache.Coordinator) {
	const key = "live/leased"
	acquire := func(token string, rank int, term time.Duration) bool {
		grant, err := c.Acquire(t.Context(), key, hypercache.Lease{Token: token, Rank: rank, Term: term})
		if err != nil {
			t.Fatal(err)
		}
		return grant.Granted
	}
	if !acquire("a", 0, time.Hour) || acquire("b", 0, time.Hour) {
		t.Fatal("want the first of equal ranks to hold the lease")
	}
	if !acquire("c", 1, time.Millisecond) {
		t.Fatal("a higher rank was refused")
	}
	commit(t, c, key, hypercache.Write{Token: "a", Item: Item(1, "x")}, hypercache.ErrSuperseded)
	testenv.Eventually(t, "the term to end", func() bool { return acquire("d", 0, time.Hour) })
	commit(t, c, key, hypercache.Write{Token: "d", Item: Item(1, "x")}, nil)
	if !acquire("e", 0, time.Hour) {
		t.Fatal("a commit did not free the lease")
	}
}

func confirms(t *testing.T, c hypercache.Coordinator) {
	const key = "live/confirmed"
	confirmation := hypercache.Write{Checked: time.UnixMicro(7)}
	commit(t, c, key, confirmation, hypercache.ErrSuperseded)
	commit(t, c, key, hypercache.Write{Item: Item(1, "x")}, nil)
	commit(t, c, key, confirmation, nil)
	want := item(envelope.Head{Revision: 1, Checked: 7}, "x").Value[:envelope.HeadSize]
	heads, err := c.GetMany(t.Context(), []string{key, "live/absent"}, envelope.HeadSize)
	if err != nil || !bytes.Equal(heads[0], want) || heads[1] != nil {
		t.Fatalf("GetMany = %q, %v; want %q and nil", heads, err, want)
	}
}

func sendsMessages(t *testing.T, c hypercache.Coordinator) {
	const key = "live/announced"
	heard := make(chan string, 8)
	ctx, stop := context.WithCancel(t.Context())
	var listening sync.WaitGroup
	defer listening.Wait()
	defer stop()
	listening.Go(func() { c.Subscribe(ctx, func(message string) { heard <- message }, func() { heard <- "gap" }) })
	if got := <-heard; got != "gap" {
		t.Fatalf("heard %q first", got)
	}
	commit(t, c, key, hypercache.Write{Item: Item(2, "x")}, nil)
	commit(t, c, key, hypercache.Write{Item: Item(1, "x"), Message: "refused"}, hypercache.ErrSuperseded)
	commit(t, c, key, hypercache.Write{Item: Item(3, "x"), Message: "stored"}, nil)
	for got := "gap"; got != "stored"; got = <-heard {
		if got != "gap" {
			t.Fatalf("heard %q", got)
		}
	}
}
