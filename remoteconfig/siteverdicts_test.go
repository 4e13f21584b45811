package remoteconfig

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/hypercache/disktier"
)

// unlisted restricts recording by a list that only the source knows.
const unlisted = `{"sessionRecording":{"endpoint":"/s/"},"configshieldDenied":{"sessionRecording":false}}`

const siteA, siteB = "Origin: https://a.example", "Origin: https://b.example"

// learning returns a shield whose source allows a.example and *.wild.example.
func learning(t *testing.T, opts Options, tune ...func(*hypercache.Options)) *shield {
	opts.LearnSites = true
	s := newShield(t, unlisted, opts, tune...)
	s.put("site/t~a.example", "true")
	s.edit(func() { s.allows = func(key string) bool { return strings.HasSuffix(key, ".wild.example") } })
	return s
}

// flood sends 10,000 made-up origins under a domain: in bursts, 500 a second.
func flood(s *shield, domain string) {
	for second := range 20 {
		var burst sync.WaitGroup
		for i := range 500 {
			burst.Go(func() { s.get("/array/t/config", fmt.Sprintf("Origin: https://s%d-%d.%s", second, i, domain)) })
		}
		burst.Wait()
		time.Sleep(time.Second)
	}
}

func TestASiteIsLearntOnceHoweverItIsSpelt(t *testing.T) {
	s := learning(t, Options{})
	for i := range 20 {
		agent := fmt.Sprintf("User-Agent: Chrome/%d", i)
		if !s.records(t, agent, fmt.Sprintf("Referer: https://A.example:%d/page/%d", 8000+i, i)) || !s.records(t, agent, siteA) ||
			s.records(t, agent, siteB, fmt.Sprintf("Referer: http://b.example/%d", i)) {
			t.Fatal("a site got another's variant")
		}
	}
	for _, odd := range []string{"null", "https://a..example", "https://a{b}", "https://" + strings.Repeat("a", 300)} {
		if s.records(t, "Origin: "+odd) {
			t.Errorf("%s may record", odd)
		}
	}
	if n := s.fetched("site"); n != 2 {
		t.Errorf("%d fetches for two sites", n)
	}
}

func TestSitesAreNotLearntFromASourceThatCannotTell(t *testing.T) {
	s := newShield(t, unlisted, Options{})
	if s.records(t, siteA) || s.store.Collection("site") != nil {
		t.Error("a site was allowed, or its kind registered")
	}
}

func TestInAnOutageLearntSitesRecordAndNewOnesAreNotStored(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := learning(t, Options{})
		s.records(t, siteA)
		s.fail(errors.New("down"))
		time.Sleep(time.Hour)
		const newcomer = "Origin: https://new.wild.example"
		if !s.records(t, siteA) || s.records(t, newcomer) {
			t.Error("the wrong site records")
		}
		expect(t, s.get("/array/t/config", newcomer), 200, "Cache-Control: no-store", cdn+"no-store")
		s.fail(nil)
		time.Sleep(time.Minute)
		if !s.records(t, newcomer) {
			t.Error("the guess outlived the outage")
		}
	})
}

func TestMadeUpOriginsCostLittleAndPushOutNoRealSite(t *testing.T) {
	const limit = 50
	for domain, maxFetches := range map[string]int{"denied.example": 21 * hypercache.DefaultUnknownRate, "wild.example": limit} {
		synctest.Test(t, func(t *testing.T) {
			s := learning(t, Options{MaxSites: limit}, func(o *hypercache.Options) { o.Memory = 1 << 20 })
			s.records(t, siteA)
			flood(s, domain)
			fetches := s.fetched("site")
			if fetches > maxFetches || fetches < limit {
				t.Errorf("%s cost %d fetches, want %d to %d", domain, fetches, limit, maxFetches)
			}
			if r, _ := s.configs.sites.teams.GetIfPresent("t"); len(r.all()) > limit+maxDenied || s.store.Status().Documents > limit+1 {
				t.Errorf("%s left %d sites and %+v", domain, len(r.all()), s.store.Status())
			}
			if !s.records(t, siteA) || s.fetched("site") != fetches {
				t.Errorf("%s pushed the real site out", domain)
			}
		})
	}
}

