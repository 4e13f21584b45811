package hypercache

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/configshield/configshield/internal/envelope"
)

// A job is a reason to ask the source, and the rules that go with it.
type job struct {
	cause Cause
	rank  rank
	// impatient jobs give up if the key is busy.
	impatient bool
	// forced jobs ask even if the held entry is fresh.
	forced bool
	// shareable jobs are satisfied by any fetch that began after them.
	shareable bool
	// rewrite writes through every tier even if nothing has changed.
	rewrite bool
	// overrules is the highest revision of a standing publish that the source
	// may replace.
	overrules uint64
	// believe takes a weak 404 at its word.
	believe bool
	// witness jobs only gather evidence about another key.
	witness bool
	// replay jobs make good a note.
	replay bool
}

// announces reports whether somebody has said that the document changed.
func (j job) announces() bool { return j.rank > rankLoad }

// bulk reports whether the job is one of many that no reader waits for.
func (j job) bulk() bool { return j.cause == CauseWarm }

// An Outcome is the result of a write.
type Outcome struct {
	// ETag is that of the stored document, or empty if there is none.
	ETag string
	// Changed is false if the content is what it was.
	Changed bool
}

type result struct {
	Outcome
	// found is set if the source has the document; doubted if it gave a weak
	// 404 that was not believed.
	found, doubted bool
	// alone is set if the fleet has not been told.
	alone bool
}

// sync brings the key in line with the source.
func (p *pass) sync(ctx context.Context, j job) (result, error) {
	start := time.Now()
	r, err := p.syncOnce(ctx, j)
	if r.doubted && !j.witness && p.corroborate(ctx) {
		// Asking again brackets the witness between two 404s, in case the
		// source recovered just after the first.
		j.forced, j.shareable, j.believe = true, false, true
		r, err = p.syncOnce(ctx, j)
	}
	if !errors.Is(err, errBusy) {
		p.emit(Event{Op: OpSync, Key: p.id.key, Cause: j.cause, Duration: time.Since(start), Err: err})
	}
	return r, err
}

func (p *pass) syncOnce(ctx context.Context, j job) (result, error) {
	ctx, cancel := context.WithTimeout(ctx, p.store.patience())
	defer cancel()
	for {
		h, err := p.acquire(ctx, j.rank, !j.impatient, func(asked int64) bool { return p.needs(j, asked) })
		r := result{Outcome: Outcome{ETag: p.held().etag()}}
		if h != nil {
			r, err = p.fetchAndWrite(ctx, h, j)
			p.release(ctx, h)
		}
		if !errors.Is(err, ErrSuperseded) {
			return r, err
		}
		if ctx.Err() != nil {
			return r, fmt.Errorf("the document kept changing: %w", ctx.Err())
		}
	}
}

// needs reports whether j still has to ask the source.
func (p *pass) needs(j job, asked int64) bool {
	e := p.held()
	switch {
	case !p.answers(e):
		return true
	case p.store.clock.now() < p.standsUntil(&e.Record):
		return e.Revision <= j.overrules
	case j.forced && (!j.shareable || e.Checked <= asked):
		return true
	default:
		return p.wantsFetch(e)
	}
}

func (p *pass) fetchAndWrite(ctx context.Context, h *hold, j job) (result, error) {
	if j.replay && p.redis.err != nil {
		// The note would stay, and each round would cost the source another fetch.
		return result{}, p.redis.err
	}
	if held := p.held(); !h.alone() && p.store.redis != nil || held == nil || held.unconfirmed {
		// S3 may know of a publish, or of a team that a weak 404 must not remove.
		p.lookBelow(ctx)
		if p.held() != held && !p.needs(j, h.began) {
			p.fillRedis(ctx)
			return result{Outcome: Outcome{ETag: p.held().etag()}}, nil
		}
	}
	prior := p.held()
	next, restored := p.restore(ctx, j, prior)
	var err error
	if restored {
		j.cause = CauseRollback
	} else {
		next, err = p.ask(h.ctx, j, prior)
	}
	if cause := context.Cause(h.ctx); errors.Is(cause, ErrSuperseded) {
		return result{}, cause
	}

	r := result{found: err == nil}
	known := p.answers(prior) && prior.State != envelope.Missing
	switch {
	case err == nil:
		p.witnesses.saw(p.id.key)
		p.store.doubting.Store(false)
	case errors.Is(err, ErrMaybeGone) && known && prior.isDocument() && !j.believe && !p.doubtedTooLong(prior):
		next = p.doubt(prior, h.began)
		r.doubted = next.isDocument()
	case errors.Is(err, ErrNotFound) && (known || prior.isDocument() || p.rival != nil && p.rival.State == envelope.Document):
		next = &entry{Record: envelope.Record{State: envelope.Removed}}
	case errors.Is(err, ErrNotFound):
		next = &entry{Record: envelope.Record{State: envelope.Missing}}
	case j.replay && prior != nil && prior.Local && !prior.unconfirmed && p.redis.lacks(prior):
		// The fleet has written nothing since this node went on alone, so what
		// it saw then is the latest that anybody knows.
		next = &entry{Record: prior.Record}
	default:
		return r, err
	}
	if !restored && (r.found || next.State != envelope.Document) {
		p.from = FromSource
	}
	r.Outcome, err = p.write(ctx, h, j, prior, next)
	r.alone = h.alone() && !p.redis.newer
	return r, err
}

