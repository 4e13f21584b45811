package upkeep

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/configshield/configshield/internal/lib/backoff"
)

const (
	// pollEvery bounds how old a node's view of other nodes' runs gets, and how
	// long a job that was handed back waits.
	pollEvery = 30 * time.Second
	// saveProgressEvery also renews the lock.
	saveProgressEvery = lockTTL / 6
	// maxResultFindings bounds the findings that a result keeps.
	maxResultFindings = 10
)

var (
	errTimeLimit = errors.New("the time limit was reached")
	errOutage    = errors.New("stopped by an outage")
)

// A Verdict sums up a scheduled run.
type Verdict string

// The verdicts.
const (
	// Succeeded means that the run did all of its work.
	Succeeded Verdict = "success"
	// Unfinished means that it ended at its time limit or a shutdown, and that the
	// next run goes on from there.
	Unfinished Verdict = "unfinished"
	// Faulty means that a key, or the run as a whole, failed.
	Faulty Verdict = "failure"
)

// A Result is what one scheduled run did.
type Result struct {
	// Job is refresh, prune or verify. A verify job has a Document.
	Job      string    `json:"job"`
	Document string    `json:"document,omitempty"`
	Verdict  Verdict   `json:"verdict"`
	Started  time.Time `json:"started"`
	Seconds  float64   `json:"seconds"`
	Counts
	// Findings are the first few.
	Findings []Finding `json:"findings,omitempty"`
	// Error says why the run was cut short, if it was.
	Error string `json:"error,omitempty"`
}

// A JobStatus is the state of one scheduled job in the whole fleet.
type JobStatus struct {
	Job      string   `json:"job"`
	Document string   `json:"document,omitempty"`
	Every    Duration `json:"every"`
	Running  bool     `json:"running"`
	// Next is when it is due, and Last what it did last, on whichever node.
	Next time.Time `json:"next,omitzero"`
	Last *Result   `json:"last,omitempty"`
	// Problem says why this node cannot take part, if it cannot.
	Problem string `json:"problem,omitempty"`
}

// Jobs returns the scheduled jobs as this node last saw them: it looks twice a
// minute, unless it is running one. It does no I/O.
func (k *Keeper) Jobs() []JobStatus {
	jobs := k.jobs()
	statuses := make([]JobStatus, len(jobs))
	k.mu.Lock()
	defer k.mu.Unlock()
	for i, j := range jobs {
		s := k.status[j.jobID]
		s.Job, s.Document, s.Every = j.name, j.document, Duration(j.every)
		statuses[i] = s
	}
	return statuses
}

func (k *Keeper) updateStatus(id jobID, update func(*JobStatus)) {
	k.mu.Lock()
	defer k.mu.Unlock()
	s := k.status[id]
	update(&s)
	k.status[id] = s
}

// runJobs follows every job until ctx is done. It runs one at a time, so that
// JobRate holds for the node.
func (k *Keeper) runJobs(ctx context.Context) {
	jobs := k.jobs()
	for len(jobs) > 0 {
		slices.SortStableFunc(jobs, func(a, b job) int { return a.lookAt.Compare(b.lookAt) })
		if !backoff.Sleep(ctx, time.Until(jobs[0].lookAt)) {
			return
		}
		wait := k.runIfDue(ctx, jobs[0])
		jobs[0].lookAt = time.Now().Add(wait)
	}
	<-ctx.Done()
}

