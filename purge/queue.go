package purge

import (
	"cmp"
	"slices"
	"time"

	"github.com/configshield/configshield/internal/lib/backoff"
)

const (
	// settleTime lets other nodes hear of a change before the CDN asks them.
	settleTime = 100 * time.Millisecond
	// repeatAfter outlasts a CDN fill that was under way during the first purge.
	repeatAfter = 5 * time.Second
	// minTargetGap merges the changes of one busy team.
	minTargetGap = time.Second
	// batchGap lets a batch fill up before it spends a call.
	batchGap = 500 * time.Millisecond
	// firstPurgeLead is the head start that first purges have in a backlog.
	firstPurgeLead = time.Minute
	// maxOwnFailures failures in a row are taken for a target's own fault.
	maxOwnFailures = 3
)

var (
	// outageBackoff's longest wait is longer than the Free plan takes to earn a
	// call, so an outage does not use up its burst.
	outageBackoff  = backoff.Policy{First: 500 * time.Millisecond, Max: 15 * time.Second}
	refusedBackoff = backoff.Policy{First: outageBackoff.First, Max: time.Minute}
)

// An owedPurge is one entry's need for a purge of one target.
type owedPurge struct {
	entry  *entry
	after  time.Time // only a call that starts later counts
	repeat bool
}

// A queuedTarget is a target with all that is owed for it, which one call can serve.
type queuedTarget struct {
	value     string
	owed      []owedPurge
	notBefore time.Time
	isolation *isolation

	attempts    int // failed calls since the last success
	ownFailures int // those of them that may have been its fault
	failure     *failure
	stuck       bool // it keeps failing even alone
}

// due returns when the target should next be sent, and whether only as a repeat.
// Repeats wait for the last of them, so that one call serves all.
func (t *queuedTarget) due() (at time.Time, repeat bool) {
	var first, last time.Time
	for _, owed := range t.owed {
		if owed.repeat {
			last = later(last, owed.after)
		} else {
			first = sooner(first, owed.after)
		}
	}
	return later(cmp.Or(first, last), t.notBefore), first.IsZero()
}

// An isolation groups targets that were in a failed call. They are sent apart from
// all others, and bisected, until the one at fault is found.
type isolation struct {
	otherHalf *isolation // nil for a target that failed alone
	passed    bool
}

// A batch is the content of one call.
type batch struct {
	targets   []*queuedTarget
	isolation *isolation
	picked    time.Time
}

func (b batch) values() []string {
	values := make([]string, len(b.targets))
	for i, t := range b.targets {
		values[i] = t.value
	}
	return values
}

// A sendQueue decides what to send next, and when, for one method: tags and URLs
// have limits of their own and never share a call. It does no I/O, and the
// outbox's mutex guards it.
type sendQueue struct {
	by      Method
	size    int
	wake    chan struct{}
	targets map[string]*queuedTarget

	failures     int
	notBefore    time.Time // for any call
	nextPartial  time.Time // for a batch that is not full
	nextStuck    time.Time // for a stuck target, so that many cost no more than one
	isolatedNext bool
}

func newSendQueue(by Method, size int) *sendQueue {
	return &sendQueue{by: by, size: size, wake: make(chan struct{}, 1), targets: make(map[string]*queuedTarget)}
}

func (q *sendQueue) add(value string, owed owedPurge) {
	t := q.targets[value]
	if t == nil {
		t = &queuedTarget{value: value}
		q.targets[value] = t
	}
	t.owed = append(t.owed, owed)
	signal(q.wake)
}

// prune drops what is owed for entries that have left the outbox.
func (q *sendQueue) prune() {
	for value, t := range q.targets {
		t.owed = slices.DeleteFunc(t.owed, func(owed owedPurge) bool { return owed.entry.dropped })
		if len(t.owed) == 0 {
			delete(q.targets, value)
		}
	}
}

