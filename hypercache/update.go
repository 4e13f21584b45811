package hypercache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/configshield/configshield/hypercache/internal/rules"
	"github.com/configshield/configshield/internal/envelope"
)

// Set publishes body under key, in every tier and on every node. It returns
// [ErrInvalidDocument] having changed nothing, or [ErrUnavailable] if a tier
// could not be written, in which case the change may yet appear.
//
// A source stays the truth: [Collection.Refresh] overrules a publish at once,
// and a revalidation does after five minutes.
func (c *Collection) Set(ctx context.Context, key string, body []byte) (Outcome, error) {
	return c.SetIfMatch(ctx, key, body, "")
}

// SetIfMatch is Set, but returns [ErrPrecondition] unless etags is empty, or
// lists the stored document's ETag, or is * and there is a document.
func (c *Collection) SetIfMatch(ctx context.Context, key string, body []byte, etags string) (Outcome, error) {
	return c.Publish(ctx, key, body, PublishOptions{IfMatch: etags})
}

// PublishStands is how long a publish without a pin lasts over a source.
const PublishStands = rules.PublishStands

// PublishOptions are those of [Collection.Publish].
type PublishOptions struct {
	// IfMatch is as for [Collection.SetIfMatch].
	IfMatch string
	// Pin keeps the document for that long, whatever content the source has and
	// whoever refreshes it. Its removal at the source still goes through. Without
	// one, a pin that is in force goes on.
	Pin time.Duration
}

// Publish is [Collection.Set] with options.
func (c *Collection) Publish(ctx context.Context, key string, body []byte, opts PublishOptions) (Outcome, error) {
	return c.publishBody(ctx, key, body, CausePublish, opts)
}

func (c *Collection) publishBody(ctx context.Context, key string, body []byte, cause Cause, opts PublishOptions) (Outcome, error) {
	if !c.kind.ValidKey(key) {
		return Outcome{}, ErrInvalidKey
	}
	record, err := c.fromBody(key, body)
	if err != nil {
		return Outcome{}, err
	}
	next := &entry{Record: record}
	next.reuse(c.store.memory.Peek(docID{c, key}))
	if err := c.decode(key, next); err != nil {
		return Outcome{}, err
	}
	return c.publishEntry(ctx, key, next, request{cause: cause}, opts)
}

// publishEntry takes a document that has been checked.
func (c *Collection) publishEntry(ctx context.Context, key string, next *entry, req request, opts PublishOptions) (out Outcome, err error) {
	var pin int64
	if opts.Pin != 0 {
		if pin, err = c.listPin(ctx, key, opts.Pin); err != nil {
			return Outcome{}, err
		}
	}
	out, err = c.publish(ctx, key, req, func(held *entry) (*entry, error) {
		if !c.usable(held) {
			held = nil
		}
		if opts.IfMatch != "" && !held.matches(opts.IfMatch) {
			return nil, ErrPrecondition
		}
		reverted := req.cause == CauseRevert && c.HasSource()
		next.Hold = rules.HoldOnPublish(held.record(), c.store.clock.Now(), pin, reverted)
		if !c.HasSource() && next.Hold != nil && next.Hold.Pinned == 0 {
			next.Hold = nil // there is no source to remember
		}
		return next.clone(), nil
	})
	if err == nil && next.Hold != nil {
		now := c.store.clock.Now()
		out.HeldBy, out.PinnedUntil = holdReasons[rules.Keep(rules.HoldOf(&next.Record, now), false, rules.Repeats)], pinnedUntil(&next.Record, now)
	}
	return out, err
}

// Clear removes the document from every tier and every node, leaving a marker
// that keeps older copies out. The next read asks the source.
func (c *Collection) Clear(ctx context.Context, key string) (Outcome, error) {
	if !c.kind.ValidKey(key) {
		return Outcome{}, ErrInvalidKey
	}
	return c.publish(ctx, key, request{cause: CauseClear}, func(*entry) (*entry, error) {
		return &entry{Record: envelope.Record{State: envelope.Cleared}}, nil
	})
}

