package hypercache

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/configshield/configshield/hypercache/internal/rules"
	"github.com/configshield/configshield/internal/envelope"
)

// A request is a reason to write a key.
type request struct {
	trigger rules.Trigger
	cause   Cause
	by      Attribution
	// imported marks a publish as one of many.
	imported bool
	// believe takes a weak 404 at its word.
	believe bool
	// recheck asks again about a doubted document, however fresh.
	recheck bool
	// overrules is the highest revision of a standing publish that the source
	// may replace.
	overrules uint64
	// conditional lets the source be asked with the earlier copy's validator.
	conditional bool
}

// bulk reports whether the request is one of many that no reader waits for.
func (r request) bulk() bool { return r.cause == CauseWarm || r.imported }

// rewrites reports whether the request trusts no cached copy.
func (r request) rewrites() bool { return r.trigger.Announced() || r.trigger == rules.Repair }

// An Outcome is the result of a write.
type Outcome struct {
	// ETag is that of the stored document, or empty if there is none.
	ETag string
	// Changed is false if the content is what it was.
	Changed bool
	// Doubted means that the source answered [ErrMaybeGone], and that the earlier
	// document was kept.
	Doubted bool
	// HeldBy is set if the document stays in spite of the source.
	HeldBy HoldReason
	// PinnedUntil is zero unless it is pinned.
	PinnedUntil time.Time
}

// sync brings the key in line with the source. A notice that fails is owed, since
// a source says so only once.
func (op *operation) sync(ctx context.Context, req request) (Outcome, error) {
	start := time.Now()
	result, err := op.syncOnce(ctx, req)
	doubted := err == nil && result.Doubted
	if doubted && req.trigger != rules.CrossCheck && !op.kind.SeldomRemoved && op.sourceFindsAnother(ctx) {
		// Asking again puts the other key between two 404s, in case the source
		// recovered just after the first.
		again := req
		again.believe = true
		result, err = op.syncOnce(ctx, again)
		doubted = err != nil
	}
	if doubted && !req.recheck && op.rechecksDoubts() {
		op.store.repairs.Owe(op.work(taskRecheck)) // with no room, it waits for a reader
	}
	if req.trigger == rules.Notice && worthRetrying(err) {
		op.oweRefresh(req, op.store.clock.Now())
	}
	if !errors.Is(err, errBusy) {
		op.emit(Event{Op: OpSync, Key: op.id.key, Cause: req.cause, Duration: time.Since(start), Err: err})
	}
	return result, err
}

func (op *operation) syncOnce(ctx context.Context, req request) (result Outcome, err error) {
	needed := func(asked int64) bool {
		held := op.held()
		result = Outcome{ETag: held.etag()}
		attempt := rules.Attempt{
			Trigger: req.trigger, MayOverrule: held.revision() <= req.overrules, Overtaken: held != nil && held.Checked > asked, Confirming: req.believe || req.recheck,
		}
		return rules.Fetch(attempt, op.freshness(held)).Needed()
	}
	err = op.withLease(ctx, req, needed, func(ctx context.Context, l *lease) (err error) {
		if req.trigger == rules.Retry && op.redis.failure() != nil {
			return op.redis.err // it is owed to the fleet, which cannot be told yet
		}
		_ = op.checkS3AndRestore(ctx) // S3 may know of a publish; the source can do without it
		if needed(l.began) {
			result, err = op.fetchAndWrite(ctx, l, req)
		}
		return err
	})
	return result, err
}

func (op *operation) fetchAndWrite(ctx context.Context, l *lease, req request) (result Outcome, err error) {
	c := op.newWrite(l, req)
	if c.next = op.fromArchive(ctx, c); c.next != nil {
		c.cause = CauseRollback
		return op.write(ctx, c)
	}
	req.conditional = c.earlier != nil && op.policy.TrustsValidator(&c.earlier.Record, l.began, op.redis.beside(c.earlier), op.s3.beside(c.earlier))
	c.next, err = op.ask(l.ctx, req, c.earlier)
	if cause := context.Cause(l.ctx); errors.Is(cause, ErrSuperseded) {
		return result, cause
	}

	if errors.Is(err, ErrMaybeGone) && !req.believe {
		// The document is only kept if S3 does not know of its removal.
		if op.lookInS3(ctx); op.held().revision() != c.held.revision() {
			return result, ErrSuperseded
		}
		c = op.newWrite(l, req)
	}

	var doubtedSince int64
	if c.earlier != nil {
		doubtedSince = c.earlier.Doubted
	}
	conclusion := rules.Conclude(rules.Weigh(answerOf(err), req.believe || op.isRivals(c.earlier.record()), doubtedSince, l.began), req.trigger, c.facts)
	if conclusion == rules.WriteNothing {
		return result, err
	}
	if conclusion == rules.WriteDocument {
		op.sourceFound(op.id.key)
		op.found = true
	}
	fleets, answer := op.fleetsCopy(c), answerHash(conclusion, c)
	if why := op.keeping(ctx, fleets, answer, l.began); why.Kept() {
		return op.keep(ctx, c, fleets, why, answer)
	}
	switch conclusion {
	case rules.WriteMissing:
		c.next = &entry{Record: envelope.Record{State: envelope.Missing}}
	case rules.WriteTombstone:
		c.next = &entry{Record: envelope.Record{State: envelope.Removed}}
	case rules.ShareLocal:
		c.next = &entry{Record: c.earlier.Record}
		if uint64(c.earlier.Checked) < req.overrules {
			// The copy is from before the announcement, so the fetch is still owed.
			_, writeErr := op.write(ctx, c)
			return result, cmp.Or(writeErr, err)
		}
	case rules.WriteDoubted, rules.DoubtLocally:
		if !op.rechecksDoubts() {
			op.store.doubting.Store(true)
		}
		c.next = &entry{Record: c.earlier.Record}
		c.next.Doubted, c.next.Checked, c.next.Published = cmp.Or(doubtedSince, l.began), l.began, false
	}
	if conclusion == rules.DoubtLocally {
		op.stamp(c)
		c.next.origin, c.next.Source = c.earlier.origin, c.earlier.Source
		return Outcome{ETag: c.next.etag(), Doubted: true}, op.confirm(ctx, c)
	}
	result, err = op.write(ctx, c)
	if result.Doubted = conclusion == rules.WriteDoubted; !result.Doubted {
		op.from = FromSource
	}
	return result, err
}

// ask fetches the document and checks it.
func (op *operation) ask(ctx context.Context, req request, earlier *entry) (_ *entry, err error) {
	defer func() { op.noteFetchResult(op.id.key, err) }()
	record, err := op.fetch(ctx, op.id.key, earlier, req)
	if err != nil {
		return nil, err
	}
	e := &entry{Record: record}
	e.reuse(earlier)
	// Only a body that decodes may reach the tiers. A bulk job that leaves
	// memory alone is spared that if Normalize has checked it.
	if op.mode != ifResident || op.kind.Normalize == nil || op.store.memory.Peek(op.id) != nil {
		return e, op.decode(op.id.key, e)
	}
	return e, op.pack(op.id.key, e)
}