// runIfDue returns how long to wait before looking again.
func (k *Keeper) runIfDue(ctx context.Context, j job) time.Duration {
	token := rand.Text()
	// A claim that is abandoned on its way would lock the job until the lock expires.
	c, err := k.jobStore.claim(context.WithoutCancel(ctx), j.jobID, token, j.every)
	if err != nil {
		// The cache logs an outage of Redis; here it would be once for each job.
		k.updateStatus(j.jobID, func(s *JobStatus) { s.Problem = err.Error() })
		return min(j.every, pollEvery)
	}
	k.updateStatus(j.jobID, func(s *JobStatus) {
		*s = JobStatus{Running: c.granted || c.busy, Next: time.Now().Add(c.wait), Last: c.state.Last}
	})
	switch {
	case c.granted:
		result := k.runLocked(ctx, j, token, c.state)
		k.updateStatus(j.jobID, func(s *JobStatus) { *s = JobStatus{Next: result.Started.Add(j.every), Last: &result} })
		k.logAndObserve(result)
		return min(j.every, pollEvery) / 10
	case c.busy:
		return min(j.every, pollEvery) / 4
	default:
		return min(c.wait, pollEvery)
	}
}

// A run is one execution of a job.
type run struct {
	*workerPool
	cursor atomic.Pointer[cursor]
}

func (k *Keeper) runLocked(parent context.Context, j job, token string, state jobState) Result {
	result := Result{Job: j.name, Document: j.document, Started: time.Now()}
	ctx, stop := context.WithCancelCause(parent)
	defer stop(nil)
	defer time.AfterFunc(k.opts.TimeLimit, func() { stop(errTimeLimit) }).Stop()

	r := &run{workerPool: k.newWorkerPool(k.opts.JobRate, func(p Progress) {
		if p.Finding != nil && len(result.Findings) < maxResultFindings {
			result.Findings = append(result.Findings, *p.Finding)
		}
	})}
	r.cursor.Store(&state.Cursor)
	save := func(last *Result, then afterSave) error {
		return k.jobStore.save(context.WithoutCancel(ctx), j.jobID, token, jobState{Cursor: *r.cursor.Load(), Last: last}, then)
	}

	var renewer sync.WaitGroup
	renewer.Go(func() { stop(holdLock(ctx, func() error { return save(state.Last, keepLock) })) })
	err := j.work(ctx, r)
	err = cmp.Or(context.Cause(ctx), err)
	stop(nil)
	renewer.Wait()

	result.Counts, _ = r.finish(nil)
	result.Seconds = time.Since(result.Started).Seconds()
	interrupted := err != nil && parent.Err() != nil
	switch {
	case !result.OK() || err != nil && !interrupted && !errors.Is(err, errTimeLimit):
		result.Verdict = Faulty
	case err != nil:
		result.Verdict = Unfinished
	default:
		result.Verdict = Succeeded
	}
	then := complete
	if interrupted {
		then, err = releaseLock, errors.New("the node stopped")
	}
	if err != nil {
		result.Error = err.Error()
	}
	if err := save(&result, then); err != nil {
		k.log.Warn("cannot record a job's run; it may be repeated", "job", j.String(), "error", err)
	}
	return result
}

// holdLock renews a lock until ctx is done. It returns an error, to stop the
// work, before another node could take the lock.
func holdLock(ctx context.Context, renew func() error) error {
	for renewed := time.Now(); backoff.Sleep(ctx, saveProgressEvery); {
		attempt := time.Now()
		err := renew()
		if err == nil {
			renewed = attempt
		} else if errors.Is(err, errLockLost) || time.Since(renewed)+saveProgressEvery+callTimeout >= lockTTL {
			return err
		}
	}
	return nil
}

func (k *Keeper) logAndObserve(r Result) {
	log := k.log.Debug
	if r.Verdict == Faulty {
		log = k.log.Warn
	} else if r.Fixed > 0 || r.Verdict == Unfinished {
		log = k.log.Info
	}
	attrs := []any{"job", jobID{r.Job, r.Document}.String(), "verdict", string(r.Verdict), "done", r.Done, "fixed", r.Fixed, "failed", r.Failed}
	if r.Error != "" {
		attrs = append(attrs, "error", r.Error)
	}
	if len(r.Findings) > 0 {
		attrs = append(attrs, "first", r.Findings[0].String())
	}
	log("job ran", attrs...)
	if k.opts.Observer != nil {
		k.opts.Observer(r)
	}
}
