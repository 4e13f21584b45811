package hypercache

import (
	"cmp"
	"context"
	"errors"

	"github.com/configshield/configshield/hypercache/internal/rules"
)

// restoring applies [rules.Restore] to what the operation has found.
func (op *operation) restoring(trigger rules.Trigger, e *entry) rules.Restoring {
	if e == nil || e.Local {
		return rules.WithholdNothingToGive
	}
	return rules.Restore(trigger, op.classify(e), e.origin, op.redis.beside(e), op.s3.beside(e))
}

// restore gives the held entry back to the shared tiers that were found to lack
// it, where it may: to Redis now, and to S3 in the background.
func (op *operation) restore(ctx context.Context, trigger rules.Trigger) error {
	e := op.held()
	if !op.restoring(trigger, e).Allowed() {
		return nil
	}
	if op.s3.beside(e).Lacks() {
		op.store.repairs.Try(op.work(taskCopy))
	}
	return op.restoreRedis(ctx, e)
}

func (op *operation) restoreRedis(ctx context.Context, e *entry) error {
	redis := op.redis.beside(e)
	if !redis.Lacks() {
		return nil
	}
	write := Write{Item: op.toItem(&e.Record)}
	// An empty Redis that is filled from S3 has no news for anybody.
	if redis == rules.Behind || op.s3.beside(e) != rules.Same {
		write.Message = op.store.fleet.message(op.id)
	}
	err := op.store.fleet.commit(ctx, op.tierKey, write)
	if err == nil {
		op.redis = lookup{record: &e.Record}
	} else if errors.Is(err, ErrSuperseded) {
		op.pull(ctx)
		return op.redis.failure()
	}
	return err
}

// restoreAll gives the held entry to every shared tier now, where it may.
func (op *operation) restoreAll(ctx context.Context, trigger rules.Trigger) (rules.Restoring, error) {
	e := op.held()
	restoring := op.restoring(trigger, e)
	if !restoring.Allowed() {
		return restoring, op.tierFailure()
	}
	return restoring, cmp.Or(op.restoreRedis(ctx, e), putAll(ctx, op.tierKey, op.toItem(&e.Record), op.dedicated, op.store.s3))
}
