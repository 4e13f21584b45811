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
	// targetGap merges the changes of one busy team.
	targetGap = time.Second
	// batchGap lets a batch fill up before it spends a call.
	batchGap = 500 * time.Millisecond
	// repeatYield is the head start that first purges have in a backlog.
	repeatYield = time.Minute
	// maxStrikes failures in a row are taken for a target's own fault.
	maxStrikes = 3
)

var (
	// outageBackoff's longest wait is longer than the Free plan takes to earn a
	// call, so an outage does not use up its burst.
	outageBackoff  = backoff.Policy{First: 500 * time.Millisecond, Max: 15 * time.Second}
	refusedBackoff = backoff.Policy{First: outageBackoff.First, Max: time.Minute}
)

// A duty is one entry's need for a purge of one target.
type duty struct {
	entry  *entry
	after  time.Time // only a call that starts later counts
	repeat bool
}

// An item is a target with all the duties that one purge of it can serve.
type item struct {
	value     string
	duties    []duty
	notBefore time.Time
	suspects  *suspects

	attempts int // failed calls since the last success
	strikes  int // those of them that may have been its fault
	failure  *failure
	stuck    bool // it keeps failing even alone
}

// due returns when the item should next be sent, and whether only as a repeat.
// Repeats wait for the last of them, so that one call serves all.
func (it *item) due() (at time.Time, repeat bool) {
	var first, last time.Time
	for _, d := range it.duties {
		if d.repeat {
			last = later(last, d.after)
		} else {
			first = sooner(first, d.after)
		}
	}
	return later(cmp.Or(first, last), it.notBefore), first.IsZero()
}

// suspects marks items that were in a failed call, and are sent apart from all
// others until the one at fault is found.
type suspects struct {
	otherHalf *suspects // nil for an item that failed alone
	cleared   bool
}

// A batch is the content of one call.
type batch struct {
	items    []*item
	suspects *suspects
	picked   time.Time
}

func (b batch) values() []string {
	values := make([]string, len(b.items))
	for i, it := range b.items {
		values[i] = it.value
	}
	return values
}

// A lane decides what to send next, and when, for one method: tags and URLs
// have limits of their own and never share a call. It does no I/O, and the
// outbox's mutex guards it.
type lane struct {
	by    Method
	size  int
	wake  chan struct{}
	items map[string]*item

	failures     int
	notBefore    time.Time // for any call
	nextPartial  time.Time // for a batch that is not full
	nextStuck    time.Time // for a stuck item, so that many cost no more than one
	suspectsTurn bool
}

func newLane(by Method, size int) *lane {
	return &lane{by: by, size: size, wake: make(chan struct{}, 1), items: make(map[string]*item)}
}

func (l *lane) add(value string, d duty) {
	it := l.items[value]
	if it == nil {
		it = &item{value: value}
		l.items[value] = it
	}
	it.duties = append(it.duties, d)
	signal(l.wake)
}

// prune drops the duties of entries that have left the outbox.
func (l *lane) prune() {
	for value, it := range l.items {
		it.duties = slices.DeleteFunc(it.duties, func(d duty) bool { return d.entry.gone })
		if len(it.duties) == 0 {
			delete(l.items, value)
		}
	}
}

