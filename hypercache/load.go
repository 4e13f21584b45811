package hypercache

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"go.opentelemetry.io/otel/trace"
	"golang.org/x/sync/errgroup"

	"github.com/configshield/configshield/internal/envelope"
	"github.com/configshield/configshield/internal/lib/budget"
)

const (
	// batchSize is how many keys go to Redis in one round trip.
	batchSize = 256
	// batchLoads is how many keys of a batch go past Redis at a time.
	batchLoads = 16
)

// miss waits for the one load of key that all its readers share.
func (c *Collection) miss(ctx context.Context, key string) (Info, error) {
	if !c.validKey(key) {
		return Info{}, ErrInvalidKey
	}
	if err := ctx.Err(); err != nil {
		return Info{}, err
	}
	// The key may be part of a long URL, which memory must not keep alive.
	key = strings.Clone(key)
	detached := detach(ctx)
	flight := c.flights.DoChan(key, func() (any, error) {
		defer c.store.track()()
		// A flight that landed since the caller looked has filled memory.
		if info, ok := c.hit(key); ok {
			return info, nil
		}
		return c.load(detached, key)
	})
	select {
	case result := <-flight:
		return result.Val.(Info), result.Err
	case <-ctx.Done():
		return Info{}, ctx.Err()
	}
}

// detach returns a context with nothing of ctx but its trace span.
func detach(ctx context.Context) context.Context {
	return trace.ContextWithSpan(context.Background(), trace.SpanFromContext(ctx))
}

// load reads down the tiers until one can answer.
func (c *Collection) load(ctx context.Context, key string) (info Info, err error) {
	s := c.store
	p := c.begin(ctx, key, true)
	p.reading = true
	defer p.end()

	if c.dedicated {
		var dedicated finding
		p.look(ctx, s.dedicated, &dedicated)
		if info, ok := p.answerFrom(ctx, s.dedicated, dedicated); ok {
			return info, nil
		}
	}
	p.lookInRedis(ctx)
	if p.redis.revision != 0 {
		if info, ok := p.answer(ctx); ok {
			return info, nil
		}
	}

	if b := p.budget(); b != nil {
		waiting, cancel := context.WithTimeout(ctx, s.opts.SourceTimeout)
		admitted := b.Admit(waiting)
		cancel()
		if !admitted {
			return p.fallBack(ctx, ErrOverBudget)
		}
		defer func() { b.Settle(c.ownBudget != nil || !info.entry.isDocument()) }()
	}

	p.lookBelow(ctx)
	p.fillRedis(ctx)
	if info, ok := p.answer(ctx); ok {
		return info, nil
	}
	if c.source == nil {
		return p.fallBack(ctx, p.neverPublished(ctx))
	}
	_, err = p.sync(ctx, job{cause: CauseLoad})
	return p.fallBack(ctx, err)
}

// answer returns the held entry if the reader need not wait for the source.
func (p *pass) answer(ctx context.Context) (Info, bool) {
	e := p.serve(ctx)
	if e == nil {
		return Info{}, false
	}
	due := p.wantsFetch(e)
	if !e.isDocument() {
		if due || p.source == nil && p.redis.revision == 0 {
			return Info{}, false
		}
	} else if due || p.redis.lacks(e) {
		p.postpone(e, maxRetry)
		p.store.revalidations.push(p.id)
	}
	return p.info(e), true
}

// answerFrom is answer, if t has the held entry. The dedicated Redis is written
// after a change has been announced, so its word is checked in the background.
func (p *pass) answerFrom(ctx context.Context, t *tier, f finding) (Info, bool) {
	held := p.held()
	if held == nil || f.revision != held.Revision || t != p.store.redis && !held.isDocument() {
		return Info{}, false
	}
	info, ok := p.answer(ctx)
	if ok && t != p.store.redis {
		p.store.announced.push(p.id)
	}
	return info, ok
}

// fallBack returns the held entry, however old, or else err.
func (p *pass) fallBack(ctx context.Context, err error) (Info, error) {
	e := p.serve(ctx)
	switch {
	case e != nil && err != nil:
		p.postpone(e, maxRetry)
	case e == nil && err == nil:
		// The load worked. Either it took longer than the TTL, or the key was
		// cleared before it could be read.
		if e = p.held(); e == nil || e.State == envelope.Cleared || e.isDocument() && !e.ready {
			return p.load(ctx, p.id.key)
		}
	case e == nil:
		return Info{}, unavailable(err)
	}
	return p.info(e), nil
}

func (p *pass) info(e *entry) Info {
	return Info{From: p.from, Stale: e.stale(p.store.clock.uptime()), entry: e}
}

