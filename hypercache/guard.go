package hypercache

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/sony/gobreaker/v2"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/trace"
	"golang.org/x/time/rate"
)

const (
	// How many failures in a row open a breaker, and for how long.
	tierFailures   = 3
	sourceFailures = 10
	breakerRest    = time.Second

	diskTimeout = 5 * time.Second
	tracerName  = "github.com/configshield/configshield/hypercache"
)

// A guard stands between the cache and one thing that can fail. It gives each
// call a deadline and a span, stops calling what keeps failing, and logs an
// outage in a few lines.
type guard struct {
	name    string
	timeout time.Duration
	breaker *gobreaker.CircuitBreaker[struct{}]
	log     *slog.Logger
	logs    rate.Sometimes
	failure atomic.Pointer[failure] // nil after a success
}

type failure struct {
	err     error
	since   time.Time
	subject string
}

// notItsFault marks an error that is no reason to stop calling the callee.
type notItsFault struct{ error }

func (e notItsFault) Unwrap() error { return e.error }

func newGuard(name string, timeout time.Duration, failures uint32, log *slog.Logger) *guard {
	g := &guard{name: name, timeout: timeout, log: log, logs: rate.Sometimes{Interval: time.Minute}}
	g.breaker = gobreaker.NewCircuitBreaker[struct{}](gobreaker.Settings{
		Name:         name,
		Timeout:      breakerRest,
		ReadyToTrip:  func(c gobreaker.Counts) bool { return c.ConsecutiveFailures >= failures },
		IsSuccessful: isAnswer,
		IsExcluded:   func(err error) bool { return errors.As(err, new(notItsFault)) },
		OnStateChange: func(_ string, from, to gobreaker.State) {
			if to == gobreaker.StateClosed {
				log.Info("back in service", "dependency", name)
			} else if from == gobreaker.StateClosed {
				log.Error("keeps failing; doing without it until it recovers", "dependency", name)
			}
		},
	})
	return g
}

// isAnswer reports whether err comes from something that works.
func isAnswer(err error) bool {
	for _, answer := range [...]error{nil, ErrAbsent, ErrNotFound, ErrNotModified, ErrSuperseded, ErrDenied, ErrInvalidDocument, errors.ErrUnsupported} {
		if errors.Is(err, answer) {
			return true
		}
	}
	return false
}

func (g *guard) closed() bool { return g.breaker.State() == gobreaker.StateClosed }

func (g *guard) open() bool { return g.breaker.State() == gobreaker.StateOpen }

// try calls fn if the breaker lets it. Repeated failures for one subject count
// once, so that one bad document does not shut out the others.
func (g *guard) try(ctx context.Context, op, subject string, fn func(context.Context) error) error {
	_, err := g.breaker.Execute(func() (struct{}, error) {
		last := g.failure.Load()
		err := g.call(ctx, op, subject, fn)
		if !isAnswer(err) && (ctx.Err() != nil || subject != "" && last != nil && last.subject == subject) {
			err = notItsFault{err}
		}
		return struct{}{}, err
	})
	if errors.Is(err, gobreaker.ErrOpenState) || errors.Is(err, gobreaker.ErrTooManyRequests) {
		return g.refusal()
	}
	return err
}

// call calls fn whatever the breaker says.
func (g *guard) call(parent context.Context, op, subject string, fn func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(parent, g.timeout)
	defer cancel()
	span := trace.SpanFromContext(ctx)
	if span.SpanContext().IsSampled() {
		ctx, span = span.TracerProvider().Tracer(tracerName).Start(ctx, "configshield."+g.name+"."+op,
			trace.WithSpanKind(trace.SpanKindClient))
		defer span.End()
	}

	err := fn(ctx)
	if isAnswer(err) {
		g.failure.Store(nil)
		return err
	}
	span.SetStatus(codes.Error, g.name+" failed")
	if parent.Err() == nil {
		f := &failure{err: err, since: time.Now(), subject: subject}
		if last := g.failure.Load(); last != nil {
			f.since = last.since
		}
		g.failure.Store(f)
		g.logs.Do(func() { g.log.Warn("call failed", "dependency", g.name, "op", op, "error", err) })
	}
	return fmt.Errorf("%s: %w", g.name, err)
}

func (g *guard) refusal() error {
	if f := g.failure.Load(); f != nil {
		return fmt.Errorf("%s is down: %w", g.name, f.err)
	}
	return fmt.Errorf("%s is down", g.name)
}

// A tier is a [Tier] behind its guard.
type tier struct {
	*guard
	backend Tier
	level   Level
}

func newTier(backend Tier, name string, level Level, timeout time.Duration, log *slog.Logger) *tier {
	if backend == nil {
		return nil
	}
	return &tier{guard: newGuard(name, timeout, tierFailures, log), backend: backend, level: level}
}

// do calls fn only while the breaker is closed: finding out whether a tier is
// back is left to probes, so that no reader pays for it. The disk fails fast,
// and a full one can still be read, so it is always tried.
func (t *tier) do(ctx context.Context, op string, fn func(context.Context) error) error {
	if t.level == FromDisk {
		return t.call(ctx, op, "", fn)
	}
	if !t.closed() {
		return t.refusal()
	}
	return t.try(ctx, op, "", fn)
}

// write is do for a change. One that is turned down at once costs nobody a
// wait, and does not open the breaker: a full or read-only tier can still be read.
func (t *tier) write(ctx context.Context, op string, fn func(context.Context) error) error {
	return t.do(ctx, op, func(ctx context.Context) error {
		start := time.Now()
		err := fn(ctx)
		if !isAnswer(err) && time.Since(start) < t.timeout/2 {
			return notItsFault{err}
		}
		return err
	})
}

func (t *tier) get(ctx context.Context, key string) (value []byte, err error) {
	err = t.do(ctx, "get", func(ctx context.Context) (err error) {
		value, err = t.backend.Get(ctx, key)
		return err
	})
	return value, err
}

// getMany is for the Redis tiers only.
func (t *tier) getMany(ctx context.Context, keys []string, limit int) (values [][]byte, err error) {
	err = t.do(ctx, "get", func(ctx context.Context) (err error) {
		values, err = t.backend.(Coordinator).GetMany(ctx, keys, limit)
		return err
	})
	return values, err
}

func (t *tier) put(ctx context.Context, key string, item Item) error {
	return t.write(ctx, "put", func(ctx context.Context) error { return t.backend.Put(ctx, key, item) })
}

func (t *tier) delete(ctx context.Context, key string) error {
	return t.write(ctx, "delete", func(ctx context.Context) error { return t.backend.Delete(ctx, key) })
}

// probeTiers finds out when a failing tier is back. Redis has its pulse.
func (s *Store) probeTiers(ctx context.Context) {
	for pause(ctx, breakerRest/2) {
		for _, t := range [...]*tier{s.dedicated, s.s3} {
			if t != nil && (!t.closed() || t.failure.Load() != nil) {
				_ = t.try(ctx, "probe", "", func(ctx context.Context) error {
					_, err := t.backend.Get(ctx, "probe")
					return err
				})
			}
		}
	}
}
