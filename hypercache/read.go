package hypercache

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"strings"
	"time"

	"go.opentelemetry.io/otel/trace"
	"golang.org/x/sync/singleflight"

	"github.com/configshield/configshield/hypercache/internal/rules"
	"github.com/configshield/configshield/internal/envelope"
)

// revalidationWait is the longest that a read of what grants access waits. It is
// well within the 3 s after which posthog-go gives up.
const revalidationWait = 500 * time.Millisecond

// hit answers from memory if it can. If not, what it returns is for read.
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
		return c.decide(key, e, max(rules.Unchecked, c.assess(key, e, rules.Unasked)))
	}
	return Info{Stale: e.isStale(now), entry: e}, true
}

// decide applies [rules.Serve], and reports whether e is the answer at once.
func (c *Collection) decide(key string, e *entry, f rules.Freshness) (Info, bool) {
	info := Info{Stale: f.Stale(), entry: e}
	switch rules.Serve(c.policy, c.classify(e), f) {
	case rules.Load:
		return Info{}, false
	case rules.AwaitRevalidation:
		info.awaits = true
	case rules.ServeAndRevalidate:
		c.postpone(e, retryRevalidation)
		c.store.repairs.Try(docID{c, strings.Clone(key)}.work(taskRevalidate))
	}
	return info, !info.awaits
}

// read does the waiting that hit would not: for a load, a revalidation or both.
func (c *Collection) read(ctx context.Context, key string, info Info) (_ Info, err error) {
	if !c.kind.ValidKey(key) {
		return Info{}, ErrInvalidKey
	}
	// The key may be part of a long URL, which memory must not keep alive.
	key = strings.Clone(key)
	if !info.awaits {
		if info, err = c.collapse(ctx, &c.loads, key, c.load); !info.awaits {
			return info, err
		}
	}
	if _, err = c.collapse(ctx, &c.waits, key, c.awaitRevalidation); err != nil {
		return Info{}, err
	}
	// However that ended, the answer is what this node holds now.
	after, err := c.collapse(ctx, &c.loads, key, c.load)
	after.From = cmp.Or(after.From, info.From)
	return after, err
}

// collapse waits for the one call of fn that all readers of key share. It gets
// nothing of ctx but the trace span, so a reader who hangs up ends nobody's load.
func (c *Collection) collapse(ctx context.Context, group *singleflight.Group, key string, fn func(context.Context, string) (Info, error)) (Info, error) {
	if err := ctx.Err(); err != nil {
		return Info{}, err
	}
	detached := detach(ctx)
	call := group.DoChan(key, func() (any, error) {
		defer c.store.track()()
		return fn(detached, key)
	})
	select {
	case result := <-call:
		return result.Val.(Info), result.Err
	case <-ctx.Done():
		return Info{}, ctx.Err()
	}
}

func detach(ctx context.Context) context.Context {
	return trace.ContextWithSpan(context.Background(), trace.SpanFromContext(ctx))
}

// load reads down the tiers until one can answer.
func (c *Collection) load(ctx context.Context, key string) (info Info, err error) {
	// A load that ended since the caller looked has filled memory.
	if info, ok := c.hit(key); ok || info.awaits {
		return info, nil
	}
	s := c.store
	op := c.begin(ctx, key, forReader)
	defer op.end()

	if c.dedicated != nil {
		if info, ok := op.answerFromDedicated(ctx, op.look(ctx, c.dedicated)); ok {
			return info, nil
		}
	}
	// Any unknown key may be a real team's, so even in a flood Redis is asked.
	budget := op.budget()
	if s.fleet != nil && budget != nil && budget.Strained() {
		op.redis = op.consider(ctx, s.redis, op.parse(s.fleet.getInFlood(ctx, op.tierKey)))
	} else {
		op.redis = op.look(ctx, s.redis)
	}
	if op.redis.record != nil {
		if info, ok := op.answer(ctx); ok {
			return info, nil
		}
	}

	if budget = op.budget(); budget != nil {
		waiting, cancel := context.WithTimeout(ctx, s.opts.SourceTimeout)
		admitted := budget.Admit(waiting)
		if cancel(); !admitted {
			return op.answerAnyway(ctx, ErrOverBudget)
		}
		defer func() { budget.Settle(c.kind.Unbounded || !info.entry.isDocument()) }()
	}
	op.lookInS3(ctx)
	_ = op.restore(ctx, rules.Read) // left to the next revalidation
	if info, ok := op.answer(ctx); ok {
		return info, nil
	}

	if c.HasSource() {
		_, err = op.sync(ctx, request{trigger: rules.Read, cause: CauseLoad})
	} else {
		err = op.noteNeverPublished(ctx)
	}
	return op.answerAnyway(ctx, err)
}

