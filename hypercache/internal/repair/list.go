package repair

import (
	"cmp"
	"context"
	"sync"
	"time"
)

// earlySlowdown spaces the early retries of old work: by its age, over this.
const earlySlowdown = 64

// A list is the work of one task. Its lock guards its items too.
type list struct {
	Handler
	queue *Queue

	mu sync.Mutex
	// ctx is nil until the start.
	ctx     context.Context
	stopped bool
	items   map[ID]*item
	ready   []*item
	working int
	// earlyTimer is set while some item that has failed waits.
	earlyTimer *time.Timer
}

// An item waits for its timer, or is ready, or is being worked on.
type item struct {
	Work
	timer *time.Timer
	busy  bool
	// again is set if the work was asked for anew while busy.
	again bool
	// early is set if this attempt came ahead of its backoff.
	early    bool
	owed     bool
	failures int
	tried    time.Time
}

func (l *list) start(ctx context.Context) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.ctx = ctx
	if l.Drained {
		l.ctx = context.WithoutCancel(ctx)
	}
	for range l.ready {
		l.addWorker()
	}
}

func (l *list) stop() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.stopped = true
	for _, it := range l.items {
		it.stopTimer()
	}
}

func (l *list) running() bool { return l.ctx != nil && !l.stopped }

func (l *list) try(w Work, limit int) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch isNew := l.items[w.ID] == nil; {
	case !l.running(), isNew && len(l.items) >= limit:
		return ErrFull
	case isNew && len(l.ready) >= l.Backlog:
		return errBacklog
	}
	if it, added := l.merge(w); added || it.timer != nil {
		l.makeReady(it)
	}
	return nil
}

func (l *list) owe(w Work, note bool) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.items) >= MaxOwed && l.items[w.ID] == nil && w.Document != "" {
		return false
	}
	it, added := l.merge(w)
	it.owed = true
	if note && l.Noted {
		l.queue.notes.Write(it.Work)
	}
	if added {
		l.wait(it)
	}
	return true
}

func (l *list) merge(w Work) (it *item, added bool) {
	w.Since = cmp.Or(w.Since, time.Now())
	if it = l.items[w.ID]; it == nil {
		l.items[w.ID] = &item{Work: w}
		return l.items[w.ID], true
	}
	it.Believe, it.Overrules, it.again = it.Believe || w.Believe, max(it.Overrules, w.Overrules), it.busy
	if w.Since.After(it.Since) {
		it.Since = w.Since
	}
	return it, false
}

func (l *list) wait(it *item) {
	if l.stopped {
		return
	}
	var timer *time.Timer
	timer = time.AfterFunc(retries.After(it.failures+1), func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		if it.timer == timer {
			l.makeReady(it)
		}
	})
	it.timer = timer
}

func (it *item) stopTimer() {
	if it.timer != nil {
		it.timer.Stop()
		it.timer = nil
	}
}

func (l *list) makeReady(it *item) {
	it.stopTimer()
	l.ready = append(l.ready, it)
	l.addWorker()
}

func (l *list) addWorker() {
	if l.running() && l.working < l.Workers {
		l.working++
		l.queue.workers.Go(l.work)
	}
}

func (l *list) work() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for len(l.ready) > 0 && l.ctx.Err() == nil {
		it := l.ready[0]
		l.ready = l.ready[1:]
		if l.stopped && it.failures > 0 {
			continue
		}
		it.busy, it.tried = true, time.Now()
		w := it.Work
		l.mu.Unlock()
		err := l.Do(l.ctx, w)
		l.mu.Lock()
		l.finish(it, err)
	}
	l.working--
}

func (l *list) finish(it *item, err error) {
	again, early := it.again, it.early
	it.busy, it.again, it.early = false, false, false
	switch {
	case err == nil && again:
		it.failures = 0
		l.makeReady(it)
	case err == nil:
		l.remove(it)
	case !l.NeverExpires && it.failures >= minAttempts && time.Since(it.Since) >= expireAfter:
		l.queue.log.Error("giving up on work that has failed for a day", "task", it.Task, "document", it.Document, "key", it.Key, "error", err)
		l.remove(it)
	default:
		it.failures++
		l.wait(it)
		l.scheduleEarlyRetry()
	}
	if err == nil && early {
		l.retryFailed()
	}
}

func (l *list) remove(it *item) {
	delete(l.items, it.ID)
	if it.owed && l.Noted {
		l.queue.notes.Delete(it.Work)
	}
}

func (l *list) retryFailed() {
	for _, it := range l.items {
		if it.timer != nil && it.failures > 0 {
			l.makeReady(it)
		}
	}
}

func (l *list) scheduleEarlyRetry() {
	if l.earlyTimer == nil && l.running() {
		l.earlyTimer = time.AfterFunc(l.EarlyRetry, l.retryEarly)
	}
}

// retryEarly tries the one item whose turn came first. So an outage costs one call in
// each EarlyRetry however many keys wait, and its end is still noticed soon.
func (l *list) retryEarly() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.earlyTimer = nil
	var first *item
	for _, it := range l.items {
		if it.timer != nil && it.failures > 0 && (first == nil || it.nextEarlyRetry().Before(first.nextEarlyRetry())) {
			first = it
		}
	}
	if first == nil {
		return
	}
	l.scheduleEarlyRetry()
	if !first.nextEarlyRetry().After(time.Now()) {
		first.early = true
		l.makeReady(first)
	}
}

func (it *item) nextEarlyRetry() time.Time {
	return it.tried.Add(it.tried.Sub(it.Since) / earlySlowdown)
}