// next returns the batch to send now. If that is empty it returns when to ask
// again, or the zero time if there is no work.
func (l *lane) next(now time.Time) (b batch, again time.Time) {
	if now.Before(l.notBefore) {
		return batch{}, l.notBefore
	}
	type candidate struct {
		*item
		rank time.Time
	}
	var plain, suspect, stuck []candidate
	for _, it := range l.items {
		due, repeat := it.due()
		c := candidate{it, due}
		if repeat {
			c.rank = due.Add(repeatYield)
		}
		switch {
		case due.After(now):
			again = sooner(again, due)
		case it.stuck && l.nextStuck.After(now):
			again = sooner(again, l.nextStuck)
		case it.stuck:
			stuck = append(stuck, c)
		case it.suspects != nil:
			suspect = append(suspect, c)
		default:
			plain = append(plain, c)
		}
	}
	if len(plain) > 0 && len(plain) < l.size && l.nextPartial.After(now) {
		plain, again = nil, sooner(again, l.nextPartial)
	}

	chosen := plain
	switch {
	case len(suspect) > 0 && (l.suspectsTurn || len(plain) == 0):
		chosen = suspect
	case len(plain) == 0:
		chosen = stuck
	}
	if len(chosen) == 0 {
		return batch{}, again
	}
	slices.SortFunc(chosen, func(a, b candidate) int { return cmp.Or(a.rank.Compare(b.rank), cmp.Compare(a.value, b.value)) })
	b = batch{suspects: chosen[0].suspects, picked: now}
	for _, c := range chosen {
		if c.suspects == b.suspects && len(b.items) < l.size {
			b.items = append(b.items, c.item)
		}
	}
	// URLs of one host stay together when the batch is split.
	slices.SortFunc(b.items, func(a, b *item) int { return cmp.Compare(a.value, b.value) })
	return b, time.Time{}
}

// succeeded notes a confirmed call, and passes each duty that it served.
func (l *lane) succeeded(b batch, now time.Time, served func(duty)) {
	l.called(b)
	l.failures = 0
	for _, it := range b.items {
		var left []duty
		for _, d := range it.duties {
			if d.after.After(b.picked) {
				left = append(left, d)
				continue
			}
			served(d)
			if !d.repeat {
				left = append(left, duty{d.entry, now.Add(repeatAfter), true})
			}
		}
		*it = item{value: it.value, duties: left, notBefore: now.Add(targetGap)}
		// The item may have been pruned, and made anew, during the call.
		if len(left) == 0 && l.items[it.value] == it {
			delete(l.items, it.value)
		}
	}
	if s := b.suspects; s != nil {
		s.cleared = true
		if s.otherHalf == nil || s.otherHalf.cleared {
			l.acquit()
		}
	}
}

// acquit lets all items share calls again. It follows proof that a failure was
// Cloudflare's own: everything in a failed call has since gone through.
func (l *lane) acquit() {
	for _, it := range l.items {
		if it.suspects != nil {
			it.suspects, it.stuck, it.strikes, it.notBefore = nil, false, 0, time.Time{}
		}
	}
}

func (l *lane) failed(b batch, f *failure, now time.Time) {
	l.called(b)
	strikes := 0
	for _, it := range b.items {
		it.attempts++
		it.failure = f
		if f.cause == refused || f.cause == serverError {
			it.strikes++
			strikes = max(strikes, it.strikes)
		}
	}
	if f.cause != refused && (f.cause != serverError || !b.items[0].stuck) {
		l.failures++
		l.notBefore = now.Add(max(f.retryAfter, outageBackoff.After(l.failures)))
	}
	if f.cause == refused || strikes >= maxStrikes {
		l.isolate(b.items, f, now)
	}
}

// isolate halves a failed batch, or puts off an item that failed alone.
func (l *lane) isolate(items []*item, f *failure, now time.Time) {
	if len(items) == 1 {
		it, policy := items[0], outageBackoff
		if f.cause == refused {
			policy = refusedBackoff
		}
		it.suspects = new(suspects)
		it.notBefore = now.Add(max(f.retryAfter, policy.After(it.strikes)))
		if it.stuck = it.strikes >= maxStrikes; it.stuck {
			l.nextStuck = it.notBefore
		}
		return
	}
	var halves [2]suspects
	halves[0].otherHalf, halves[1].otherHalf = &halves[1], &halves[0]
	for i, it := range items {
		it.suspects = &halves[2*i/len(items)]
		it.notBefore = now.Add(max(f.retryAfter, outageBackoff.First))
	}
}

func (l *lane) called(b batch) {
	l.suspectsTurn = b.suspects == nil
	if b.suspects == nil {
		l.nextPartial = b.picked.Add(batchGap)
	}
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
