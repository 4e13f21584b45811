package upkeep_test

import (
	"context"
	"errors"
	"iter"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/testing/testenv"
	"github.com/configshield/configshield/upkeep"
)

func TestWarmedTeamsAreServedByAnotherNodeWithTheSourceDown(t *testing.T) {
	o := newOrigin(300)
	s, _ := from(o).withNewRedis(t)
	do(t, s.start(t).Warm, upkeep.WarmRequest{}, upkeep.Counts{Done: 300, Total: 300, Warmed: 300})
	o.failWith(errDown)
	other := s.start(t)
	for i := range 300 {
		other.wantDoc(team(i), 1)
	}
}

func TestWarmTakesTheTiersKeysForAKindThatCannotBeListed(t *testing.T) {
	o := newOrigin(0)
	o.set("example", body(1))
	s := from(o).withDisk(t.TempDir())
	_, err := s.start(t).site.Get(t.Context(), "example")
	must(t, err)
	o.set("example", body(2))
	do(t, s.start(t).Warm, upkeep.WarmRequest{Document: "site"}, upkeep.Counts{Done: 1, Total: 1, Warmed: 1, Changed: 1})
}

func TestWarmSaysWhichNamedKeysAreMissingOrMalformed(t *testing.T) {
	n := from(newOrigin(1)).start(t)
	findings := do(t, n.Warm, upkeep.WarmRequest{Keys: []string{team(0), "nobody", "../x"}}, upkeep.Counts{Done: 3, Total: 3, Warmed: 1, Missing: 1, Failed: 1})
	for _, f := range findings {
		if line := f.String(); line != "nobody: no such document" && line != "../x: invalid key" {
			t.Error(line)
		}
	}
}

func TestWarmKeepsToItsRate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, start := from(newOrigin(1000)).start(t), time.Now()
		do(t, n.Warm, upkeep.WarmRequest{Rate: 100}, upkeep.Counts{Done: 1000, Total: 1000, Warmed: 1000})
		if took := time.Since(start); took < 9900*time.Millisecond || took > 10*time.Second {
			t.Fatalf("1,000 keys at 100 a second took %v", took)
		}
	})
}

func TestOneBadRowIsReportedAndKeepsItsDocument(t *testing.T) {
	o := newOrigin(20)
	n := from(o).start(t)
	n.wantDoc(team(7), 1)
	o.set(team(7), []byte("{"))
	findings := do(t, n.Warm, upkeep.WarmRequest{}, upkeep.Counts{Done: 20, Total: 20, Warmed: 19, Failed: 1})
	if len(findings) != 1 || findings[0].Key != team(7) || !strings.Contains(findings[0].Detail, "invalid document") {
		t.Fatal(findings)
	}
	n.wantDoc(team(7), 1)
}

func TestOutageInMidJobIsReportedPerKeyAndDeletesNothing(t *testing.T) {
	for name, work := range map[string]func(*node, func(upkeep.Progress)) (upkeep.Counts, error){
		"warm": func(n *node, report func(upkeep.Progress)) (upkeep.Counts, error) {
			return n.Warm(context.Background(), upkeep.WarmRequest{}, report)
		},
		"warm, invalidating first": func(n *node, report func(upkeep.Progress)) (upkeep.Counts, error) {
			return n.Warm(context.Background(), upkeep.WarmRequest{InvalidateFirst: true}, report)
		},
		"verify and fix": func(n *node, report func(upkeep.Progress)) (upkeep.Counts, error) {
			return n.Verify(context.Background(), upkeep.VerifyRequest{Fix: true}, report)
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				o := newOrigin(200)
				n := from(o).start(t)
				do(t, n.Warm, upkeep.WarmRequest{}, upkeep.Counts{Done: 200, Total: 200, Warmed: 200})
				left := 50
				o.fail = func(string) error {
					if left--; left < 0 {
						return errDown
					}
					return nil
				}
				reported := map[string]bool{}
				counts, err := work(n, func(p upkeep.Progress) {
					if p.Finding != nil && strings.Contains(p.Finding.Detail, "source") {
						reported[p.Finding.Key] = true
					}
				})
				if err != nil || counts.Done != 200 || counts.Failed != 150 || len(reported) != 150 || counts.OK() {
					t.Fatalf("%+v, %v, with %d keys reported", counts, err, len(reported))
				}
				for i := range 200 {
					n.wantDoc(team(i), 1)
				}
			})
		})
	}
}

func TestShortOutageDoesNotFailTheRestOfAWarm(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o, back := newOrigin(2000), time.Now().Add(500*time.Millisecond)
		o.fail = func(string) error {
			if time.Now().Before(back) {
				return errDown
			}
			return nil
		}
		counts, err := from(o).start(t).Warm(t.Context(), upkeep.WarmRequest{}, nil)
		if err != nil || counts.Warmed < 1970 {
			t.Fatalf("%+v, %v", counts, err)
		}
	})
}

func TestWarmDoesNotClaimSuccessWhileRedisIsDown(t *testing.T) {
	s, server := from(newOrigin(5)).withNewRedis(t)
	server.Kill()
	findings := do(t, s.start(t).Warm, upkeep.WarmRequest{Document: "config"}, upkeep.Counts{Done: 5, Total: 5, Failed: 5})
	if !strings.Contains(findings[0].Detail, "not stored: redis") {
		t.Fatal(findings)
	}
}

