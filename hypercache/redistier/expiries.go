package redistier

import (
	"context"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"
)

// expiries names the sorted set of renewable keys, scored by when they expire.
func (t *Tier) expiries() string { return t.prefix + "expiries" }

// Expiring returns up to limit renewable keys that are still stored but expire
// before the deadline, soonest first, after skipping offset of them.
func (t *Tier) Expiring(ctx context.Context, deadline time.Time, offset, limit int) ([]string, error) {
	return t.client.ZRangeArgs(ctx, redis.ZRangeArgs{
		Key: t.expiries(), ByScore: true, Start: score(time.Now()), Stop: score(deadline),
		Offset: int64(offset), Count: int64(limit),
	}).Result()
}

// PruneExpiries forgets the keys that have expired, and returns their number.
func (t *Tier) PruneExpiries(ctx context.Context) (int64, error) {
	return t.client.ZRemRangeByScore(ctx, t.expiries(), "-inf", "("+score(time.Now())).Result()
}

func score(t time.Time) string { return strconv.FormatInt(t.Unix(), 10) }