// publish writes what edit makes of the fleet's latest entry, which no other
// write can change meanwhile. It returns an error of edit's as it is.
func (c *Collection) publish(ctx context.Context, key string, req request, edit func(held *entry) (*entry, error)) (out Outcome, err error) {
	start := time.Now()
	defer c.store.track()()
	defer func() { c.emit(Event{Op: OpSync, Key: key, Cause: req.cause, Duration: time.Since(start), Err: err}) }()
	if err := c.store.clash(); err != nil && !c.kind.Internal {
		return Outcome{}, err
	}
	m := resident
	if memoryIsHome := c.store.diskIsHome() && c.store.disk == nil; req.imported && !memoryIsHome {
		m = ifResident
	}
	op := c.begin(ctx, key, m)
	defer op.end()

	req.trigger, req.by = rules.Publish, attributionOf(ctx)
	var attempt *entry
	var refusal error
	err = op.withLease(ctx, req, func(int64) bool { return true }, func(ctx context.Context, l *lease) (err error) {
		if err := op.readyToPublish(ctx); err != nil {
			return err
		}
		change := op.newWrite(l, req)
		if attempt != nil && change.held.revision() == attempt.Revision {
			// S3 kept the attempt that Redis refused: finish that one.
			attempt, change.earlier = attempt.clone(), nil
		} else if attempt, refusal = edit(change.held); refusal != nil {
			return nil
		}
		attempt.Published, attempt.Written, attempt.Checked = true, 0, 0
		attempt.Private = change.held.isDocument() && change.held.Private
		attempt.saved.Store(false)
		change.next = attempt
		out, err = op.write(ctx, change)
		return err
	})
	return out, cmp.Or(refusal, unavailable(err))
}

// readyToPublish makes sure that the held entry is the fleet's latest, and
// that the fleet can be told of a new one.
func (op *operation) readyToPublish(ctx context.Context) error {
	if err := op.redis.failure(); err != nil {
		return err
	}
	if op.lookInS3(ctx); op.store.diskIsHome() {
		op.readDisk(ctx)
	}
	newer := op.redis.status == rules.NewerRelease || op.s3.status == rules.NewerRelease
	if newer || op.store.diskIsHome() && op.disk.status == rules.NewerRelease {
		return fmt.Errorf("publish from a node that runs that release: %w", envelope.ErrNewer)
	}
	return op.s3.failure()
}

// Refresh loads the document from the source now and writes it through every
// tier. It is an operator's word: it overrules a publish, though no pin, revert or
// freeze, and believes [ErrMaybeGone]. While Redis is down it applies to this node, and is run
// again for the fleet when Redis returns.
func (c *Collection) Refresh(ctx context.Context, key string) (Outcome, error) {
	return c.run(ctx, key, resident, request{trigger: rules.Refresh, cause: CauseRefresh, believe: true, overrules: math.MaxUint64})
}

// Notify is Refresh for a source that says that a document has changed. It
// does not believe [ErrMaybeGone] by itself, and since a source says so only
// once, a failure is also retried in the background, for up to a day.
func (c *Collection) Notify(ctx context.Context, key string) (Outcome, error) {
	return c.run(ctx, key, resident, request{trigger: rules.Notice, cause: CauseRefresh, overrules: math.MaxUint64})
}

// Warm asks the source for the document, however fresh, and restarts its TTL.
// It leaves a standing publish alone. With Redis, it does not bring the
// document into this node's memory.
func (c *Collection) Warm(ctx context.Context, key string) (Outcome, error) {
	m := ifResident
	if c.store.redis == nil {
		m = resident
	}
	return c.run(ctx, key, m, request{trigger: rules.Warm, cause: CauseWarm})
}

// Repair makes every tier agree with the source, or with the latest publish
// where that stands, even if only this node's disk has it. It fails if they
// cannot be made to.
func (c *Collection) Repair(ctx context.Context, key string) (Outcome, error) {
	out, err := c.run(ctx, key, ifResident, request{trigger: rules.Repair, cause: CauseWarm})
	if err != nil && !errors.Is(err, ErrNoSource) {
		return out, err
	}
	op := c.begin(ctx, key, ifResident)
	defer op.end()
	op.redis = op.look(ctx, c.store.redis)
	op.s3 = op.look(ctx, c.store.s3)
	restored, err := op.restoreAll(ctx, rules.Repair, c.store.disk)
	if out.ETag = ""; c.usable(op.held()) {
		out.ETag = op.held().etag()
	}
	if err = cmp.Or(err, op.tierFailure()); err == nil && !restored && out.ETag != "" && !c.store.diskIsHome() {
		err = errors.New("only this node has the document, and no source has confirmed it")
	}
	return out, unavailable(err)
}

func (c *Collection) run(ctx context.Context, key string, m mode, req request) (Outcome, error) {
	if !c.kind.ValidKey(key) {
		return Outcome{}, ErrInvalidKey
	}
	if !c.HasSource() {
		return Outcome{}, ErrNoSource
	}
	defer c.store.track()()
	req.by = attributionOf(ctx)
	// The source sees nothing of the caller's context, but ends with it.
	detached, cancel := context.WithCancel(detach(ctx))
	defer cancel()
	defer context.AfterFunc(ctx, cancel)()
	op := c.begin(detached, key, m)
	defer op.end()
	out, err := op.sync(detached, req)
	if err == nil && req.trigger == rules.Warm && op.freshness(op.held()) == rules.Standing {
		// The source was not asked, but the tiers may lack the publish.
		_, err = op.restoreAll(detached, rules.Repair)
	}
	return out, unavailable(err)
}
