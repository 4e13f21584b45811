package simulation

import (
	"context"
	"slices"
	"time"

	"github.com/configshield/configshield/hypercache"
)

// holdFor is the length of each pin and freeze.
const holdFor = 100 * time.Second

// A hold is a value that every node must serve while all are in the fleet.
type hold struct {
	by    action
	value value
	until time.Time
	// What has happened since, which together may be more than a pin survives.
	redisLostIt, nodeLacksIt bool
}

func (r *run) operate(a action, n *node) {
	ctx := context.Background()
	before, settled := r.current(n), r.allSettled()
	var out hypercache.Outcome
	var err error
	switch a {
	case pin:
		v := r.newValue()
		out, err = n.Publish(ctx, key, r.body(key, v), hypercache.PublishOptions{Pin: holdFor})
		r.wroteUnlessTeam(n, v, err)
	case revert:
		earlier, findErr := n.Earlier(ctx, key, "")
		if findErr != nil {
			return
		}
		out, err = n.Revert(ctx, key, earlier.ETag, 0)
		r.wroteUnlessTeam(n, r.byETag[earlier.ETag], err)
	case unpin:
		_, err = n.Unpin(ctx, key)
		if before != absent && !r.team {
			r.add(event{value: before})
		}
	case freeze:
		_, err = n.store.Freeze(ctx, "", holdFor)
	case unfreeze:
		_, err = n.store.Unfreeze(ctx, "")
	}
	if r.team {
		return // all that was promised of teams goes on
	}
	if r.source {
		r.add(event{value: r.atSource})
	}

	pinned := r.hold != nil && r.hold.by == pin
	switch held := (&hold{by: a, value: r.byETag[out.ETag], until: time.Now().Add(holdFor)}); {
	case pinned && (a == freeze || a == unfreeze):
	case err != nil, !settled, !r.source:
		r.hold = nil
	case a == pin && r.atSource != absent: // a removal that the fleet has yet to see goes through
		r.hold = held
	case a == revert && before == r.atSource && out.HeldBy == hypercache.HeldByRevert && r.published == absent:
		held.until = time.Now().Add(time.Hour)
		r.hold = held
	case a == freeze && before != absent && r.atSource != absent && r.allServe(before):
		held.value, r.hold = before, held
	default:
		r.hold = nil
	}
	if a == pin || a == revert {
		r.published = r.byETag[out.ETag]
	}
}

func (r *run) wroteUnlessTeam(n *node, v value, err error) {
	if !r.team {
		r.wrote(n, v, err)
	} else if err == nil {
		r.fail("a team was pinned or reverted")
	}
}

func (r *run) current(n *node) value {
	_, etag, _ := n.Current(context.Background(), key) // absent unless it is known
	return r.byETag[etag]
}

func (r *run) allServe(v value) bool {
	for _, n := range r.nodes {
		if own, ok := r.ownCopy(n); ok && own != v {
			return false
		}
	}
	inRedis, _ := r.stored(r.redisData)
	return inRedis == v && !r.anySlowFetch()
}

// weakenHold comes before each step. docs/reference/history.md states what a hold survives.
func (r *run) weakenHold(a action) {
	h := r.hold
	if h == nil {
		return
	}
	switch a {
	case evictRedis, flush:
		h.redisLostIt = true
	case evictDisk, cutRedis, dropMessages, loseReply:
		h.nodeLacksIt = true
	}
	ended := a == remove || a == publish || a == erase || a == edit && h.by == revert || a == rollback && h.by == freeze
	if ended || h.redisLostIt && (h.by != pin || h.nodeLacksIt) {
		r.hold = nil
	}
}

func (r *run) checkHold(n *node, v value) {
	if h := r.hold; h != nil && time.Now().Before(h.until) && r.allSettled() && v != h.value {
		r.fail("%c serves %v, though %v is held by: %s", 'A'+n.index, v, h.value, h.by)
	}
}

// allowForHolds follows a refresh on a node that may not know of the fleet's hold,
// which it goes back to once it does.
func (r *run) allowForHolds() {
	if !r.holds || r.team || r.allSettled() {
		return
	}
	for _, n := range r.nodes {
		if v, ok := r.ownCopy(n); ok && v != cleared {
			r.add(event{value: v})
		}
	}
	if v, ok := r.stored(r.redisData); ok && v != cleared {
		r.add(event{value: v})
	}
	if v, ok := r.stored(r.s3Data); ok && v != cleared {
		r.add(event{value: v})
	}
}

// outlastHolds waits for pins and freezes to end by themselves, and ends a revert's
// hold by giving the source something new.
func (r *run) outlastHolds() {
	if !r.holds || !r.source || r.team {
		return
	}
	pass(holdFor)
	for range 2 {
		for _, n := range r.nodes {
			r.checkRead(n, r.read)
		}
		pass(revalidate)
	}
	r.hold = nil
	r.editSource(r.newValue())
}

func (r *run) pinInForce() bool {
	return slices.ContainsFunc(r.nodes, func(n *node) bool { return len(n.store.Status().Pins) > 0 })
}
