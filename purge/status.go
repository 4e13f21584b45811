package purge

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"
)

const (
	// maxListed bounds each list of a [Status].
	maxListed = 100
	// maxShown bounds the tags and URLs shown for one purge.
	maxShown = 20
)

// A Summary is the state of the outbox in a few figures.
type Summary struct {
	// Depth counts the purges that are not finished, on all nodes.
	Depth int `json:"depth"`
	// Held counts those of them that this node is to send.
	Held int `json:"held"`
	// OldestSeconds is the age of the oldest of them, or zero.
	OldestSeconds float64 `json:"oldest_seconds"`
	// Stuck counts the tags and URLs that keep failing even when sent alone.
	Stuck int `json:"stuck"`
	// TokenRefused says that purges wait for the API token to be mended.
	TokenRefused bool `json:"token_refused"`
	// Problem says what keeps purges from going out. It is empty if nothing does.
	Problem  string   `json:"problem,omitempty"`
	Counters Counters `json:"counters"`
}

// Counters count from the start of one [Outbox].
type Counters struct {
	// Recorded, Adopted, Completed and Collapsed count purges: those stored here,
	// taken over from others, sent twice, and replaced by a purge of everything.
	Recorded  uint64 `json:"recorded"`
	Adopted   uint64 `json:"adopted"`
	Completed uint64 `json:"completed"`
	Collapsed uint64 `json:"collapsed"`
	// Calls counts calls to Cloudflare, Failures those that did not succeed, and
	// RateLimited the failures that were a 429.
	Calls       uint64 `json:"calls"`
	Failures    uint64 `json:"failures"`
	RateLimited uint64 `json:"rate_limited"`
	// Purged counts the tags and URLs in calls that succeeded.
	Purged uint64 `json:"purged"`
}

// Status is the state of the outbox in detail.
type Status struct {
	Summary
	// Store is "redis" or "state_dir".
	Store string `json:"store"`
	By    Method `json:"by"`
	// Pending lists the oldest 100 unfinished purges, oldest first.
	Pending []Purge `json:"pending"`
	// Recent lists the last 100 purges that this node sent, newest first.
	Recent []Purge `json:"recent"`
}

// A Purge is one recorded intent.
type Purge struct {
	ID string `json:"id"`
	// Document and Key name the change, if there is just one.
	Document string `json:"document,omitempty"`
	Key      string `json:"key,omitempty"`
	// Tags and URLs are the first 20 of its Targets.
	Tags    []string `json:"tags,omitempty"`
	URLs    []string `json:"urls,omitempty"`
	Targets int      `json:"targets"`

	// State is "changing" until the change is made, then "waiting" or, after a
	// failure, "retrying"; "repeating" after the first purge and "done" after the
	// second. It is "elsewhere" if this node does not hold the purge.
	State    string    `json:"state"`
	Recorded time.Time `json:"recorded"`
	Sent     time.Time `json:"sent,omitzero"`
	Repeated time.Time `json:"repeated,omitzero"`
	// Attempts counts the failed calls since the last that succeeded.
	Attempts  int    `json:"attempts"`
	LastError string `json:"last_error,omitempty"`
	// NextTry is the earliest time of the next call.
	NextTry time.Time `json:"next_try,omitzero"`
}

// A report is what the outbox keeps only to tell operators.
type report struct {
	counters     Counters
	recent       []*entry
	shared       backlog
	outage       *failure // of the API as a whole
	outageLogged bool
	logged       [refused + 1]time.Time // by cause
	journalErr   error
}

func (r *report) remember(e *entry) {
	if len(r.recent) == maxListed {
		r.recent = slices.Delete(r.recent, 0, 1)
	}
	r.recent = append(r.recent, e)
}

// relogAfter spaces the log lines about a kind of failure that comes and goes.
// A throttled logger would not do: a recovery is logged only if its failure was.
const relogAfter = 10 * time.Minute

// noteCall counts a call, and logs when the API starts or stops failing.
func (o *Outbox) noteCall(targets int, f *failure) {
	o.mu.Lock()
	defer o.mu.Unlock()
	r := &o.report
	r.counters.Calls++
	if f == nil {
		r.counters.Purged += uint64(targets)
		if r.outageLogged {
			o.log.Info("Cloudflare accepts purges again")
		}
		r.outage, r.outageLogged = nil, false
		return
	}
	r.counters.Failures++
	if f.cause == rateLimited {
		r.counters.RateLimited++
	}
	known := r.outage != nil && r.outage.cause == f.cause
	if r.outage = f; f.cause == refused {
		r.outage = nil // The API works; the queue finds the target at fault.
	}
	if known || time.Since(r.logged[f.cause]) < relogAfter {
		return
	}
	r.logged[f.cause], r.outageLogged = time.Now(), r.outage != nil
	logAt := o.log.Warn
	if f.cause == badToken || f.cause == badZone {
		logAt = o.log.Error
	}
	logAt("a purge failed, and stays in the outbox", "error", f.Error())
}

