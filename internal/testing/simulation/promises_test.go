package simulation

import (
	"context"
	"maps"
	"time"

	"github.com/configshield/configshield/internal/testing/standin/store"
)

// allowForLosses follows each fault. It and allowForRollback have the exceptions
// to the promises, which docs/internals/guarantees.md states.
func (r *run) allowForLosses() {
	// A publish over a source holds only where it is known.
	if r.source && r.published != absent {
		r.add(event{value: r.atSource})
	}
	inRedis, redisHas := r.stored(r.redisData)
	for _, n := range r.nodes {
		if _, ok := r.ownCopy(n); ok {
			continue
		}
		// A node that has lost its own copies is as good as the tier that it asks.
		if v, ok := r.firstReachable(n); !ok || !r.allows(v, r.floors[n.index]) {
			r.floors[n.index] = 0
		}
		// A copy in the CDN that neither its node nor Redis remembers cannot be
		// told from a document that was never served.
		r.locked(func() {
			if !redisHas || inRedis != r.cdn[n.index] {
				delete(r.cdn, n.index)
			}
		})
	}
}

// allowForRollback lets it undo a write of a config that the fleet has not been
// told of: with no Redis, or while that is out of reach.
func (r *run) allowForRollback() {
	if r.rolledBack && !r.team && r.shared < r.acknowledged {
		for _, e := range r.timeline[r.shared:r.acknowledged] {
			r.add(event{value: e.value})
		}
	}
}

func (r *run) firstReachable(n *node) (v value, ok bool) {
	if r.redis && !r.reaches(n, cutRedis) {
		return absent, false
	}
	if v, ok = r.stored(r.redisData); ok || !r.reaches(n, cutS3) {
		return v, ok
	}
	return r.stored(r.s3Data)
}

// serves checks that n has not gone backwards in serving v.
func (r *run) serves(n *node, v value) {
	r.checkHold(n, v)
	floor := r.floors[n.index]
	if !r.allows(v, floor) {
		r.fail("%c serves %v, which is from before %v", 'A'+n.index, v, r.timeline[floor].value)
	} else if v != cleared {
		r.floors[n.index] = r.raise(floor, v)
	}
}

func (r *run) checkMemories() {
	inRedis, redisHas := r.stored(r.redisData)
	for _, n := range r.nodes {
		// A node in the fleet has heard of what Redis has.
		if r.inFleet(n) && redisHas && inRedis == r.timeline[r.acknowledged].value && r.allSettled() {
			r.floors[n.index] = max(r.floors[n.index], r.raise(0, inRedis))
		}
		if v, ok := r.inMemory(n); ok {
			r.serves(n, v)
		}
	}
}

func (r *run) checkRead(n *node, ask func(*node) (value, error)) {
	var mustKnow int
	if r.team && !r.weak && r.reaches(n, cutSource) && !r.anySlowFetch() && time.Now().After(r.standsUntil.Add(revalidate)) {
		// A source that works is asked before an old copy grants access.
		for index, at := range r.edits {
			if time.Since(at) > revalidate {
				mustKnow = max(mustKnow, index)
			}
		}
	}
	v, err := ask(n)
	switch {
	case err != nil && r.reaches(n, cutRedis, cutS3, cutSource):
		r.fail("%c fails with all its links up: %v", 'A'+n.index, err)
	case err != nil:
	case !r.allows(v, mustKnow):
		r.fail("%c serves %v, which was revoked more than revalidate ago", 'A'+n.index, v)
	default:
		r.serves(n, v)
	}
}

// checkQuiet ends every fault, and checks what the nodes and the CDN come to.
func (r *run) checkQuiet() {
	for _, n := range r.nodes {
		r.do(heal, n)
		r.locked(func() { n.slow = false })
	}
	pass(2 * recovery)
	if !r.source {
		r.warmIfOnlyDisksHaveIt()
		r.announced = r.latestThatSurvives()
	}
	pass(3 * recovery)
	if r.redis {
		// With no read of any node: the CDN may be answering them all.
		r.checkCDN(func(v value) bool { return r.allows(v, r.announced) })
	}

	r.outlastHolds()
	pass(max(0, time.Until(r.standsUntil)))
	r.add(event{value: r.atSourceOr(r.timeline[len(r.timeline)-1].value)})
	var served []value
	for range 4 {
		served = served[:0]
		pass(revalidate)
		for _, n := range r.nodes {
			_, _, _ = n.get(context.Background(), otherKey) // it only has to be known
			v, err := r.read(n)
			if served = append(served, v); err != nil {
				r.fail("%c fails: %v", 'A'+n.index, err)
			}
			pass(time.Millisecond)
		}
	}
	truth := r.atSourceOr(served[0])
	for i, v := range served {
		if v != truth || !r.allows(v, r.announced) {
			r.fail("%c serves %v, of %v; the last write that is left was %v", 'A'+i, v, served, r.atSourceOr(r.timeline[r.announced].value))
		}
	}
	pass(2 * recovery)
	r.checkCDN(func(v value) bool { return v == truth })
	r.checkNothingIsOwed()
}

func (r *run) atSourceOr(v value) value {
	if r.source {
		return r.atSource
	}
	return v
}

func (r *run) warmIfOnlyDisksHaveIt() {
	_, redisHas := r.stored(r.redisData)
	if _, s3Has := r.stored(r.s3Data); redisHas || s3Has {
		return
	}
	for _, n := range r.nodes {
		if _, err := n.Repair(context.Background(), key); err != nil {
			r.fail("warm on %c: %v", 'A'+n.index, err)
		}
	}
}

// latestThatSurvives returns the floor of the last publish that some place holds.
func (r *run) latestThatSurvives() (floor int) {
	for _, tier := range []*store.Store{r.redisData, r.s3Data} {
		if v, ok := r.stored(tier); ok {
			floor = max(floor, r.raise(0, v))
		}
	}
	for _, n := range r.nodes {
		if v, ok := r.ownCopy(n); ok {
			floor = max(floor, r.raise(0, v))
		}
	}
	return floor
}

func (r *run) checkCDN(right func(value) bool) {
	var copies map[int]value
	r.locked(func() { copies = maps.Clone(r.cdn) })
	for from, v := range copies {
		if !right(v) {
			r.fail("the CDN still has %v from %c, and no purge is coming", v, 'A'+from)
		}
	}
}

func (r *run) checkNothingIsOwed() {
	work := func() (n int) {
		r.locked(func() { n = r.fetches })
		return n + r.redisData.Writes() + r.s3Data.Writes()
	}
	before := work()
	if pass(2 * recovery); work() != before {
		r.fail("the nodes go on fetching or writing")
	}
	for _, n := range r.nodes {
		if owed := n.store.Status().Unfinished; owed > 0 {
			r.fail("%c still owes work for %d keys", 'A'+n.index, owed)
		}
	}
}
