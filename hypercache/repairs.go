package hypercache

import (
	"cmp"
	"context"
	"errors"
	"math"
	"time"

	"github.com/configshield/configshield/hypercache/internal/repair"
	"github.com/configshield/configshield/hypercache/internal/rules"
	"github.com/configshield/configshield/internal/lib/backoff"
)

// All of the store's background work, each for one key but the scans.
const (
	// taskRevalidate checks what a read found due. If it fails, a later read asks again.
	taskRevalidate repair.Task = "revalidate"
	// taskNotice fetches what the source says has changed.
	taskNotice repair.Task = "notice"
	// taskRefresh does so again after a failure, or for a fleet that was not told.
	taskRefresh repair.Task = "refresh"
	// taskCatchUp fetches what may have changed unseen.
	taskCatchUp repair.Task = "catch up"
	// taskPull follows the shared tiers.
	taskPull repair.Task = "pull"
	// taskCopy brings S3 and the dedicated Redis up to date.
	taskCopy repair.Task = "copy"
	// taskSave brings the disk up to date, and finishes a value.
	taskSave repair.Task = "save"
	// taskPurge records a purge.
	taskPurge repair.Task = "purge"
	// taskRelease frees a lease.
	taskRelease repair.Task = "release"
	// The scans go over all known keys, and only feed the tasks above.
	taskScanTiers  repair.Task = "scan tiers"
	taskScanSource repair.Task = "scan source"
)

// notedTasks are kept on disk while they are owed.
var notedTasks = []repair.Task{taskRefresh, taskCopy, taskPurge}

const (
	// backlog bounds the optional work of a task that waits for a worker.
	backlog = 4096
	// copyBacklog is smaller, since Close waits for it.
	copyBacklog = 256
	// How often one key of those that wait for a tier, or for the source, is tried.
	probeTier   = time.Second
	probeSource = 4 * time.Second
	// headStart lets a reader's reply leave before the work behind it begins.
	headStart = 2 * time.Millisecond
)

func (s *Store) handlers() map[repair.Task]repair.Handler {
	return map[repair.Task]repair.Handler{
		taskRevalidate: {Do: s.forKey((*operation).revalidateOnce), Workers: 32, Backlog: backlog},
		taskNotice:     {Do: s.forKey((*operation).fetchNoticed), Workers: 8, Backlog: backlog},
		taskRefresh:    {Do: s.refreshAgain, Workers: 8, Probe: probeSource, Noted: true},
		taskCatchUp:    {Do: s.forKey((*operation).catchUp), Workers: 8, Backlog: backlog, Probe: probeSource},
		taskPull:       {Do: s.pullIfKnown, Workers: 8, Backlog: backlog, Probe: probeTier},
		taskCopy:       {Do: s.forKey((*operation).copyToTiers), Workers: 32, Backlog: copyBacklog, Probe: probeTier, Noted: true, Drained: true},
		// One worker leaves the other cores to readers.
		taskSave:       {Do: s.forKey((*operation).saveAndFinish), Workers: 1, Backlog: backlog, Probe: probeTier, Drained: true},
		taskPurge:      {Do: s.recordPurge, Workers: 8, Probe: probeTier, Noted: true, NeverExpires: true},
		taskRelease:    {Do: s.releaseLease, Workers: 1, Backlog: backlog, Probe: probeTier},
		taskScanTiers:  {Do: s.scanTiers, Workers: 1, Backlog: 1, Probe: probeTier},
		taskScanSource: {Do: s.scanSource, Workers: 1, Backlog: 1, Probe: probeSource},
	}
}

func (id docID) change() Change { return Change{id.c.Name(), id.key} }

func (id docID) work(task repair.Task) repair.Work { return workFor(task, id.change()) }

func workFor(task repair.Task, c Change) repair.Work {
	return repair.Work{ID: repair.ID{Task: task, Document: c.Document, Key: c.Key}}
}