// budget returns what a lookup past Redis has to be paid from, or nil if the
// key is known to be real or there is nothing past Redis to protect.
func (p *pass) budget() *budget.Budget {
	s, held := p.store, p.held()
	switch {
	case p.internal || p.vouched || p.source == nil && s.s3 == nil:
		return nil
	case held.isDocument() || held != nil && held.State == envelope.Cleared:
		return nil
	case p.ownBudget != nil:
		return p.ownBudget
	case s.opts.Listed != nil && s.opts.Listed(p.name, p.id.key):
		return s.listed
	default:
		return s.unknown
	}
}

// neverPublished concludes that there is no such document, where there is no
// source to ask, provided that the home of published documents has said so.
func (p *pass) neverPublished(ctx context.Context) error {
	home := p.disk
	if p.store.s3 != nil {
		home = p.s3
	} else if p.store.redis != nil {
		home = p.redis
	}
	if home.newer || p.redis.newer {
		return envelope.ErrNewer
	}
	// Something was published if the home has a value, readable or not.
	if err := cmp.Or(home.err, home.unusable); err != nil {
		return err
	}
	absent := envelope.Record{State: envelope.Missing}
	if held := p.held(); held != nil && !held.isDocument() {
		absent = held.Record
	} else if held != nil && !p.answers(held) {
		absent.Revision = held.Revision
	}
	absent.Checked = p.store.clock.now()
	_, err := p.keep(ctx, &entry{Record: absent}, absent.State == envelope.Missing)
	return err
}

// readMany calls report once for each key, possibly from several goroutines.
func (c *Collection) readMany(ctx context.Context, keys []string, report func(i int, info Info, err error)) {
	var cold []int
	for i, key := range keys {
		if info, ok := c.hit(key); ok {
			report(i, info, nil)
		} else if !c.validKey(key) {
			report(i, Info{}, ErrInvalidKey)
		} else {
			cold = append(cold, i)
		}
	}
	var loads errgroup.Group
	loads.SetLimit(batchLoads)
	for batch := range slices.Chunk(cold, batchSize) {
		for _, i := range c.readBatch(ctx, keys, batch, report) {
			loads.Go(func() error {
				info, err := c.miss(ctx, keys[i])
				report(i, info, err)
				return nil
			})
		}
	}
	_ = loads.Wait() // each error was reported with its key
}

// readBatch answers what Redis can, and returns the rest.
func (c *Collection) readBatch(ctx context.Context, keys []string, batch []int, report func(int, Info, error)) (rest []int) {
	s := c.store
	t := s.redis
	if c.dedicated {
		t = s.dedicated
	}
	if t == nil {
		return batch
	}
	passes, paths := make([]*pass, len(batch)), make([]string, len(batch))
	for n, i := range batch {
		passes[n] = c.begin(ctx, strings.Clone(keys[i]), true)
		passes[n].reading = true
		defer passes[n].end()
		paths[n] = passes[n].live
	}
	values, err := t.getMany(ctx, paths, 0)
	if err != nil {
		return batch
	}
	for n, p := range passes {
		var found finding
		p.consider(ctx, t, &found, values[n], nil)
		if info, ok := p.answerFrom(ctx, t, found); ok {
			report(batch[n], info, nil)
		} else {
			rest = append(rest, batch[n])
		}
	}
	return rest
}

// revalidate checks a document in the background: against Redis first, since
// another node may just have asked the source.
func (c *Collection) revalidate(ctx context.Context, key string) {
	s := c.store
	p := c.begin(ctx, key, false)
	defer p.end()

	p.pull(ctx)
	if p.redis.answered || c.source == nil {
		p.lookBelow(ctx)
	}
	p.fillRedis(ctx)
	e := p.held()
	if e == nil {
		return
	}
	if !p.wantsFetch(e) {
		if cmp.Or(p.redis.err, p.s3.err) == nil || c.source != nil {
			c.plan(key, e)
		}
		return
	}
	versions := s.versions.Load()
	if !versions.undid(e.Version) {
		if s.source.open() {
			return
		}
		if versions.outdates(c.name, key, e.Version) && !s.refills.Allow() {
			// At random, or all that were turned away would return together.
			c.postpone(e, rand.N(time.Second))
			return
		}
	}
	_, err := p.sync(ctx, job{cause: CauseRevalidate, impatient: true})
	switch {
	case errors.Is(err, errBusy):
		c.postpone(p.held(), maxRetry/10)
	case errors.Is(err, ErrInvalidDocument):
		c.postpone(p.held(), 4*maxRetry)
	case err != nil:
		c.postpone(p.held(), maxRetry)
	}
}

// wantsFetch reports whether e needs the source's word.
func (p *pass) wantsFetch(e *entry) bool {
	now := p.store.clock.now()
	switch {
	case p.source == nil:
		return false
	case !p.answers(e):
		return true
	case now < p.standsUntil(&e.Record):
		return false
	case p.redis.answered && !p.redis.newer && (e.Local || p.rival != nil || e.State != envelope.Missing && p.redis.lacks(e)):
		return true
	default:
		return now >= p.fetchDue(p.id.key, e)
	}
}
