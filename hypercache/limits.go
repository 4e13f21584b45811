package hypercache

import (
	"golang.org/x/time/rate"

	"github.com/configshield/configshield/internal/envelope"
	"github.com/configshield/configshield/internal/lib/budget"
)

// How many never-seen keys one node may note in Redis as missing. The rest
// are remembered in memory only, so that a flood cannot fill Redis.
const (
	sharedMissBurst    = 10_000
	sharedMissesPerDay = 40_000
)

// lookupLimits bound what keys that anybody can make up may cost.
type lookupLimits struct {
	unknown, listed *budget.Budget
	sharedMisses    *rate.Limiter
}

func newLookupLimits(perSecond int) lookupLimits {
	return lookupLimits{budget.New(perSecond), budget.New(perSecond), rate.NewLimiter(rate.Every(DefaultMissTTL/sharedMissesPerDay), sharedMissBurst)}
}

// budget returns what a lookup past Redis has to be paid from, or nil if the
// key is known to be real or there is nothing past Redis to protect.
func (op *operation) budget() *budget.Budget {
	s, held := op.store, op.held()
	switch {
	case op.kind.Vouched, !op.HasSource() && s.s3 == nil:
		return nil
	case held.isDocument(), held != nil && held.State == envelope.Cleared:
		return nil
	case op.ownBudget != nil:
		return op.ownBudget
	case s.opts.Listed != nil && s.opts.Listed(op.Name(), op.id.key):
		return s.limits.listed
	}
	return s.limits.unknown
}

// affordsMiss reports whether Redis may be told of one more unknown key.
func (c *Collection) affordsMiss() bool {
	return !c.kind.LocalMisses && c.store.limits.sharedMisses.Allow()
}
