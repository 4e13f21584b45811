package upkeep_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/upkeep"
)

func startListing(t *testing.T, o *origin) (*upkeep.Listing, *node) {
	listing := upkeep.NewListing(o, 0, slog.New(slog.DiscardHandler))
	s := from(o)
	s.cache.Listed, s.cache.Observer, s.cache.UnknownRate = listing.Listed, listing.Observe, 5
	n := s.start(t)
	background(t, func(ctx context.Context) { listing.Run(ctx, n.store) })
	synctest.Wait()
	return listing, n
}

func TestFloodOfMadeUpTokensCannotStarveAColdTeam(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, n := startListing(t, newOrigin(100))
		var err error
		for i := 0; !errors.Is(err, hypercache.ErrOverBudget); i++ {
			if _, err = n.config.Get(t.Context(), fmt.Sprint("flood_", i)); i == 1000 {
				t.Fatal("the flood was never refused")
			}
		}
		for i := range 100 {
			n.wantDoc(team(i), 1)
		}
	})
}

func TestListingHasEveryKeyAndFewOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		listing, _ := startListing(t, newOrigin(50_000))
		passed := 0
		for i := range 50_000 {
			if !listing.Listed("config", team(i)) {
				t.Fatal(team(i), "is not listed")
			}
			if listing.Listed("config", team(-1-i)) || listing.Listed("site", team(i)) {
				passed++
			}
		}
		if passed > 10 {
			t.Fatalf("%d of 50,000 made-up keys passed", passed)
		}
	})
}

func TestListingFollowsTheSourceAndOutlivesItsFailure(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o := newOrigin(1)
		listing, n := startListing(t, o)
		o.set("announced", body(1))
		o.set("silent", body(1))
		_, err := n.config.Notify(t.Context(), "announced")
		must(t, err)
		want := func(first, announced, silent bool) {
			t.Helper()
			if a, b, c := listing.Listed("config", team(0)), listing.Listed("config", "announced"), listing.Listed("config", "silent"); a != first || b != announced || c != silent {
				t.Fatal(a, b, c)
			}
		}
		want(true, true, false)

		o.edit(func() { o.listErr, o.bodies[team(0)] = errDown, nil })
		time.Sleep(upkeep.DefaultListEvery + time.Second)
		want(true, true, false)
		o.edit(func() { o.listErr = nil })
		time.Sleep(15 * time.Second)
		want(false, true, true)
	})
}
