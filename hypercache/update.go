package hypercache

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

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
	if !c.validKey(key) {
		return Outcome{}, ErrInvalidKey
	}
	record, err := c.document(key, body)
	if err != nil {
		return Outcome{}, err
	}
	next := &entry{Record: record}
	next.borrow(c.store.memory.peek(docID{c, key}))
	if err := c.prepare(key, next); err != nil {
		return Outcome{}, err
	}
	return c.publish(ctx, key, CausePublish, func(prior *entry) (*entry, error) {
		if etags != "" && (!c.answers(prior) || !prior.matches(etags)) {
			return nil, ErrPrecondition
		}
		return next.clone(), nil
	})
}

// Clear removes the document from every tier and every node, leaving a marker
// that keeps older copies out. The next read asks the source.
func (c *Collection) Clear(ctx context.Context, key string) (Outcome, error) {
	if !c.validKey(key) {
		return Outcome{}, ErrInvalidKey
	}
	return c.publish(ctx, key, CauseClear, func(*entry) (*entry, error) {
		return &entry{Record: envelope.Record{State: envelope.Cleared}}, nil
	})
}

// publish writes what edit makes of the fleet's latest entry, which no other
// write can change meanwhile.
func (c *Collection) publish(ctx context.Context, key string, cause Cause, edit func(prior *entry) (*entry, error)) (out Outcome, err error) {
	s, start := c.store, time.Now()
	defer s.track()()
	defer func() { c.emit(Event{Op: OpSync, Key: key, Cause: cause, Duration: time.Since(start), Err: err}) }()
	ctx, cancel := context.WithTimeout(ctx, s.patience())
	defer cancel()
	p := c.begin(ctx, key, true)
	defer p.end()

	var attempt *entry
	for {
		h, err := p.acquire(ctx, rankWrite, true, func(int64) bool { return true })
		if err != nil {
			return Outcome{}, unavailable(err)
		}
		if err = p.readyToPublish(ctx, h); err == nil {
			prior := p.held()
			if attempt != nil && prior.revision() == attempt.Revision {
				// S3 kept the attempt that Redis refused: finish that one.
				attempt, prior = attempt.clone(), nil
			} else if attempt, err = edit(prior); err != nil {
				p.release(ctx, h)
				return Outcome{}, err
			}
			attempt.Published = true
			out, err = p.write(ctx, h, job{cause: cause, rank: rankWrite, rewrite: true}, prior, attempt)
		}
		p.release(ctx, h)
		if !errors.Is(err, ErrSuperseded) || !pause(ctx, firstPoll) {
			return out, unavailable(err)
		}
	}
}

// readyToPublish makes sure that the held entry is the fleet's latest, and
// that the fleet can be told of a new one.
func (p *pass) readyToPublish(ctx context.Context, h *hold) error {
	if p.redis.err != nil {
		return p.redis.err
	}
	p.lookBelow(ctx)
	if p.diskIsHome() {
		p.recall(ctx)
	}
	if h.alone() || p.s3.newer || p.diskIsHome() && p.disk.newer {
		return fmt.Errorf("publish from a node that runs that release: %w", envelope.ErrNewer)
	}
	if errors.Is(p.s3.err, ErrDenied) {
		return nil
	}
	return p.s3.err
}

// Refresh loads the document from the source now and writes it through every
// tier. It is an operator's word: it overrules a publish, and believes
// [ErrMaybeGone]. While Redis is down it applies to this node, and is run
// again for the fleet when Redis returns.
func (c *Collection) Refresh(ctx context.Context, key string) (Outcome, error) {
	return c.run(ctx, key, true, job{cause: CauseRefresh, rank: rankRefresh, forced: true, rewrite: true, overrules: math.MaxUint64, believe: true})
}

// Notify is Refresh for a source that says that a document has changed. It
// does not believe [ErrMaybeGone] by itself, and since a source says so only
// once, a failure is also retried in the background until it works.
func (c *Collection) Notify(ctx context.Context, key string) (Outcome, error) {
	return c.notify(ctx, key, true, CauseRefresh)
}

func (c *Collection) notify(ctx context.Context, key string, eager bool, cause Cause) (Outcome, error) {
	out, err := c.run(ctx, key, eager, job{cause: cause, rank: rankRefresh, forced: true, shareable: true, overrules: math.MaxUint64})
	if errors.Is(err, ErrUnavailable) && !errors.Is(err, ErrInvalidDocument) {
		c.store.note(note{Change: Change{c.name, key}, Refresh: true})
	}
	return out, err
}

// Warm asks the source for the document, however fresh, and restarts its TTL.
// It leaves a standing publish alone. With Redis, it does not bring the
// document into this node's memory.
func (c *Collection) Warm(ctx context.Context, key string) (Outcome, error) {
	return c.run(ctx, key, c.store.redis == nil, job{cause: CauseWarm, forced: true, shareable: true})
}

// Repair makes every tier agree with the source, or with the latest publish
// where that stands.
func (c *Collection) Repair(ctx context.Context, key string) (Outcome, error) {
	out, err := c.run(ctx, key, false, job{cause: CauseWarm, forced: true, rewrite: true})
	if err != nil && !errors.Is(err, ErrNoSource) {
		return out, err
	}
	p := c.begin(ctx, key, false)
	defer p.end()
	err = p.spread(ctx)
	out.ETag = p.held().etag()
	return out, unavailable(err)
}

func (c *Collection) run(ctx context.Context, key string, eager bool, j job) (Outcome, error) {
	if !c.validKey(key) {
		return Outcome{}, ErrInvalidKey
	}
	if c.source == nil {
		return Outcome{}, ErrNoSource
	}
	defer c.store.track()()
	// The source sees nothing of the caller's context, but ends with it.
	detached, cancel := context.WithCancel(detach(ctx))
	defer cancel()
	defer context.AfterFunc(ctx, cancel)()
	p := c.begin(detached, key, eager)
	p.bulk = j.bulk()
	defer p.end()
	r, err := p.sync(detached, j)
	return r.Outcome, unavailable(err)
}