// owe queues work that must be done. Where there is no room, wider work stands
// for it: a scan, or a check and a purge of everything.
func (s *Store) owe(w repair.Work) {
	switch {
	case s.repairs.Owe(w):
	case w.Task == taskPull, w.Task == taskSave:
		s.repairs.Owe(workFor(taskScanTiers, Change{}))
	default:
		s.repairs.Owe(workFor(taskRefresh, Change{}))
		s.repairs.Owe(workFor(taskPurge, Change{}))
	}
}

// oweRefresh has req run again. It overrules no publish that comes after now.
func (op *operation) oweRefresh(req request) {
	w := op.work(taskRefresh)
	w.Believe, w.Overrules = req.believe, min(req.overrules, uint64(op.store.clock.Now()))
	op.store.owe(w)
}

// worthRetrying is false of a bad document, which stays bad until it changes,
// and of one that this node has no means to fetch.
func worthRetrying(err error) bool {
	return err != nil && !errors.Is(err, ErrInvalidDocument) && !errors.Is(err, errors.ErrUnsupported)
}

// resume takes up what the last process left, and checks what it left on disk.
func (s *Store) resume(ctx context.Context) {
	s.notes.read(ctx, s.repairs.Resume, s.owe)
	s.repairs.Owe(workFor(taskScanTiers, Change{}))
}

// changedElsewhere takes another node's message.
func (s *Store) changedElsewhere(change Change) {
	if c := s.collection(change.Document); c != nil && c.kind.ValidKey(change.Key) && !s.repairs.Try(workFor(taskPull, change)) {
		s.missedMessages()
	}
}

// missedMessages follows whatever may have cost this node a message or Redis its
// data. Reads are answered from memory meanwhile.
func (s *Store) missedMessages() {
	s.repairs.RetryNow()
	s.repairs.Owe(workFor(taskScanTiers, Change{}))
}

// changedAtSource takes a source's word that something has changed.
func (s *Store) changedAtSource(change Change) {
	if change.Document != "" && change.Key != "" {
		c := s.Collection(change.Document)
		if c == nil || !c.HasSource() || !c.kind.ValidKey(change.Key) || s.repairs.Try(workFor(taskNotice, change)) {
			return
		}
	}
	s.sourceGap.Store(int64(max(1, s.clock.Uptime())))
	s.epoch.Add(1)
	s.repairs.Try(workFor(taskScanSource, Change{}))
}

// forKey runs a task within an operation. It drops work for a kind that is gone.
func (s *Store) forKey(do func(*operation, context.Context, repair.Work) error) func(context.Context, repair.Work) error {
	return func(ctx context.Context, w repair.Work) error {
		c := s.collection(w.Document)
		if c == nil {
			return nil
		}
		op := c.begin(ctx, w.Key, update)
		defer op.end()
		return do(op, ctx, w)
	}
}

func (op *operation) revalidateOnce(ctx context.Context, _ repair.Work) error {
	op.revalidate(ctx, rules.Revalidation)
	return nil
}

func (op *operation) fetchNoticed(ctx context.Context, _ repair.Work) error {
	req := request{trigger: rules.Notice, cause: CauseWatch, overrules: math.MaxUint64}
	if _, err := op.sync(ctx, req); worthRetrying(err) {
		op.oweRefresh(req)
	}
	return nil
}

func (s *Store) refreshAgain(ctx context.Context, w repair.Work) error {
	if w.Document == "" {
		s.changedAtSource(Change{})
	}
	return s.forKey(func(op *operation, ctx context.Context, w repair.Work) error {
		return op.fetchOwed(ctx, request{trigger: rules.Retry, cause: CauseRefresh, believe: w.Believe, overrules: w.Overrules})
	})(ctx, w)
}

