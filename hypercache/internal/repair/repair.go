// Package repair is the cache's one queue of background work. It holds each
// task of a key once, tries again what fails, and gives up after a day. It does
// not know what a task does, nor why it is owed.
//
// Each task has workers and a bound of its own, so that a source which hangs
// holds up no message from another node.
package repair

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/configshield/configshield/internal/lib/backoff"
)

const (
	// MaxOwed bounds the keys of each task. Optional work leaves room for owed work,
	// and a scan for both.
	MaxOwed  = 20_000
	maxTried = MaxOwed * 3 / 4
	maxFed   = MaxOwed / 2
	// Work expires once it is that old and this process has tried that often.
	expireAfter = 24 * time.Hour
	minAttempts = 10
	// feedPause is the wait for room in a queue that is full.
	feedPause = 50 * time.Millisecond
)

// ErrFull means that too much of a task has failed, or that the queue is not running.
var ErrFull = errors.New("no room for more work")

var errBacklog = errors.New("too much work waits for a worker")

var retries = backoff.Policy{First: 500 * time.Millisecond, Max: 5 * time.Minute}

// A Task is a kind of work.
type Task string

// Work is one task for one key, or for none.
type Work struct {
	ID
	// Believe and Overrules are for the handler. Of two for one ID, the stronger stays.
	Believe   bool
	Overrules uint64
	// Since is when it was last asked for. Zero is now.
	Since time.Time
}

// An ID tells one piece of work from another.
type ID struct {
	Task          Task
	Document, Key string
	// Lease is a token, for work that is about one.
	Lease string
}

// A Handler says how a task is done.
type Handler struct {
	// Do returns an error if the work is to be tried again.
	Do      func(context.Context, Work) error
	Workers int
	// Backlog bounds the optional work that waits for a worker.
	Backlog int
	// EarlyRetry is how often one key is tried ahead of its backoff, to find out
	// whether an outage is over.
	EarlyRetry time.Duration
	// Noted tasks are written down when they are owed, and outlive the process.
	Noted bool
	// Drained tasks are still done after Stop, unless they have failed before.
	Drained bool
	// NeverExpires is for a task that nothing else would make good.
	NeverExpires bool
}

// Notes keeps owed work for the next process. A failure is theirs to log.
type Notes interface {
	Write(Work)
	Delete(Work)
}

// A Queue is safe for concurrent use.
type Queue struct {
	lists   map[Task]*list
	notes   Notes
	log     *slog.Logger
	workers sync.WaitGroup
}

// New returns a queue that takes owed work, and does none until Start.
func New(handlers map[Task]Handler, notes Notes, log *slog.Logger) *Queue {
	q := &Queue{lists: map[Task]*list{}, notes: notes, log: log}
	for task, handler := range handlers {
		q.lists[task] = &list{Handler: handler, queue: q, items: map[ID]*item{}}
	}
	return q
}

// Start begins the work. Once ctx has ended, call Stop.
func (q *Queue) Start(ctx context.Context) {
	for _, l := range q.lists {
		l.start(ctx)
	}
}

// Stop waits for the work under way, and for the drained tasks.
func (q *Queue) Stop() {
	for _, l := range q.lists {
		l.stop()
	}
	q.workers.Wait()
}

// Try starts optional work at once. It reports false if there is no room or the
// queue is not running.
func (q *Queue) Try(w Work) bool { return q.lists[w.Task].try(w, maxTried) == nil }

// Feed is Try for a scan. It waits for the workers to make room, but not for work
// that has failed to go: then it returns [ErrFull].
func (q *Queue) Feed(ctx context.Context, w Work) error {
	for {
		if err := q.lists[w.Task].try(w, maxFed); !errors.Is(err, errBacklog) {
			return err
		}
		if !backoff.Sleep(ctx, feedPause) {
			return ctx.Err()
		}
	}
}

// Owe takes work that must be done, and starts it after the first backoff. It
// reports false if there is no room; there always is for work with no Document.
func (q *Queue) Owe(w Work) bool { return q.lists[w.Task].owe(w, true) }

// Resume is Owe for work that has a note already.
func (q *Queue) Resume(w Work) bool { return q.lists[w.Task].owe(w, false) }

// RetryNow ends the backoff of all that has failed.
func (q *Queue) RetryNow() {
	for _, l := range q.lists {
		l.mu.Lock()
		l.retryFailed()
		l.mu.Unlock()
	}
}

// Unfinished returns the work of those tasks that is owed or has failed.
func (q *Queue) Unfinished(tasks ...Task) (all []Work) {
	for _, task := range tasks {
		l := q.lists[task]
		l.mu.Lock()
		for _, it := range l.items {
			if it.owed || it.failures > 0 {
				all = append(all, it.Work)
			}
		}
		l.mu.Unlock()
	}
	return all
}