// ask fetches the document and checks it.
func (p *pass) ask(ctx context.Context, j job, prior *entry) (_ *entry, err error) {
	defer func() { p.judged(p.id.key, err) }()
	record, err := p.fetch(ctx, p.id.key, prior, j)
	if err != nil {
		return nil, err
	}
	e := &entry{Record: record}
	e.borrow(prior)
	// Only a body that decodes may reach the tiers. A bulk job that leaves
	// memory alone is spared that if Normalize has checked it.
	if p.eager || p.normalize == nil || p.store.memory.peek(p.id) != nil {
		err = p.prepare(p.id.key, e)
	}
	return e, err
}

// fetch is one call to the source. A copy that the source confirms comes back
// with prior's body. Whoever announces a change knows better than the breaker
// that the source is up.
func (c *Collection) fetch(ctx context.Context, key string, prior *entry, j job) (envelope.Record, error) {
	s := c.store
	req := Request{Document: c.name, Key: key, MaxSize: s.opts.MaxDocument, Bulk: j.bulk()}
	if prior.isDocument() && prior.Source == s.sourceID {
		req.Cached = prior.Validator
		if !j.announces() && !j.rewrite && !s.versions.Load().outdates(c.name, key, prior.Version) {
			req.Validator = prior.Validator
		}
	}
	call := s.source.try
	if j.announces() && !j.replay {
		call = s.source.call
	}
	var response Response
	err := call(ctx, "fetch", c.name+"/"+key, func(ctx context.Context) (err error) {
		start := time.Now()
		response, err = fetchWithin(ctx, c.source, req)
		switch {
		case errors.Is(err, ErrNotModified) && req.Validator == "":
			err = errors.New(`answered "not modified" to an unconditional request`)
		case errors.Is(err, ErrRefused) && !errors.Is(err, ErrNotFound) && j.cause == CauseLoad && !prior.isDocument():
			// Anybody can make up a key, and must not open the breaker with it.
			c.complain("the source refused a key that is not known", key, err)
			err = fmt.Errorf("%w: %w", ErrDenied, err)
		}
		c.emit(Event{Op: OpFetch, Key: key, Duration: time.Since(start), Err: err})
		return err
	})
	if errors.Is(err, ErrNotModified) {
		return envelope.Record{Body: prior.Body, Hash: prior.Hash, Validator: req.Validator}, nil
	}
	if err != nil {
		return envelope.Record{}, err
	}
	record, err := c.document(key, response.Body)
	if err != nil && response.Location != "" {
		err = fmt.Errorf("%s: %w", response.Location, err)
	}
	if len(response.Validator) <= envelope.MaxValidator {
		record.Validator = response.Validator
	}
	return record, err
}

// fetchWithin returns when ctx ends, even if the source takes no notice.
func fetchWithin(ctx context.Context, source Source, req Request) (Response, error) {
	var response Response
	done := make(chan error, 1)
	go func() {
		err := errors.New("the source's goroutine exited")
		defer func() { done <- err }()
		defer recoverInto(&err)
		response, err = source.Fetch(ctx, req)
	}()
	select {
	case err := <-done:
		return response, err
	case <-ctx.Done():
		return Response{}, ctx.Err()
	}
}