func (o *Outbox) noteJournal(err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	switch was := o.report.journalErr; {
	case err != nil && was == nil:
		o.log.Warn("the purge outbox's store is failing; purges already accepted still go out", "error", err)
	case err == nil && was != nil:
		o.log.Info("the purge outbox's store works again")
	}
	o.report.journalErr = err
}

// Summary does no I/O. What it says of other nodes may be a second old.
func (o *Outbox) Summary() Summary {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.summary(o.report.shared)
}

func (o *Outbox) summary(shared backlog) Summary {
	r := &o.report
	s := Summary{Depth: max(len(o.entries), shared.depth), Held: len(o.entries), Counters: r.counters}
	oldest := shared.oldest
	for e := range o.entries {
		oldest = sooner(oldest, e.Recorded)
	}
	if !oldest.IsZero() {
		s.OldestSeconds = max(time.Since(oldest).Seconds(), 0)
	}
	var stuck *queuedTarget
	for _, q := range o.queues {
		for _, queued := range q.targets {
			if queued.stuck {
				if s.Stuck++; stuck == nil || queued.value < stuck.value {
					stuck = queued
				}
			}
		}
	}
	// A passing failure with no work behind it, such as a check's, would
	// otherwise show until the next change.
	switch f := r.outage; {
	case f != nil && (s.Held > 0 || f.cause == badToken || f.cause == badZone):
		s.Problem, s.TokenRefused = f.Error(), f.cause == badToken
	case r.journalErr != nil:
		s.Problem = "the outbox's store is failing: " + r.journalErr.Error()
	case stuck != nil:
		s.Problem = fmt.Sprintf("%s keeps failing: %v", stuck.value, stuck.failure)
	}
	return s
}

// Status asks Redis for the purges of other nodes. If that fails it shows this
// node's, and says so in Problem.
func (o *Outbox) Status(ctx context.Context) Status {
	s := Status{Store: "state_dir", By: o.opts.Cloudflare.By, Pending: []Purge{}, Recent: []Purge{}}
	var (
		shared  backlog
		records []stored
		err     error
	)
	if o.redis != nil {
		s.Store = "redis"
		shared, records, err = o.redis.peek(ctx, maxListed)
	}

	o.mu.Lock()
	if s.Summary = o.summary(shared); err != nil && s.Problem == "" {
		s.Problem = "the purges of other nodes cannot be read: " + err.Error()
	}
	entries := slices.SortedFunc(maps.Keys(o.entries), byAge)
	for _, e := range entries[:min(len(entries), maxListed)] {
		s.Pending = append(s.Pending, o.describe(e))
	}
	for _, e := range slices.Backward(o.report.recent) {
		s.Recent = append(s.Recent, o.describe(e))
	}
	own := make(map[string]bool)
	for _, e := range slices.Concat(entries, slices.Collect(maps.Keys(o.finished)), o.report.recent) {
		own[e.id] = true
	}
	o.mu.Unlock()

	for _, r := range records {
		if !own[r.id] {
			rec, _ := decodeRecord(r.data)
			s.Pending = append(s.Pending, newPurge(r.id, rec, o.targets(rec)))
		}
	}
	slices.SortStableFunc(s.Pending, func(a, b Purge) int { return a.Recorded.Compare(b.Recorded) })
	s.Pending = s.Pending[:min(len(s.Pending), maxListed)]
	return s
}

func newPurge(id string, rec record, targets []target) Purge {
	p := Purge{ID: id, Targets: len(targets), State: "elsewhere", Recorded: rec.Recorded}
	if len(rec.Changes) == 1 {
		p.Document, p.Key = rec.Changes[0].Document, rec.Changes[0].Key
	}
	for _, t := range targets[:min(len(targets), maxShown)] {
		if t.by == ByTag {
			p.Tags = append(p.Tags, t.value)
		} else {
			p.URLs = append(p.URLs, t.value)
		}
	}
	return p
}

// describe needs o.mu.
func (o *Outbox) describe(e *entry) Purge {
	p := newPurge(e.id, e.record, e.targets)
	p.Sent, p.Repeated = e.sent, e.repeated
	switch {
	case !e.repeated.IsZero():
		p.State = "done"
		return p
	case e.dropped:
		return p
	case !e.ready:
		p.State = "changing"
		return p
	case e.sent.IsZero():
		p.State = "waiting"
	default:
		p.State = "repeating"
	}
	for _, t := range e.targets {
		q := o.queues[t.by]
		queued := q.targets[t.value]
		if queued == nil {
			continue
		}
		due, _ := queued.due()
		if queued.stuck {
			due = later(due, q.nextStuck)
		}
		p.NextTry = sooner(p.NextTry, later(due, q.notBefore))
		if queued.attempts > p.Attempts {
			p.State, p.Attempts, p.LastError = "retrying", queued.attempts, queued.failure.Error()
		}
	}
	return p
}