func TestWarmFailsOnlyTheKindsThatTheDeadRedisForFlagsShouldHold(t *testing.T) {
	s, _ := from(newOrigin(2)).withNewRedis(t)
	flags, server := setup{}.withNewRedis(t)
	s.cache.DedicatedRedis = flags.cache.Redis
	n := s.start(t)
	_, err := hypercache.Register(n.store, hypercache.Kind[doc]{Name: "flags", Dedicated: true})
	must(t, err)
	server.Kill()
	findings := do(t, n.Warm, upkeep.WarmRequest{Document: "flags", Keys: []string{team(0)}}, upkeep.Counts{Done: 1, Total: 1, Failed: 1})
	if !strings.Contains(findings[0].Detail, "not stored: flags_redis") {
		t.Fatal(findings)
	}
	do(t, n.Warm, upkeep.WarmRequest{Document: "config"}, upkeep.Counts{Done: 2, Total: 2, Warmed: 2})
}

// A stalledList lists one key, and then ends with its context and no error.
type stalledList struct{ *origin }

func (stalledList) Keys(ctx context.Context, _ string) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		if yield(team(0), nil) {
			<-ctx.Done()
		}
	}
}

func TestListThatStallsIsNotTakenForComplete(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := from(stalledList{newOrigin(5)}).start(t)
		do(t, n.Warm, upkeep.WarmRequest{Document: "config"}, upkeep.Counts{Done: 1, Total: 1, Warmed: 1, Failed: 1})
	})
}

func TestFailingListIsReportedAndKnownKeysAreStillWarmed(t *testing.T) {
	o := newOrigin(5)
	n := from(o).start(t)
	n.wantDoc(team(1), 1)
	o.listErr = errors.New(`relation "teams" does not exist`)
	findings := do(t, n.Warm, upkeep.WarmRequest{}, upkeep.Counts{Done: 1, Total: 1, Warmed: 1, Failed: 1})
	if got := findings[0].String(); got != `config in source: listing keys: relation "teams" does not exist` {
		t.Fatal(got)
	}
}

func TestInvalidateFirstOverrulesAPublishAndRemovesDroppedTeams(t *testing.T) {
	o := newOrigin(3)
	n := from(o).start(t)
	n.wantDoc(team(1), 1)
	o.set(team(1), nil)
	_, err := n.config.Set(t.Context(), team(0), body(9))
	must(t, err)

	do(t, n.Warm, upkeep.WarmRequest{}, upkeep.Counts{Done: 2, Total: 2, Warmed: 2})
	n.wantDoc(team(0), 9)
	do(t, n.Warm, upkeep.WarmRequest{InvalidateFirst: true}, upkeep.Counts{Done: 3, Total: 3, Warmed: 2, Changed: 1, Missing: 1})
	n.wantDoc(team(0), 1)
	if _, err := n.config.Get(t.Context(), team(1)); !errors.Is(err, hypercache.ErrNotFound) {
		t.Fatal(err)
	}
}

func TestInvalidateFirstDoesNotBelieveA404ForEverybody(t *testing.T) {
	o := newOrigin(10)
	n := from(o).start(t)
	do(t, n.Warm, upkeep.WarmRequest{}, upkeep.Counts{Done: 10, Total: 10, Warmed: 10})
	o.failWith(hypercache.ErrMaybeGone)
	counts, err := n.Warm(t.Context(), upkeep.WarmRequest{InvalidateFirst: true}, nil)
	if err != nil || counts != (upkeep.Counts{Done: 10, Total: 10, Failed: 10}) {
		t.Fatalf("%+v, %v", counts, err)
	}
	for i := range 10 {
		n.wantDoc(team(i), 1)
	}
}

func TestWithNoSourceWarmRefillsRedisAndRefusesToInvalidate(t *testing.T) {
	s, server := setup{}.withNewRedis(t)
	s.cache.S3 = bucket(t, testenv.StartS3(t), "p/")
	_, err := s.start(t).config.Set(t.Context(), "only", body(1))
	must(t, err)
	must(t, server.Client.FlushAll(t.Context()).Err())

	n := s.start(t)
	if _, err := n.Warm(t.Context(), upkeep.WarmRequest{InvalidateFirst: true}, nil); !errors.Is(err, upkeep.ErrInvalidRequest) {
		t.Fatal(err)
	}
	do(t, n.Warm, upkeep.WarmRequest{}, upkeep.Counts{Done: 1, Total: 1, Warmed: 1})
	if c := n.copyIn("redis", "only"); c.State != "document" {
		t.Fatalf("%+v", c)
	}
}

func TestCancelledWarmStopsAndBlamesNoKey(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		var last upkeep.Progress
		counts, err := from(newOrigin(1000)).start(t).Warm(ctx, upkeep.WarmRequest{Rate: 100}, func(p upkeep.Progress) { last = p })
		if !errors.Is(err, context.DeadlineExceeded) || counts.Failed != 0 || counts.Done > 110 || !last.Final || last.Error == "" {
			t.Fatalf("%+v, %v", last, err)
		}
	})
}

func TestBadRequestsAreRefusedBeforeAnyEvent(t *testing.T) {
	n := from(newOrigin(1)).start(t)
	check := func(_ upkeep.Counts, err error) {
		t.Helper()
		if !errors.Is(err, upkeep.ErrInvalidRequest) {
			t.Error(err)
		}
	}
	none := func(p upkeep.Progress) { t.Errorf("%+v", p) }
	check(n.Warm(t.Context(), upkeep.WarmRequest{Document: "nope"}, none))
	check(n.Warm(t.Context(), upkeep.WarmRequest{Rate: -1}, none))
	check(n.Verify(t.Context(), upkeep.VerifyRequest{Sample: 10}, none))
	check(n.Verify(t.Context(), upkeep.VerifyRequest{Grace: new(upkeep.Duration(-1))}, none))
	check(n.Cleanup(t.Context(), upkeep.CleanupRequest{Rate: -1}, none))
}
