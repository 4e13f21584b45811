package hypercache

import (
	"context"
	"strings"
	"time"

	"go.opentelemetry.io/otel/trace"

	"github.com/configshield/configshield/hypercache/internal/rules"
	"github.com/configshield/configshield/internal/envelope"
)

// revalidationWait is the longest that a read of what grants access waits. It is
// well within the 3 s after which posthog-go gives up.
const revalidationWait = 500 * time.Millisecond

// hit answers from memory if it can.
func (c *Collection) hit(key string) (Info, bool) {
	s := c.store
	e := s.memory.Get(docID{c, key})
	if e == nil {
		return Info{}, false
	}
	now := s.clock.RoughUptime()
	due := e.isDue(now)
	if e.epoch.Load() != s.epoch.Load() {
		c.schedule(key, e)
		due = due || e.isDue(now)
	}
	if due {
		// An entry that is due and yet fresh is due for a look at the shared tiers.
		return c.decide(key, e, max(rules.Unchecked, c.assess(key, e, rules.Unasked)))
	}
	return Info{Stale: e.isStale(now), entry: e}, true
}

// decide applies [rules.Serve], and reports whether e is the answer at once.
func (c *Collection) decide(key string, e *entry, f rules.Freshness) (Info, bool) {
	switch rules.Serve(c.policy, c.classify(e), f) {
	case rules.Load, rules.LoadBriefly:
		e.due.Store(0)
		return Info{}, false
	case rules.ServeAndRevalidate:
		c.postpone(e, retryRevalidation)
		c.store.repairs.Try(docID{c, strings.Clone(key)}.work(taskRevalidate))
	}
	return Info{Stale: f.Stale(), entry: e}, true
}

// miss waits for the one load of key that all its readers share. That gets nothing
// of ctx but the trace span, so a reader who hangs up ends nobody's load.
func (c *Collection) miss(ctx context.Context, key string) (Info, error) {
	if !c.kind.ValidKey(key) {
		return Info{}, ErrInvalidKey
	}
	if err := ctx.Err(); err != nil {
		return Info{}, err
	}
	// The key may be part of a long URL, which memory must not keep alive.
	key, detached := strings.Clone(key), detach(ctx)
	loaded := c.loads.DoChan(key, func() (any, error) {
		defer c.store.track()()
		// A load that ended since the caller looked has filled memory.
		if info, ok := c.hit(key); ok {
			return info, nil
		}
		return c.load(detached, key)
	})
	var tooLong <-chan time.Time
	if c.policy.GrantsAccess || c.store.sourceIsFailing() {
		tooLong = time.Tick(revalidationWait)
	}
	for {
		select {
		case result := <-loaded:
			return result.Val.(Info), result.Err
		case <-ctx.Done():
			return Info{}, ctx.Err()
		case <-tooLong:
			// The load goes on. Until it ends, this reader and the next get what there is.
			if e := c.store.memory.Peek(docID{c, key}); c.usable(e) && c.answersSlowLoad(e) {
				c.postpone(e, retryRevalidation)
				return Info{Stale: e.isStale(c.store.clock.Uptime()), entry: e}, nil
			}
		}
	}
}

// answersSlowLoad reports whether a reader gets e when its load takes long. A slow source
// can still answer, so a foreign copy waits for it unless it is known to be failing.
func (c *Collection) answersSlowLoad(e *entry) bool {
	if c.isForeign(&e.Record) {
		return c.store.sourceIsFailing()
	}
	return c.policy.GrantsAccess
}

func detach(ctx context.Context) context.Context {
	return trace.ContextWithSpan(context.Background(), trace.SpanFromContext(ctx))
}

// load reads down the tiers until one can answer.
func (c *Collection) load(ctx context.Context, key string) (info Info, err error) {
	s := c.store
	op := c.begin(ctx, key, forReader)
	defer op.end()

	if c.dedicated != nil {
		if info, ok := op.answerFrom(ctx, c.dedicated, op.look(ctx, c.dedicated)); ok {
			return info, nil
		}
	}
	// Any unknown key may be a real team's, so even in a flood Redis is asked.
	budget := op.budget()
	if s.fleet != nil && budget != nil && budget.Strained() {
		op.redis = op.lookInFlood(ctx)
	} else {
		op.redis = op.look(ctx, s.redis)
	}
	if info, ok := op.answerFrom(ctx, s.redis, op.redis); ok {
		return info, nil
	}

	if budget = op.budget(); budget != nil {
		waiting, cancel := context.WithTimeout(ctx, s.opts.SourceTimeout)
		admitted := budget.Admit(waiting)
		cancel()
		if !admitted {
			return op.answerAnyway(ctx, ErrOverBudget)
		}
		defer func() { budget.Settle(c.kind.Unbounded || !info.entry.isDocument()) }()
	}
	_ = op.checkS3AndRestore(ctx) // what fails is left to the next revalidation
	if info, ok := op.answer(ctx); ok {
		return info, nil
	}

	switch {
	case !c.HasSource():
		err = op.noteNeverPublished(ctx)
	case c.classify(op.held()).IsDocument():
		_, err = op.sync(ctx, request{trigger: rules.Read, cause: CauseRevalidate})
	default:
		_, err = op.sync(ctx, request{trigger: rules.Read, cause: CauseLoad})
	}
	return op.answerAnyway(ctx, err)
}

// answer returns the held entry, unless the reader has to wait for the source.
func (op *operation) answer(ctx context.Context) (Info, bool) {
	e := op.makeResident(ctx)
	if e == nil {
		return Info{}, false
	}
	info, ok := op.decide(op.id.key, e, op.freshness(e))
	info.From = op.from
	return info, ok
}

// answerFrom is answer, if one of the Redis tiers has the held entry. The dedicated
// one is written after a change has been announced, so its word is checked.
func (op *operation) answerFrom(ctx context.Context, t *tier, l lookup) (Info, bool) {
	switch held := op.held(); {
	case l.beside(held) != rules.Same, t == op.dedicated && !held.isDocument():
		return Info{}, false
	case t == op.dedicated:
		defer op.store.repairs.Try(op.work(taskPull))
	}
	return op.answer(ctx)
}

// answerAnyway returns the held entry, however old, or else err.
func (op *operation) answerAnyway(ctx context.Context, err error) (Info, error) {
	e := op.makeResident(ctx)
	switch {
	case err != nil && e == nil:
		return Info{}, unavailable(err)
	case err != nil, op.isForeign(e.record()):
		op.postpone(e, retryRevalidation)
	case e == nil:
		// The load worked. Either it took longer than the TTL, or the key was
		// cleared before it could be read.
		if e = op.held(); e == nil || e.State == envelope.Cleared || e.isDocument() && !e.decoded {
			return op.load(ctx, op.id.key)
		}
	}
	return Info{From: op.from, Stale: e.isStale(op.store.clock.Uptime()), entry: e}, nil
}

// noteNeverPublished concludes that there is no such document, where there is no
// source to ask, provided that the home of published documents has said so.
// Something was published if that has a value, readable or not.
func (op *operation) noteNeverPublished(ctx context.Context) error {
	home := op.disk
	if op.store.s3 != nil {
		home = op.s3
	} else if op.store.redis != nil {
		home = op.redis
	}
	if op.redis.status == rules.NewerRelease {
		home = op.redis
	}
	held := op.held()
	if home.err != nil || op.usable(held) {
		return home.err
	}
	missing := envelope.Record{State: envelope.Missing, Head: envelope.Head{Checked: op.store.clock.Now()}}
	return op.installOwn(ctx, &entry{Record: missing}, held)
}
