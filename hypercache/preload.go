package hypercache

import "context"

// Preload brings keys into memory as [Cache.GetMany] would, but tells the
// observer of no read. It returns an error or nil for each key, in order; that
// a key has no document is no error.
func (c *Collection) Preload(ctx context.Context, keys []string) []error {
	errs := make([]error, len(keys))
	c.readMany(ctx, keys, func(i int, _ Info, err error) { errs[i] = err })
	return errs
}
