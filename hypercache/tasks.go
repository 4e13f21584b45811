package hypercache

import (
	"context"
	"math"
	"math/rand/v2"
	"time"

	"github.com/configshield/configshield/hypercache/internal/repair"
	"github.com/configshield/configshield/hypercache/internal/rules"
	"github.com/configshield/configshield/internal/lib/backoff"
)

// headStart lets a reader's reply leave before the work behind it begins.
const headStart = 2 * time.Millisecond

// revalidate checks what a read found due: against the shared tiers first, since
// another node may just have asked the source. It never fails, since a later read
// asks again.
func (op *operation) revalidate(ctx context.Context, _ repair.Work) error {
	op.pull(ctx)
	tierErr := op.checkS3AndRestore(ctx)
	e := op.held()
	switch f := op.freshness(e); {
	case e == nil, !op.HasSource() && tierErr != nil:
	case !f.Due():
		op.schedule(op.id.key, e)
	case !op.HasSource(), f != rules.RolledBack && op.store.source.Open():
	case f == rules.Outdated && !op.store.refills.Allow():
		// At random, or all that were turned away would return together.
		op.postpone(e, rand.N(time.Second))
	default:
		if _, err := op.sync(ctx, request{trigger: rules.Revalidation, cause: CauseRevalidate}); err != nil {
			op.postpone(op.held(), retryAfter(err))
		}
	}
	return nil
}

func (op *operation) fetchNoticed(ctx context.Context, _ repair.Work) error {
	_, _ = op.sync(ctx, request{trigger: rules.Notice, cause: CauseWatch, overrules: math.MaxUint64}) // a failure is owed
	return nil
}

func (op *operation) refreshAgain(ctx context.Context, w repair.Work) error {
	return op.fetchOwed(ctx, request{trigger: rules.Retry, cause: CauseRefresh, believe: w.Believe, overrules: w.Overrules})
}

func (op *operation) catchUp(ctx context.Context, _ repair.Work) error {
	op.pull(ctx)
	_ = op.checkS3AndRestore(ctx) // a tier that comes back is scanned
	e := op.held()
	// Anybody can make up keys, and only readers' lookups are rationed.
	madeUp := op.classify(e) == rules.Missing && op.redis.beside(e) != rules.Conflicting
	if madeUp || !rules.Fetch(rules.Attempt{Trigger: rules.CatchUp}, op.freshness(e)).Needed() {
		return nil
	}
	return op.fetchOwed(ctx, request{trigger: rules.CatchUp, cause: CauseRevalidate})
}

// fetchOwed keeps to the refill rate, which a rollback does not need.
func (op *operation) fetchOwed(ctx context.Context, req request) (err error) {
	if !op.HasSource() {
		return nil
	}
	if op.freshness(op.held()) != rules.RolledBack {
		err = op.store.refills.Wait(ctx)
	}
	if err == nil {
		_, err = op.sync(ctx, req)
	}
	if !worthRetrying(err) {
		return nil
	}
	return err
}

// takeChange follows another node's change, unless this node neither has the key
// nor is at work on it.
func (op *operation) takeChange(ctx context.Context, _ repair.Work) error {
	s, before := op.store, op.held()
	if before == nil && !s.keys.hasOtherUsers(op.state) {
		return nil
	}
	if op.redis = op.look(ctx, s.redis); op.redis.failure() != nil {
		return op.redis.err
	}
	err := op.checkS3AndRestore(ctx)
	switch e := op.held(); {
	case op.redis.status == rules.NewerRelease, op.redis.status == rules.Foreign:
		// This node cannot use the change, but its source may have it too.
		s.changedAtSource(op.id.asChange())
	case op.freshness(e) == rules.Unverified:
		s.catchUpLater(op.id, e)
	case e.revision() != before.revision():
		op.state.interruptLoad()
	}
	return err
}

func (op *operation) copyToTiers(ctx context.Context, _ repair.Work) error {
	op.redis = op.look(ctx, op.store.redis) // whole, so that nothing has to be encoded again
	_, err := op.restoreAll(ctx, rules.CatchUp)
	return err
}

func (op *operation) saveAndFinish(ctx context.Context, w repair.Work) (err error) {
	backoff.Sleep(ctx, time.Until(w.Since.Add(headStart)))
	s, st := op.store, op.state
	st.mu.Lock()
	e, deferred := st.latest, st.deferred
	op.encoded, st.encoded, st.deferred = st.encoded, nil, 0
	if e.needsSaving() {
		err = op.save(ctx, e, s.diskIsHome() && e.Published)
	}
	st.mu.Unlock()
	if deferred > 0 {
		if e != nil && s.memory.Peek(op.id) == e && !s.isClosed() {
			op.kind.Finish(e.value)
			if op.kind.Shrink != nil {
				op.Reweigh(op.id.key, Info{entry: e}) // its first reader may have found the key busy
			}
		}
		s.keys.release(op.id, st)
		s.deferred.Add(-deferred)
	}
	return ignoreSuperseded(err)
}

func (op *operation) releaseLease(ctx context.Context, w repair.Work) error {
	if time.Since(w.Since) > time.Minute {
		return nil // it has run out by itself
	}
	return ignoreSuperseded(op.store.fleet.commit(ctx, op.tierKey, Write{Token: w.Lease}))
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
