package hypercache

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/configshield/configshield/hypercache/internal/rules"
	"github.com/configshield/configshield/internal/envelope"
	"github.com/configshield/configshield/internal/lib/breaker"
)

// fetch is one call to the source. A copy that the source confirms comes back
// with the body of earlier, which may be nil.
func (c *Collection) fetch(ctx context.Context, key string, earlier *entry, r request) (envelope.Record, error) {
	s := c.store
	req := Request{Document: c.Name(), Key: key, MaxSize: s.opts.MaxDocument, Bulk: r.bulk()}
	req.Removed = earlier != nil && earlier.State == envelope.Removed && !c.isForeign(&earlier.Record)
	if earlier.isDocument() && s.isOwnSource(earlier.Source) {
		req.Cached = earlier.Validator
		if r.conditional && !r.rewrites() && s.versions.current().freshness(c.Name(), key, earlier.Version) == rules.Fresh {
			req.Validator = earlier.Validator
		}
	}
	known := earlier.isDocument() || r.trigger == rules.CrossCheck
	call := breaker.Call{Op: "fetch", Subject: c.Name() + "/" + key}
	if !known || c.kind.Unbounded {
		call.Untrusted = c.Name()
	}
	var response Response
	err := c.callSource(ctx, r.trigger, call, func(ctx context.Context) (err error) {
		start := time.Now()
		response, err = fetchWithin(ctx, c.kind.Source, req)
		switch {
		case errors.Is(err, ErrNotModified) && req.Validator == "":
			err = errors.New(`answered "not modified" to an unconditional request`)
		case errors.Is(err, ErrRefused) && !errors.Is(err, ErrNotFound) && !known:
			// Anybody can make up a key, and must not open the breaker with it.
			c.warn("the source refused a key that is not known", key, err)
			err = fmt.Errorf("%w: %w", ErrDenied, err)
		}
		c.emit(Event{Op: OpFetch, Key: key, Duration: time.Since(start), Err: err})
		return err
	})
	if errors.Is(err, ErrNotModified) {
		private := response.Private || earlier.Private && !response.StatesPrivacy
		return envelope.Record{Body: earlier.Body, Packed: earlier.Packed, Hash: earlier.Hash, Validator: req.Validator, Private: private}, nil
	}
	if err != nil {
		return envelope.Record{}, err
	}
	record, err := c.fromBody(key, response.Body)
	if err != nil && response.Location != "" {
		err = fmt.Errorf("%s: %w", response.Location, err)
	}
	if len(response.Validator) <= envelope.MaxValidator {
		record.Validator = response.Validator
	}
	record.Private = response.Private
	return record, err
}

// callSource keeps the source's breaker for those who wait. Owed work heeds it
// but never opens it, and whoever announces a change knows better than it does.
// A notice still waits for as long as the source has asked, since it is then owed,
// unless it may be a revocation.
func (c *Collection) callSource(ctx context.Context, trigger rules.Trigger, call breaker.Call, fn func(context.Context) error) error {
	source := c.store.source
	switch trigger {
	case rules.Retry, rules.CatchUp:
		if source.Open() {
			return source.Refusal()
		}
	case rules.Notice:
		if c.policy.GrantsAccess {
			return source.Bypass(ctx, call, fn)
		}
	case rules.Refresh:
		return source.Bypass(ctx, call, fn)
	default:
		return source.Do(ctx, call, fn)
	}
	if err := source.Paused(call); err != nil {
		return err
	}
	return source.Bypass(ctx, call, fn)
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

func answerOf(err error) rules.Answer {
	switch {
	case err == nil:
		return rules.Found
	case errors.Is(err, ErrMaybeGone):
		return rules.MaybeGone
	case errors.Is(err, ErrNotFound):
		return rules.NotFound
	}
	return rules.NoAnswer
}