// answer returns the held entry, unless the reader has to wait for a load.
func (op *operation) answer(ctx context.Context) (Info, bool) {
	e := op.serve(ctx)
	if e == nil {
		return Info{}, false
	}
	op.schedule(op.id.key, e)
	info, ok := op.decide(op.id.key, e, op.freshness(e))
	if info.From = op.from; info.awaits {
		e.due.Store(0)
	}
	return info, ok || info.awaits
}

// answerFromDedicated is answer, if the dedicated Redis has the held document.
// That is written after a change has been announced, so its word is checked.
func (op *operation) answerFromDedicated(ctx context.Context, l lookup) (Info, bool) {
	if held := op.held(); !held.isDocument() || l.beside(held) != rules.Same {
		return Info{}, false
	}
	defer op.store.repairs.Try(op.work(taskPull))
	return op.answer(ctx)
}

// answerAnyway returns the held entry, however old, or else err.
func (op *operation) answerAnyway(ctx context.Context, err error) (Info, error) {
	e := op.serve(ctx)
	switch {
	case err != nil && e == nil:
		return Info{}, unavailable(err)
	case err != nil:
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

// awaitRevalidation returns once the key is revalidated, or has taken too long.
// If it is still due then, the next readers are spared the wait.
func (c *Collection) awaitRevalidation(ctx context.Context, key string) (Info, error) {
	op := c.begin(ctx, key, admit)
	defer op.end()
	before, ended, done := op.held(), make(chan struct{}), c.store.track()
	go func() {
		defer done()
		defer close(ended)
		revalidation := c.begin(ctx, key, admit)
		defer revalidation.end()
		revalidation.revalidate(ctx, rules.Read)
	}()
	select {
	case <-ended:
	case <-time.After(revalidationWait):
	}
	if before != nil && before.isDue(c.store.clock.Uptime()) {
		c.postpone(before, retryRevalidation)
	}
	return Info{}, nil
}

// revalidate checks the held entry: against the shared tiers first, since
// another node may just have asked the source.
func (op *operation) revalidate(ctx context.Context, trigger rules.Trigger) {
	s := op.store
	op.pull(ctx)
	op.lookInS3(ctx)
	_ = op.restore(ctx, trigger) // left to the next revalidation
	e := op.held()
	switch f := op.freshness(e); {
	case e == nil:
		return
	case !f.Due() && (op.HasSource() || op.tierFailure() == nil):
		op.schedule(op.id.key, e)
		return
	case !f.Due(), !op.HasSource(), f != rules.RolledBack && s.source.Open():
		return
	case f == rules.Outdated && !s.refills.Allow():
		// At random, or all that were turned away would return together.
		op.postpone(e, rand.N(time.Second))
		return
	}
	switch _, err := op.sync(ctx, request{trigger: trigger, cause: CauseRevalidate}); {
	case errors.Is(err, errBusy):
		op.postpone(op.held(), retryRevalidation/10)
	case errors.Is(err, ErrInvalidDocument):
		op.postpone(op.held(), 4*retryRevalidation)
	case err != nil:
		op.postpone(op.held(), retryRevalidation)
	}
}