// next returns the batch to send now. If that is empty it returns when to ask
// again, or the zero time if there is no work.
func (q *sendQueue) next(now time.Time) (b batch, again time.Time) {
	if now.Before(q.notBefore) {
		return batch{}, q.notBefore
	}
	type candidate struct {
		*queuedTarget
		rank time.Time
	}
	var plain, isolated, stuck []candidate
	for _, t := range q.targets {
		due, repeat := t.due()
		c := candidate{t, due}
		if repeat {
			c.rank = due.Add(firstPurgeLead)
		}
		switch {
		case due.After(now):
			again = sooner(again, due)
		case t.stuck && q.nextStuck.After(now):
			again = sooner(again, q.nextStuck)
		case t.stuck:
			stuck = append(stuck, c)
		case t.isolation != nil:
			isolated = append(isolated, c)
		default:
			plain = append(plain, c)
		}
	}
	if len(plain) > 0 && len(plain) < q.size && q.nextPartial.After(now) {
		plain, again = nil, sooner(again, q.nextPartial)
	}

	chosen := plain
	switch {
	case len(isolated) > 0 && (q.isolatedNext || len(plain) == 0):
		chosen = isolated
	case len(plain) == 0:
		chosen = stuck
	}
	if len(chosen) == 0 {
		return batch{}, again
	}
	slices.SortFunc(chosen, func(a, b candidate) int { return cmp.Or(a.rank.Compare(b.rank), cmp.Compare(a.value, b.value)) })
	b = batch{isolation: chosen[0].isolation, picked: now}
	for _, c := range chosen {
		if c.isolation == b.isolation && len(b.targets) < q.size {
			b.targets = append(b.targets, c.queuedTarget)
		}
	}
	// URLs of one host stay together when the batch is split.
	slices.SortFunc(b.targets, func(a, b *queuedTarget) int { return cmp.Compare(a.value, b.value) })
	return b, time.Time{}
}

// succeeded notes a confirmed call, and passes each owed purge that it served.
func (q *sendQueue) succeeded(b batch, now time.Time, served func(owedPurge)) {
	q.called(b)
	q.failures = 0
	for _, t := range b.targets {
		var left []owedPurge
		for _, owed := range t.owed {
			if owed.after.After(b.picked) {
				left = append(left, owed)
				continue
			}
			served(owed)
			if !owed.repeat {
				left = append(left, owedPurge{owed.entry, now.Add(repeatAfter), true})
			}
		}
		*t = queuedTarget{value: t.value, owed: left, notBefore: now.Add(minTargetGap)}
		// The target may have been pruned, and made anew, during the call.
		if len(left) == 0 && q.targets[t.value] == t {
			delete(q.targets, t.value)
		}
	}
	if s := b.isolation; s != nil {
		s.passed = true
		if s.otherHalf == nil || s.otherHalf.passed {
			q.endIsolation()
		}
	}
}

// endIsolation lets all targets share calls again. It follows proof that a failure was
// Cloudflare's own: everything in a failed call has since gone through.
func (q *sendQueue) endIsolation() {
	for _, t := range q.targets {
		if t.isolation != nil {
			t.isolation, t.stuck, t.ownFailures, t.notBefore = nil, false, 0, time.Time{}
		}
	}
}

func (q *sendQueue) failed(b batch, f *failure, now time.Time) {
	q.called(b)
	ownFailures := 0
	for _, t := range b.targets {
		t.attempts++
		t.failure = f
		if f.cause == refused || f.cause == serverError {
			t.ownFailures++
			ownFailures = max(ownFailures, t.ownFailures)
		}
	}
	if f.cause != refused && (f.cause != serverError || !b.targets[0].stuck) {
		q.failures++
		q.notBefore = now.Add(max(f.retryAfter, outageBackoff.After(q.failures)))
	}
	if f.cause == refused || ownFailures >= maxOwnFailures {
		q.isolate(b.targets, f, now)
	}
}

// isolate halves a failed batch, or puts off a target that failed alone.
func (q *sendQueue) isolate(targets []*queuedTarget, f *failure, now time.Time) {
	if len(targets) == 1 {
		t, policy := targets[0], outageBackoff
		if f.cause == refused {
			policy = refusedBackoff
		}
		t.isolation = new(isolation)
		t.notBefore = now.Add(max(f.retryAfter, policy.After(t.ownFailures)))
		if t.stuck = t.ownFailures >= maxOwnFailures; t.stuck {
			q.nextStuck = t.notBefore
		}
		return
	}
	var halves [2]isolation
	halves[0].otherHalf, halves[1].otherHalf = &halves[1], &halves[0]
	for i, t := range targets {
		t.isolation = &halves[2*i/len(targets)]
		t.notBefore = now.Add(max(f.retryAfter, outageBackoff.First))
	}
}

func (q *sendQueue) called(b batch) {
	q.isolatedNext = b.isolation == nil
	if b.isolation == nil {
		q.nextPartial = b.picked.Add(batchGap)
	}
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
