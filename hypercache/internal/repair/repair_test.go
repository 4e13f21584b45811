package repair

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

var errDown = errors.New("down")

// A harness is a queue with one task, and that task's notes.
type harness struct {
	*Queue
	stop func()

	mu    sync.Mutex
	do    func(Work) error
	calls []Work
	noted map[ID]Work
}

func start(t *testing.T, h Handler, do func(Work) error) *harness {
	q := &harness{do: do, noted: map[ID]Work{}}
	h.Workers, h.Backlog, h.EarlyRetry, h.Noted = 1, 2, 4*time.Second, true
	h.Do = func(_ context.Context, w Work) error {
		q.mu.Lock()
		q.calls = append(q.calls, w)
		do := q.do
		q.mu.Unlock()
		return do(w)
	}
	q.Queue = New(map[Task]Handler{"task": h}, q, slog.New(slog.DiscardHandler))
	ctx, cancel := context.WithCancel(t.Context())
	q.Start(ctx)
	q.stop = func() { cancel(); q.Stop() }
	t.Cleanup(q.stop)
	return q
}

func (q *harness) locked(fn func()) {
	q.mu.Lock()
	defer q.mu.Unlock()
	fn()
}

func (q *harness) Write(w Work)  { q.locked(func() { q.noted[w.ID] = w }) }
func (q *harness) Delete(w Work) { q.locked(func() { delete(q.noted, w.ID) }) }

// during returns how many calls are made in d.
func (q *harness) during(d time.Duration) (calls int) {
	q.locked(func() { calls = -len(q.calls) })
	time.Sleep(d)
	synctest.Wait()
	q.locked(func() { calls += len(q.calls) })
	return calls
}

func (q *harness) wantOwed(t *testing.T, want int) {
	t.Helper()
	unfinished := len(q.Unfinished("task"))
	q.locked(func() {
		if unfinished != want || len(q.noted) != want {
			t.Fatalf("%d unfinished and %d notes, want %d", unfinished, len(q.noted), want)
		}
	})
}

func work(key int) Work { return Work{ID: ID{Task: "task", Document: "doc", Key: fmt.Sprint(key)}} }

func fail(Work) error    { return errDown }
func succeed(Work) error { return nil }

func TestFailingWorkBacksOffAndExpiresAfterADay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q := start(t, Handler{}, fail)
		for key := range 30 {
			q.Owe(work(key))
		}
		first := q.during(time.Minute)
		q.during(time.Hour)
		if later := q.during(10 * time.Minute); first > 30*7+15 || later > 30*3+150 {
			t.Errorf("%d calls in the first minute, and %d in ten an hour later", first, later)
		}
		q.during(22 * time.Hour)
		q.wantOwed(t, 30)
		q.during(time.Hour)
		q.wantOwed(t, 0)
	})
}

func TestWorkThatNeverExpiresStays(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q := start(t, Handler{NeverExpires: true}, fail)
		q.Owe(work(0))
		q.during(48 * time.Hour)
		q.wantOwed(t, 1)
	})
}

func TestOldWorkFromANoteIsTriedBeforeItExpires(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q, w := start(t, Handler{}, fail), work(0)
		w.Since = time.Now().Add(-48 * time.Hour)
		q.Write(w)
		q.Resume(w)
		if calls := q.during(time.Hour); calls != minAttempts+1 {
			t.Errorf("%d calls", calls)
		}
		q.wantOwed(t, 0)
	})
}

func TestEndOfAnOutageIsNoticedWhateverTheBackoff(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q := start(t, Handler{}, fail)
		for key := range 100 {
			q.Owe(work(key))
		}
		q.during(3 * time.Minute)
		q.locked(func() { q.do = succeed })
		q.during(4 * time.Second)
		q.wantOwed(t, 0)
	})
}

func TestWorkForOneKeyIsMergedAndKeepsTheStrongerRules(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q, strong, weak := start(t, Handler{}, succeed), work(0), work(0)
		strong.Believe, strong.Overrules, weak.Overrules = true, 7, 3
		q.Owe(strong)
		q.Owe(weak)
		if n := q.noted[weak.ID]; !n.Believe || n.Overrules != 7 {
			t.Errorf("noted %+v", n)
		}
		if calls := q.during(time.Minute); calls != 1 || !q.calls[0].Believe || q.calls[0].Overrules != 7 {
			t.Errorf("called with %+v", q.calls)
		}
	})
}

func TestWorkAskedForWhileItIsDoneIsDoneAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q := start(t, Handler{}, func(Work) error { time.Sleep(time.Second); return nil })
		q.Try(work(0))
		synctest.Wait()
		q.Owe(work(0))
		q.during(1500 * time.Millisecond)
		q.wantOwed(t, 1)
		if q.during(time.Minute); len(q.calls) != 2 {
			t.Errorf("%d calls", len(q.calls))
		}
		q.wantOwed(t, 0)
	})
}

func TestEverythingIsBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q := start(t, Handler{}, func(Work) error { time.Sleep(time.Second); return nil })
		q.Try(work(0))
		synctest.Wait()
		if !q.Try(work(1)) || !q.Try(work(2)) || q.Try(work(3)) || !q.Try(work(2)) {
			t.Error("want room for two keys to wait")
		}
		if began := time.Now(); q.Feed(t.Context(), work(3)) != nil || time.Since(began) < time.Second {
			t.Error("Feed did not wait for room")
		}
		for key := range MaxOwed {
			q.Owe(work(key + 1))
		}
		if q.Owe(work(-1)) || !q.Owe(Work{ID: ID{Task: "task"}}) {
			t.Error("want room only for the work that stands for all")
		}
	})
}

func TestWorkThatFailsHoldsUpNeitherAScanNorNewWork(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q, fed := start(t, Handler{}, fail), 0
		for q.Feed(t.Context(), work(fed)) == nil {
			fed++
			synctest.Wait()
		}
		if fed != maxFed || !q.Try(work(-1)) {
			t.Errorf("fed %d, or no room was left", fed)
		}
	})
}

func TestStopFinishesOnlyDrainedTasks(t *testing.T) {
	for drained, want := range map[bool]int{false: 1, true: 3} {
		synctest.Test(t, func(t *testing.T) {
			q := start(t, Handler{Drained: drained}, func(Work) error { time.Sleep(time.Second); return nil })
			for key := range 3 {
				q.Try(work(key))
				synctest.Wait()
			}
			if q.stop(); len(q.calls) != want || q.Try(work(4)) {
				t.Errorf("drained %t: %d calls, or more work was taken", drained, len(q.calls))
			}
		})
	}
}
