package hypercache

import (
	"context"

	"github.com/configshield/configshield/hypercache/internal/rules"
	"github.com/configshield/configshield/internal/envelope"
)

// A HoldReason says why a document did not follow the source.
type HoldReason string

// The reasons.
const (
	HeldByPin    HoldReason = "pin"
	HeldByRevert HoldReason = "revert"
	HeldByFreeze HoldReason = "freeze"
)

var holdReasons = map[rules.Keeping]HoldReason{rules.KeepPinned: HeldByPin, rules.KeepReverted: HeldByRevert, rules.KeepFrozen: HeldByFreeze}

// fleetsCopy returns the document that a hold or a freeze would keep, or nil. What
// this node fetched while it was cut off knows nothing of either.
func (op *operation) fleetsCopy(c *pendingWrite) *entry {
	e := c.earlier
	if e != nil && e.Local && op.redis.record != nil {
		e = &entry{Record: *op.redis.record}
	}
	if !op.classify(e).IsDocument() || !op.holdable() {
		return nil
	}
	return e
}

// keeping applies [rules.Keep] to an answer: the hash of the source's document, or
// [envelope.SourceHasNone]. It asks Redis about freezes only if one would matter.
func (op *operation) keeping(ctx context.Context, e *entry, answer uint64, at int64) rules.Keeping {
	if e == nil {
		return rules.TakeAnswer
	}
	hold, news := rules.HoldOf(&e.Record, at), rules.NewsOf(&e.Record, answer)
	keeping := rules.Keep(hold, true, news)
	if keeping == rules.KeepFrozen {
		keeping = rules.Keep(hold, op.store.holds.latest(ctx).freezes(op.Name(), op.store.now()), news)
	}
	return keeping
}

// keep carries e on as confirmed, and notes what the source has.
func (op *operation) keep(ctx context.Context, c *pendingWrite, e *entry, why rules.Keeping, answer uint64) (out Outcome, err error) {
	private := e.Private
	if c.next != nil {
		private = c.next.Private // the source still says who may keep the document
	}
	c.earlier, c.next, c.kept = e, &entry{Record: e.Record}, true
	c.next.Private = private
	c.next.Doubted, c.next.Checked, c.next.Hold = 0, c.lease.began, rules.HoldOnKeep(&e.Record, why, answer)
	if why != rules.KeepFrozen {
		c.next.Written, c.next.Published = 0, true
	}
	trusted := rules.Trust(op.classify(e), e.origin, op.redis.beside(e), op.s3.beside(e))
	stillPinned := why == rules.KeepPinned && op.store.holds.latest(ctx).lists(op.id.asChange())
	if (trusted || stillPinned) && !op.redis.status.Unwritable() {
		out, err = op.write(ctx, c)
	} else {
		// The fleet may have ended the hold while this node was away.
		op.stamp(c)
		c.next.origin = e.origin
		out, err = Outcome{ETag: e.etag()}, op.confirm(ctx, c)
	}
	out.HeldBy, out.PinnedUntil = holdReasons[why], pinnedUntil(&e.Record, c.lease.began)
	return out, err
}

// answerHash returns what an answer comes to for [operation.keeping]. With no
// answer it is what this node would share in its place, if anything.
func answerHash(conclusion rules.Conclusion, c *pendingWrite) uint64 {
	switch {
	case conclusion == rules.WriteDocument:
		return c.next.Hash
	case conclusion == rules.ShareLocal && c.earlier.isDocument():
		return c.earlier.Hash
	}
	return envelope.SourceHasNone
}
