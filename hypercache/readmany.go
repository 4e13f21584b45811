package hypercache

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"
)

const (
	// batchSize is how many keys go to Redis in one round trip.
	batchSize = 256
	// batchLoads is how many keys of a batch go past Redis at a time.
	batchLoads = 16
)

// Preload brings keys into memory as [Cache.GetMany] would, but tells the
// observer of no read. It returns an error or nil for each key, in order; that
// a key has no document is no error.
func (c *Collection) Preload(ctx context.Context, keys []string) []error {
	errs := make([]error, len(keys))
	c.readMany(ctx, keys, func(i int, _ Info, err error) { errs[i] = err })
	return errs
}

// readMany calls report once for each key, possibly from several goroutines.
func (c *Collection) readMany(ctx context.Context, keys []string, report func(i int, info Info, err error)) {
	var cold []int
	for i, key := range keys {
		if info, ok := c.hit(key); ok {
			report(i, info, nil)
		} else if !c.kind.ValidKey(key) {
			report(i, Info{}, ErrInvalidKey)
		} else {
			cold = append(cold, i)
		}
	}
	var loads errgroup.Group
	loads.SetLimit(batchLoads)
	for batch := range slices.Chunk(cold, batchSize) {
		for _, i := range c.readBatch(ctx, keys, batch, report) {
			loads.Go(func() error {
				info, err := c.miss(ctx, keys[i])
				report(i, info, err)
				return nil
			})
		}
	}
	_ = loads.Wait() // each error was reported with its key
}

// readBatch answers what Redis can, and returns the rest.
func (c *Collection) readBatch(ctx context.Context, keys []string, batch []int, report func(int, Info, error)) (rest []int) {
	t := cmp.Or(c.dedicated, c.store.redis)
	if t == nil {
		return batch
	}
	ops, tierKeys := make([]*operation, len(batch)), make([]string, len(batch))
	for n, i := range batch {
		ops[n] = c.begin(ctx, strings.Clone(keys[i]), forReader)
		defer ops[n].end()
		tierKeys[n] = ops[n].tierKey
	}
	values, err := t.getMany(ctx, tierKeys, 0)
	if err != nil {
		return batch
	}
	for n, op := range ops {
		if info, ok := op.answerFrom(ctx, t, op.consider(ctx, t, op.parse(values[n], nil))); ok {
			report(batch[n], info, nil)
		} else {
			rest = append(rest, batch[n])
		}
	}
	return rest
}
