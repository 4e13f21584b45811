package upkeep_test

import (
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/configshield/configshield/hypercache/redistier"
	"github.com/configshield/configshield/internal/testing/testenv"
	"github.com/configshield/configshield/upkeep"
)

// results collects the runs of one job on any number of nodes.
type results struct {
	mu  sync.Mutex
	all []upkeep.Result
}

func (s *setup) record(job, document string) *results {
	r := &results{}
	s.opts.Observer = func(result upkeep.Result) {
		r.mu.Lock()
		defer r.mu.Unlock()
		if result.Job == job && result.Document == document {
			r.all = append(r.all, result)
		}
	}
	return r
}

func (r *results) get() []upkeep.Result {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.all)
}

func (r *results) await(t *testing.T, n int) []upkeep.Result {
	t.Helper()
	testenv.Eventually(t, "the job to run", func() bool { return len(r.get()) >= n })
	return r.get()
}

func wantEachOnce(t *testing.T, fetches map[string]int, teams int) {
	t.Helper()
	for i := range teams {
		if fetches[team(i)] != 1 {
			t.Fatalf("%s was fetched %d times, and %d teams in all", team(i), fetches[team(i)], len(fetches))
		}
	}
}

func TestFleetRunsAJobOncePerInterval(t *testing.T) {
	for name, start := range map[string]func(*testing.T) redistier.Options{
		"standalone": func(t *testing.T) redistier.Options { return redistier.Options{URL: testenv.StartRedis(t).URL} },
		"cluster": func(t *testing.T) redistier.Options {
			return redistier.Options{URL: "redis://", Cluster: startCluster(t)}
		},
	} {
		t.Run(name, func(t *testing.T) {
			const every = 200 * time.Millisecond
			o := newOrigin(10)
			s := from(o).withRedis(t, start(t))
			s.opts.VerifyEvery, s.opts.Grace = every, upkeep.Off
			runs := s.record("verify", "config")
			began := time.Now()
			nodes := []*node{s.start(t), s.start(t), s.start(t), s.start(t)}
			for _, n := range nodes {
				n.run()
			}
			runs.await(t, 1)
			o.set(team(3), body(2))
			testenv.Eventually(t, "the repair", func() bool {
				return slices.ContainsFunc(runs.get(), func(r upkeep.Result) bool { return r.Fixed == 1 })
			})
			if got, most := len(runs.await(t, 4)), int(time.Since(began)/every); got > most {
				t.Errorf("%d runs in %d intervals", got, most)
			}
			for _, n := range nodes {
				testenv.Eventually(t, "every node to know the last result", func() bool {
					return slices.ContainsFunc(n.Jobs(), func(j upkeep.JobStatus) bool { return j.Document == "config" && j.Last != nil && j.Last.Done == 10 })
				})
			}
		})
	}
}

func TestLockedJobWaitsUntilItsDeadNodesLockHasExpired(t *testing.T) {
	s, server := from(newOrigin(1)).withNewRedis(t)
	s.opts.PruneEvery = 20 * time.Millisecond
	runs := s.record("prune", "")
	page := prefix + "jobs:prune"
	server.Client.HSet(t.Context(), page, "ran", 1, "holder", "dead", "until", time.Now().Add(time.Hour).UnixMilli())
	server.Client.ZAdd(t.Context(), prefix+"expiries", redis.Z{Score: 1, Member: "gone"}, redis.Z{Score: 1e12, Member: "there"})
	n := s.start(t)
	n.run()
	testenv.Eventually(t, "the lock to be seen", func() bool {
		return slices.ContainsFunc(n.Jobs(), func(j upkeep.JobStatus) bool { return j.Running })
	})
	if got := runs.get(); len(got) != 0 {
		t.Fatal(got)
	}
	server.Client.HSet(t.Context(), page, "until", 1)
	if got := runs.await(t, 1)[0]; got.Removed != 1 || server.Client.ZCard(t.Context(), prefix+"expiries").Val() != 1 {
		t.Fatalf("%+v", got)
	}
}