func TestPastTheLimitANewSiteWaitsToReplaceAnIdleOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := learning(t, Options{MaxSites: 2})
		const idle, newcomer = "Origin: https://idle.wild.example", "Origin: https://new.wild.example"
		if !s.records(t, siteA) || !s.records(t, idle) || s.records(t, newcomer) {
			t.Fatal("the limit does not hold")
		}
		expect(t, s.get("/array/t/config", newcomer), 200, "Cache-Control: no-store")
		for range 2 {
			time.Sleep(40 * time.Minute)
			s.records(t, siteA)
		}
		if !s.records(t, newcomer) || !s.records(t, siteA) || s.records(t, "Origin: https://third.wild.example") {
			t.Error("the wrong site replaced the idle one")
		}
	})
}

func TestASiteLearntBeforeARestartIsNotLockedOut(t *testing.T) {
	dir := t.TempDir()
	withDisk := func(o *hypercache.Options) { o.Disk = disktier.New(dir, 1<<20) }
	before := learning(t, Options{MaxSites: 1}, withDisk)
	before.records(t, siteA)
	after := learning(t, Options{MaxSites: 1}, withDisk)
	if !after.records(t, "Origin: https://first.wild.example") || after.records(t, "Origin: https://second.wild.example") {
		t.Fatal("the limit does not hold")
	}
	if !after.records(t, siteA) {
		t.Error("the real site lost its recording")
	}
}

// purges notes what would be purged.
type purges struct {
	mu      sync.Mutex
	changes []hypercache.Change
}

func (p *purges) Record(_ context.Context, change hypercache.Change) (func(), error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.changes = append(p.changes, change)
	return func() {}, nil
}

// swapSites makes the source allow b.example in place of a.example.
func swapSites(t *testing.T, s *shield) {
	if !s.records(t, siteA) || s.records(t, siteB) {
		t.Fatal("the wrong site records")
	}
	time.Sleep(time.Second)
	s.remove("site/t~a.example")
	s.put("site/t~b.example", "true")
}

func TestRefreshingSitesShowsANewListAtOnceAndPurgesTheConfig(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		purged := new(purges)
		s := learning(t, Options{}, func(o *hypercache.Options) { o.Purger = purged })
		swapSites(t, s)
		if err := s.configs.RefreshSites(t.Context(), "t"); err != nil {
			t.Fatal(err)
		}
		if s.records(t, siteA) || !s.records(t, siteB) {
			t.Error("the old list still counts")
		}
		if want := slices.Repeat([]hypercache.Change{{Document: Document, Key: "t"}}, 2); !slices.Equal(purged.changes, want) {
			t.Errorf("purged %v, want %v", purged.changes, want)
		}
		time.Sleep(time.Second)
		s.fail(errors.New("down"))
		if err := s.configs.RefreshSites(t.Context(), "t"); !errors.Is(err, hypercache.ErrUnavailable) {
			t.Errorf("with the source down: %v", err)
		}
		if err := s.configs.RefreshSites(t.Context(), "unseen"); err != nil {
			t.Errorf("for a team with no sites: %v", err)
		}
	})
}

func TestAChangedConfigHasItsSitesCheckedAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := learning(t, Options{})
		swapSites(t, s)
		s.put("remote_config/t", `{"new":1,`+unlisted[1:])
		s.refresh(t)
		s.records(t, siteA)
		synctest.Wait()
		if s.records(t, siteA) || !s.records(t, siteB) {
			t.Error("the old list still counts")
		}
	})
}

func TestLearntSitesAreRevalidated(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := learning(t, Options{})
		swapSites(t, s)
		time.Sleep(hypercache.DefaultRevalidate)
		s.records(t, siteA)
		synctest.Wait()
		if s.records(t, siteA) || !s.records(t, siteB) {
			t.Error("the old list still counts")
		}
	})
}
