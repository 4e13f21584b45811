package repair

import (
	"cmp"
	"context"
	"sync"
	"time"
)

// probeSlowdown spaces the probes of old work: by its age, over this.
const probeSlowdown = 64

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
	// prober is set while some item that has failed waits.
	prober *time.Timer
}

// An item waits for its timer, or is ready, or is being worked on.
type item struct {
	Work
	timer *time.Timer
	busy  bool
	// again is set if the work was asked for anew while busy.
	again bool
	// probing is set if this attempt came ahead of its backoff.
	probing  bool
	owed     bool
	failures int
	tried    time.Time
}

func (l *list) start(ctx context.Context) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.ctx = ctx; l.Drained {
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

func (l *list) try(w Work) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	full := len(l.ready) >= l.Backlog || len(l.items) >= MaxOwed/2
	if !l.running() || full && l.items[w.ID] == nil {
		return false
	}
	if it, added := l.merge(w); added || it.timer != nil {
		l.makeReady(it)
	}
	return true
}

func (l *list) owe(w Work, note bool) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.items) >= MaxOwed && l.items[w.ID] == nil && w.Document != "" {
		return false
	}
	it, added := l.merge(w)
	if it.owed = true; note && l.Noted {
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
		if l.ready = l.ready[1:]; l.stopped && it.failures > 0 {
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
	again, probing := it.again, it.probing
	it.busy, it.again, it.probing = false, false, false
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
		l.probeLater()
	}
	if err == nil && probing {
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

func (l *list) probeLater() {
	if l.prober == nil && l.running() {
		l.prober = time.AfterFunc(l.Probe, l.probe)
	}
}

// probe tries the one item whose turn came first. So an outage costs one call in
// each Probe however many keys wait, and its end is still noticed soon.
func (l *list) probe() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.prober = nil
	var first *item
	for _, it := range l.items {
		if it.timer != nil && it.failures > 0 && (first == nil || it.nextProbe().Before(first.nextProbe())) {
			first = it
		}
	}
	if first == nil {
		return
	}
	if l.probeLater(); !first.nextProbe().After(time.Now()) {
		first.probing = true
		l.makeReady(first)
	}
}

func (it *item) nextProbe() time.Time { return it.tried.Add(it.tried.Sub(it.Since) / probeSlowdown) }