func TestRefreshRenewsWhatExpiresSoonWithinItsLimitAndGetsPastBadRows(t *testing.T) {
	o := newOrigin(12)
	s, _ := from(o).withNewRedis(t)
	s.ttl = time.Hour
	short := s.start(t)
	s.ttl = 0
	s.opts.RefreshEvery, s.opts.RefreshLimit = 20*time.Millisecond, 3
	runs := s.record("refresh", "")
	n := s.start(t)
	// The first three come first in the set, and would fill every run.
	for i := range 12 {
		by := short
		if i >= 10 {
			by = n
		}
		_, err := by.config.Warm(t.Context(), team(i))
		must(t, err)
		if i < 3 {
			o.set(team(i), []byte("{"))
		}
	}
	o.take()
	n.run()
	got := runs.await(t, 4)
	if got[0].Failed != 3 || got[0].Verdict != upkeep.Faulty || got[1].Warmed != 3 || got[2].Warmed != 3 || got[3].Warmed != 1 {
		t.Fatalf("%+v", got)
	}
	if fetches := o.take(); fetches[team(9)] != 1 || fetches[team(10)] != 0 {
		t.Fatal(fetches)
	}
	if keys, err := s.cache.Redis.(*redistier.Tier).Expiring(t.Context(), time.Now().Add(24*time.Hour), 0, 100); len(keys) != 3 {
		t.Fatal(keys, err)
	}
}

func TestRefreshKeepsDocumentsAliveWithoutRedis(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o := newOrigin(5)
		s := from(o).withDisk(t.TempDir())
		s.ttl, s.opts.VerifyEvery, s.opts.SaveEvery, s.opts.RefreshLimit = 30*time.Hour+30*time.Minute, upkeep.Off, upkeep.Off, 3
		n := s.start(t)
		do(t, n.Warm, upkeep.WarmRequest{}, upkeep.Counts{Done: 5, Total: 5, Warmed: 5})
		o.take()
		n.run()
		for _, step := range []struct {
			sleep   time.Duration
			fetches int
		}{{6*time.Hour + 15*time.Minute, 0}, {time.Hour, 3}, {time.Hour, 2}} {
			time.Sleep(step.sleep)
			if got := len(o.take()); got != step.fetches {
				t.Fatalf("%d fetches, want %d", got, step.fetches)
			}
		}
		if left := n.copyIn("disk", team(0)).TimeLeft; left < 27*time.Hour {
			t.Fatalf("%v left", left)
		}
	})
}

// warmNode returns a node with every team in memory and no fetch counted.
func warmNode(t *testing.T, s setup, o *origin) *node {
	n := s.start(t)
	_, err := n.Warm(t.Context(), upkeep.WarmRequest{}, nil)
	must(t, err)
	o.take()
	return n
}

func TestSampledVerifyComesToEveryKeyInTurn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o := newOrigin(4400)
		s := from(o)
		s.opts.VerifySample = 0.25
		warmNode(t, s, o).run()
		time.Sleep(4*time.Hour + 30*time.Minute)
		wantEachOnce(t, o.take(), 4400)
	})
}

func TestJobGoesOnWhereItsTimeLimitStoppedIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o := newOrigin(250)
		s := from(o)
		s.opts.JobRate, s.opts.TimeLimit = 1, 100*time.Second-time.Millisecond
		runs := s.record("verify", "config")
		warmNode(t, s, o).run()
		time.Sleep(3*time.Hour + 30*time.Minute)
		wantEachOnce(t, o.take(), 250)
		if got := runs.get(); len(got) != 3 || got[0].Verdict != upkeep.Unfinished || got[2].Verdict != upkeep.Succeeded {
			t.Fatalf("%+v", got)
		}
	})
}

func TestRestartsNeitherRepeatNorPostponeAJobAndItResumes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o := newOrigin(100)
		s := from(o).withDisk(t.TempDir())
		s.opts.JobRate, s.opts.SaveEvery, s.opts.RefreshEvery = 1, upkeep.Off, upkeep.Off
		runs := s.record("verify", "config")
		warmNode(t, s, o)
		// The third node stops 30 seconds into the run.
		for range 5 {
			stop := s.start(t).run()
			time.Sleep(20*time.Minute + 10*time.Second + time.Millisecond)
			stop()
		}
		wantEachOnce(t, o.take(), 100)
		if got := runs.get(); len(got) != 2 || got[0].Verdict != upkeep.Unfinished || got[1].Verdict != upkeep.Succeeded {
			t.Fatalf("%+v", got)
		}
	})
}

func TestOutageEndsAScheduledRunAndDeletesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o := newOrigin(900)
		s := from(o)
		runs := s.record("verify", "config")
		n := warmNode(t, s, o)
		o.failWith(errDown)
		n.run()
		time.Sleep(90 * time.Minute)
		if got := runs.get()[0]; got.Verdict != upkeep.Faulty || got.Done > 300 || len(got.Findings) != 10 || got.Error == "" {
			t.Fatalf("%+v", got)
		}
		for i := range 900 {
			n.wantDoc(team(i), 1)
		}
	})
}
