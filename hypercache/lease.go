package hypercache

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"github.com/configshield/configshield/hypercache/internal/rules"
	"github.com/configshield/configshield/internal/lib/backoff"
)

// leasePolls is how often a node that waits for another's lease looks again.
var leasePolls = backoff.Policy{First: 2 * time.Millisecond, Max: 50 * time.Millisecond}

// A lease is the right to write a key: this node's own lock, and the fleet's
// lease if Redis gave one. It is taken before the source is asked, and losing it
// loses the write. That keeps a slow fetch from undoing a later change.
type lease struct {
	// ctx ends early if the lock is taken away.
	ctx  context.Context
	lock *writeLock
	// token is Redis's, until that is committed or released.
	token string
	bulk  bool
	// began is the fleet time at which it was granted. All that the holder reads
	// from the source is at least that new.
	began int64
}

// withLease calls write under the key's lease, with the held entry up to date,
// and again if it loses to another write. It leaves that out once needed, which
// it asks after each look at Redis, says so; asked is the time of the first look.
func (op *operation) withLease(ctx context.Context, req request, needed func(asked int64) bool, write func(context.Context, *lease) error) error {
	// Long enough to outwait a dead holder and then do the work.
	o := &op.store.opts
	ctx, cancel := context.WithTimeout(ctx, 2*o.SourceTimeout+3*o.S3Timeout+8*o.RedisTimeout)
	defer cancel()
	for {
		l, err := op.acquire(ctx, req, needed)
		if l != nil {
			err = write(ctx, l)
			op.release(ctx, l)
		}
		if !errors.Is(err, ErrSuperseded) {
			return err
		}
		if !backoff.Sleep(ctx, leasePolls.First) {
			return fmt.Errorf("the document kept changing: %w", ctx.Err())
		}
	}
}

func (op *operation) acquire(ctx context.Context, req request, needed func(asked int64) bool) (*lease, error) {
	wait := req.trigger != rules.Revalidation
	lockCtx, lock, err := op.state.lock(ctx, req.trigger.Rank(), wait)
	if err != nil {
		return nil, err
	}
	l := &lease{ctx: lockCtx, lock: lock, bulk: req.bulk()}
	granted := op.askForLease(ctx, l, req.trigger)
	asked, deadline := l.began, time.Now().Add(op.store.opts.SourceTimeout+4*leasePolls.Max)
	for polls := 1; err == nil && needed(asked); polls++ {
		switch {
		case granted:
			return l, nil
		case !wait:
			err = errBusy
		case !req.trigger.Announced() && time.Now().After(deadline):
			// One holder after another has had the lease and found nothing.
			err = fmt.Errorf("waiting for another node's fetch: %w", context.DeadlineExceeded)
		case !backoff.Sleep(lockCtx, leasePolls.After(polls)):
			err = context.Cause(lockCtx)
		default:
			granted = op.askForLease(ctx, l, req.trigger)
		}
	}
	op.release(ctx, l)
	return nil, err
}

// askForLease tries once, and reports whether to go ahead. That is also the case
// where there is no Redis, or it cannot be asked.
func (op *operation) askForLease(ctx context.Context, l *lease, trigger rules.Trigger) bool {
	s := op.store
	if s.fleet == nil {
		l.began = s.clock.Now()
		return true
	}
	want := Lease{Token: rand.Text(), Rank: trigger.Rank(), Term: s.opts.SourceTimeout, Bulk: l.bulk}
	if trigger == rules.Publish {
		want.Term = 2*s.opts.S3Timeout + 4*s.opts.RedisTimeout
	}
	grant, sent, err := s.fleet.acquire(ctx, op.tierKey, want)
	if err != nil {
		op.redis, l.began = lookup{status: rules.Failed, err: err}, s.clock.Now()
		if sent {
			op.releaseLater(want.Token)
		}
		return true
	}
	l.began = grant.Now.UnixMicro()
	if grant.Granted {
		l.token = want.Token
	}
	op.pullByHead(ctx, grant.Head)
	return grant.Granted
}

func (op *operation) release(ctx context.Context, l *lease) {
	_ = op.commit(ctx, l, Write{})
	op.state.unlock(l.lock)
}

// commit ends Redis's lease, if there is one, with a write.
func (op *operation) commit(ctx context.Context, l *lease, write Write) error {
	if l.token == "" {
		return nil
	}
	write.Token, write.Bulk, l.token = l.token, l.bulk, ""
	err := op.store.fleet.commit(context.WithoutCancel(ctx), op.tierKey, write)
	if err == nil || errors.Is(err, ErrSuperseded) {
		return err
	}
	op.releaseLater(write.Token)
	if write.Value != nil {
		// It may have been applied all the same, and a node does not hear itself.
		op.store.owe(op.work(taskPull))
	}
	return err
}

// releaseLater is for a lease that Redis may have granted, or not freed, in a
// call that got no answer. No node can write its key until it is freed or runs out.
func (op *operation) releaseLater(token string) {
	w := op.work(taskRelease)
	w.Lease = token
	op.store.repairs.Try(w)
}
