package purge

import (
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/configshield/configshield/internal/lib/backoff"
)

// checkTag is on no reply, so purging it removes nothing.
const checkTag = "configshield-doctor"

// Tag calls left in the bucket. A check gets one more than the outbox, so that
// a backlog does not shut it out.
const (
	spareForSend  = 2
	spareForCheck = 1
)

// send makes one queue's calls, one at a time, until ctx is done.
func (o *Outbox) send(ctx context.Context, q *sendQueue) {
	for ctx.Err() == nil {
		o.mu.Lock()
		b, again := q.next(time.Now())
		o.mu.Unlock()
		if len(b.targets) == 0 {
			idle(ctx, again, q.wake)
			continue
		}

		values := b.values()
		charges := o.pacer.charges(q.by, len(values), spareForSend)
		if wait := o.pacer.take(ctx, charges); wait > 0 {
			o.mu.Lock()
			// The jitter gives each waiting node its chance of the next call.
			q.notBefore = time.Now().Add(wait + rand.N(settleTime))
			o.mu.Unlock()
			continue
		}
		f := o.call(ctx, q.by, values, charges)
		if f != nil && ctx.Err() != nil {
			return
		}

		o.mu.Lock()
		if now := time.Now(); f != nil {
			q.failed(b, f, now)
		} else {
			q.succeeded(b, now, func(owed owedPurge) { o.served(owed, now) })
		}
		o.mu.Unlock()
	}
}

// idle waits until a time, if that is not zero, or until new work may be due.
// Sitting out the settle time keeps a flood of changes from causing a scan of
// the queue for each.
func idle(ctx context.Context, until time.Time, wake <-chan struct{}) {
	var due <-chan time.Time
	if !until.IsZero() {
		due = time.After(time.Until(until))
	}
	select {
	case <-wake:
		backoff.Sleep(ctx, time.Until(sooner(until, time.Now().Add(settleTime))))
	case <-due:
	case <-ctx.Done():
	}
}

// call makes one paid-for call and notes how it went.
func (o *Outbox) call(ctx context.Context, by Method, values []string, charges []charge) *failure {
	f := o.purge(ctx, by, values)
	if f != nil && ctx.Err() != nil {
		return f
	}
	if f != nil && f.cause == rateLimited {
		o.pacer.apply(ctx, charges, max(f.retryAfter, time.Second))
	}
	o.noteCall(len(values), f)
	return f
}

// served needs o.mu.
func (o *Outbox) served(owed owedPurge, now time.Time) {
	e := owed.entry
	if !owed.repeat {
		if e.unsent--; e.unsent == 0 {
			e.sent = now
			o.report.remember(e)
		}
	} else if e.unrepeated--; e.unrepeated == 0 {
		e.repeated = now
		o.report.counters.Completed++
		o.finish(e)
	}
}

// Check tries the outbox's store and really purges one tag that no reply
// carries, and by URL one path on each domain that no route serves. Its error
// says what is wrong and how to mend it.
func (o *Outbox) Check(ctx context.Context) error {
	if err := o.checkCall(ctx, ByTag, checkTag); err != nil {
		return err
	}
	if o.opts.Cloudflare.By == ByURL {
		for _, domain := range o.opts.Cloudflare.Domains {
			if err := o.checkCall(ctx, ByURL, domain+"/"+checkTag); err != nil {
				return fmt.Errorf("%s, which must be in the zone: %w", domain, err)
			}
		}
	}

	j := o.journals[0]
	id, err := store(ctx, j, record{Recorded: time.Now(), Tags: []string{checkTag}})
	if err == nil {
		err = j.remove(ctx, []string{id})
	}
	switch {
	case err == nil:
		return nil
	case o.redis != nil:
		return fmt.Errorf("the purge outbox cannot be written (%w); Redis must be 6.2 or later, writable, and allow scripts and stream commands on %s", err, o.redis.stream)
	}
	return fmt.Errorf("the purge outbox cannot be written (%w); set state_dir to a writable directory with free space", err)
}

func (o *Outbox) checkCall(ctx context.Context, by Method, value string) error {
	charges := o.pacer.charges(by, 1, spareForCheck)
	if wait := o.pacer.take(ctx, charges); wait > 0 {
		return fmt.Errorf("the plan's purge limit is used up, so nothing was tried; try again in %v, and set plan if the zone's is higher", wait.Truncate(time.Second)+time.Second)
	}
	if f := o.call(ctx, by, []string{value}, charges); f != nil {
		return f
	}
	return nil
}