func (op *operation) catchUp(ctx context.Context, _ repair.Work) error {
	op.pull(ctx)
	op.lookInS3(ctx)
	err := op.restore(ctx, rules.CatchUp)
	if !rules.Fetch(rules.Attempt{Trigger: rules.CatchUp}, op.freshness(op.held())).Needed() {
		return cmp.Or(err, op.redis.failure())
	}
	return op.fetchOwed(ctx, request{trigger: rules.CatchUp, cause: CauseRevalidate})
}

// fetchOwed keeps to the refill rate, which a rollback does not need.
func (op *operation) fetchOwed(ctx context.Context, req request) error {
	if !op.HasSource() {
		return nil
	}
	if op.freshness(op.held()) != rules.RolledBack {
		if err := op.store.refills.Wait(ctx); err != nil {
			return err
		}
	}
	if _, err := op.sync(ctx, req); worthRetrying(err) {
		return err
	}
	return nil
}

// pullIfKnown leaves a key alone that this node neither has nor is loading.
func (s *Store) pullIfKnown(ctx context.Context, w repair.Work) error {
	inUse := s.keys.find(docID{s.collection(w.Document), w.Key}) != nil
	return s.forKey(func(op *operation, ctx context.Context, _ repair.Work) error {
		before := op.held()
		if before == nil && !inUse {
			return nil
		}
		if op.redis = op.look(ctx, s.redis); op.redis.failure() != nil {
			return op.redis.err
		}
		op.lookInS3(ctx)
		err := cmp.Or(op.restore(ctx, rules.CatchUp), op.s3.failure())
		switch e := op.held(); {
		case op.redis.status == rules.NewerRelease:
			// This release cannot read the change, but the source has it too.
			s.changedAtSource(op.id.change())
		case op.freshness(e) == rules.Unverified:
			s.catchUpLater(op.id, e)
		case e.revision() != before.revision():
			op.state.interruptLoad()
		}
		return err
	})(ctx, w)
}

// catchUpLater has the source settle e, and makes it due until then.
func (s *Store) catchUpLater(id docID, e *entry) {
	if e.due.Store(0); !s.repairs.Try(id.work(taskCatchUp)) {
		s.repairs.Try(workFor(taskScanSource, Change{}))
	}
}

func (op *operation) copyToTiers(ctx context.Context, _ repair.Work) error {
	op.pull(ctx)
	op.lookInS3(ctx)
	_, err := op.restoreAll(ctx, rules.CatchUp)
	return err
}

func (op *operation) saveAndFinish(ctx context.Context, w repair.Work) (err error) {
	backoff.Sleep(ctx, time.Until(w.Since.Add(headStart)))
	s, st := op.store, op.state
	st.mu.Lock()
	if e := st.latest; e.needsSaving() {
		if err = op.save(ctx, e, s.diskIsHome() && e.Published); e.saved.Load() {
			err = nil
		}
	}
	weight := st.deferred
	st.deferred = 0
	st.mu.Unlock()
	if weight > 0 {
		s.keys.release(op.id, st)
		if e := s.memory.Peek(op.id); e != nil && !s.isClosed() {
			op.kind.Finish(e.value)
		}
		s.deferred.Add(-weight)
	}
	return err
}

func (s *Store) recordPurge(ctx context.Context, w repair.Work) error {
	if s.opts.Purger == nil {
		return nil
	}
	subject := Change{w.Document, w.Key}
	if c := s.collection(w.Document); c != nil {
		subject = c.subject(w.Key)
	}
	done, err := s.opts.Purger.Record(ctx, subject)
	if err == nil {
		done()
	}
	return err
}

func (s *Store) releaseLease(ctx context.Context, w repair.Work) error {
	if time.Since(w.Since) > time.Minute {
		return nil // it has run out by itself
	}
	err := s.fleet.commit(ctx, s.collection(w.Document).path(LivePrefix, w.Key), Write{Token: w.Lease})
	if errors.Is(err, ErrSuperseded) {
		return nil
	}
	return err
}
