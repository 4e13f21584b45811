package hypercache

import (
	"cmp"
	"context"
	"errors"

	"github.com/configshield/configshield/hypercache/internal/rules"
)

// checkS3AndRestore follows a look at Redis. Unless that has the held entry it reads S3,
// and gives the entry back to whichever lacks it, where it may: to Redis now, and
// to S3 in the background. It fails if either could not be asked or written.
func (op *operation) checkS3AndRestore(ctx context.Context) error {
	op.lookInS3IfOfUse(ctx)
	e := op.held()
	if !op.mayRestore(rules.Revalidation, e) {
		return op.tierFailure()
	}
	if op.s3.beside(e).Lacks() {
		op.store.repairs.Try(op.work(taskCopy))
	}
	return cmp.Or(op.restoreRedis(ctx, e), op.tierFailure())
}

// restoreAll gives the held entry to every shared tier now, and to more. It
// reports whether it may.
func (op *operation) restoreAll(ctx context.Context, trigger rules.Trigger, more ...*tier) (bool, error) {
	op.lookInS3IfOfUse(ctx)
	e := op.held()
	if !op.mayRestore(trigger, e) {
		return false, op.tierFailure()
	}
	item, err := op.toItem(&e.Record)
	if err != nil {
		return false, err
	}
	return true, cmp.Or(op.restoreRedis(ctx, e), putAll(ctx, op.tierKey, item, append(more, op.dedicated, op.store.s3)...))
}

func (op *operation) mayRestore(trigger rules.Trigger, e *entry) bool {
	return e != nil && !e.Local && rules.Restore(trigger, op.classify(e), e.origin, op.redis.beside(e), op.s3.beside(e)).Allowed()
}

func (op *operation) restoreRedis(ctx context.Context, e *entry) error {
	redis := op.redis.beside(e)
	if !redis.Lacks() {
		return nil
	}
	item, err := op.toItem(&e.Record)
	if err != nil {
		return err
	}
	write := Write{Item: item}
	// An empty Redis that is filled from S3 has no news for anybody.
	if redis == rules.Behind || op.s3.beside(e) != rules.Same {
		write.Message = op.store.fleet.message(op.id)
	}
	err = op.store.fleet.commit(ctx, op.tierKey, write)
	if err == nil {
		op.redis = lookup{record: &e.Record}
	} else if errors.Is(err, ErrSuperseded) {
		op.pull(ctx)
		return op.redis.failure()
	}
	return err
}
