package hypercache

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"time"
)

// How often a node that waits for another's lease looks again.
const (
	firstPoll = 2 * time.Millisecond
	lastPoll  = 50 * time.Millisecond
)

// maxStrays bounds the leases that wait to be freed. The rest run out.
const maxStrays = 1024

// A strayLease is one that Redis may have granted, or not freed, in a call that
// got no answer. Until it is freed, no node can write its key.
type strayLease struct{ key, token string }

// A hold is the right to write a key: this node's turn, and the fleet's lease
// if Redis gave one.
type hold struct {
	// ctx ends early if the turn is taken away.
	ctx  context.Context
	turn *turn
	// token is the lease's, until that is committed or released.
	token string
	// began is the fleet time at which the hold was granted. All that the
	// holder reads from the source is at least that new.
	began int64
	// ticket is a revision above that of every earlier hold, or zero if Redis
	// is configured and could not give one.
	ticket uint64
}

// alone reports whether what is written under h cannot be shared.
func (h *hold) alone() bool { return h.ticket == 0 }

// patience bounds an operation: long enough to outwait a dead holder and then
// do the work.
func (s *Store) patience() time.Duration {
	return 2*s.opts.SourceTimeout + 3*s.opts.S3Timeout + 8*s.opts.RedisTimeout
}

// acquire takes the key and brings the held entry up to date with Redis. It
// returns no hold and no error if needed, which it asks after each look, says
// that there is nothing left to do; asked is the fleet time of the first look.
func (p *pass) acquire(ctx context.Context, r rank, wait bool, needed func(asked int64) bool) (*hold, error) {
	s := p.store
	turnCtx, t, err := p.slot.take(ctx, r, wait)
	if err != nil {
		return nil, err
	}
	h := &hold{ctx: turnCtx, turn: t}
	var asked int64
	start := time.Now()
	for poll := firstPoll; ; poll = min(2*poll, lastPoll) {
		granted := true
		if s.redis == nil {
			h.ticket = s.clock.ticket()
			h.began = s.clock.now()
		} else {
			granted = p.askRedis(ctx, h, r)
		}
		if asked == 0 {
			asked = h.began
		}
		switch {
		case !needed(asked):
		case granted:
			return h, nil
		case !wait:
			err = errBusy
		case r == rankLoad && time.Since(start) > s.opts.SourceTimeout+4*lastPoll:
			// One holder after another has had its turn and found nothing.
			err = fmt.Errorf("waiting for another node's fetch: %w", context.DeadlineExceeded)
		case pause(turnCtx, poll):
			continue
		default:
			err = context.Cause(turnCtx)
		}
		p.release(ctx, h)
		return nil, err
	}
}

// askRedis tries for the lease once. It reports whether to go ahead, which is
// also the case, alone, when Redis cannot be asked.
func (p *pass) askRedis(ctx context.Context, h *hold, r rank) bool {
	s := p.store
	lease := Lease{Token: rand.Text(), Rank: int(r), Term: s.opts.SourceTimeout, Bulk: p.bulk}
	if r == rankWrite {
		lease.Term = 2*s.opts.S3Timeout + 4*s.opts.RedisTimeout
	}
	var grant Grant
	err := s.redis.write(ctx, "acquire", func(ctx context.Context) (err error) {
		if grant, err = s.opts.Redis.Acquire(ctx, p.live, lease); err != nil {
			s.stray(p.live, lease.Token)
		}
		return err
	})
	if err != nil {
		p.redis, h.began = finding{err: err}, s.clock.now()
		return true
	}
	s.clock.follow(grant.Now)
	h.began = grant.Now.UnixMicro()
	p.lookByHead(ctx, grant.Head)
	if grant.Granted {
		h.token = lease.Token
		if p.redis.answered && !p.redis.newer {
			h.ticket = uint64(h.began)
		}
	}
	return grant.Granted
}

// release ends a hold.
func (p *pass) release(ctx context.Context, h *hold) {
	_ = p.conclude(ctx, h, Write{})
	p.slot.giveBack(h.turn)
}

// conclude ends the lease, if there is one, with a write.
func (p *pass) conclude(ctx context.Context, h *hold, write Write) error {
	if h.token == "" {
		return nil
	}
	write.Token, h.token = h.token, ""
	err := p.commit(context.WithoutCancel(ctx), write)
	if err == nil || errors.Is(err, ErrSuperseded) {
		return err
	}
	p.store.stray(p.live, write.Token)
	if write.Value != nil {
		// It may have been applied all the same, and a node does not hear itself.
		p.store.distrusted.raise()
	}
	return err
}

func (s *Store) stray(key, token string) {
	select {
	case s.strays <- strayLease{key, token}:
	default:
	}
}

// freeStrays spares the fleet the wait for leases that nobody is using. It has
// one caller, which has just heard from Redis.
func (s *Store) freeStrays(ctx context.Context) {
	for range len(s.strays) {
		lease := <-s.strays
		err := s.redis.call(ctx, "commit", "", func(ctx context.Context) error {
			return s.opts.Redis.Commit(ctx, lease.key, Write{Token: lease.token})
		})
		if !isAnswer(err) {
			s.stray(lease.key, lease.token)
			return
		}
	}
}

func (p *pass) commit(ctx context.Context, write Write) error {
	write.Bulk = p.bulk
	return p.store.redis.write(ctx, "commit", func(ctx context.Context) error {
		return p.store.opts.Redis.Commit(ctx, p.live, write)
	})
}
