package purge

import (
	"context"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
)

const tagsPerCall = 100

// limits are Cloudflare's for one account.
type limits struct {
	tagCallEvery  time.Duration
	tagCallBurst  int
	urlsPerSecond int
	urlsPerCall   int
}

var plans = map[Plan]limits{
	Free:       {time.Minute / 5, 25, 800, 100},
	Pro:        {time.Second / 5, 25, 1500, 100},
	Business:   {time.Second / 10, 50, 1500, 100},
	Enterprise: {time.Second / 50, 500, 3000, 500},
}

// Cloudflare blocks all of a user's calls for five minutes after 1,200 in five
// minutes. These allow 1,100 and leave the rest to other tools.
const (
	anyCallEvery = 300 * time.Millisecond
	anyCallBurst = 100
)

// A charge is what one call takes from one token bucket. A bucket is kept as
// the time at which it is full again: a call moves that on by cost, and must
// wait while that would put it more than capacity ahead.
type charge struct {
	bucket         string
	cost, capacity time.Duration
}

// charges returns the price of purging n targets. It leaves spare tag calls in
// the bucket, because calls do not arrive as evenly as they leave.
func (l limits) charges(by Method, n, spare int) []charge {
	own := charge{"tags", l.tagCallEvery, time.Duration(l.tagCallBurst-spare) * l.tagCallEvery}
	if by == ByURL {
		own = charge{"urls", time.Duration(n) * time.Second / time.Duration(l.urlsPerSecond), time.Second / 2}
	}
	return []charge{own, {"calls", anyCallEvery, time.Duration(anyCallBurst-spare) * anyCallEvery}}
}

// paceScript is pacer.apply for all nodes, by Redis's clock, in microseconds.
// It also returns how far ahead each bucket then is.
var paceScript = redis.NewScript(`
local clock = redis.call('TIME')
local now, pause, wait, full = clock[1] * 1e6 + clock[2], tonumber(ARGV[1]), 0, {}
for i = 2, #ARGV, 3 do
	local cost, capacity = tonumber(ARGV[i + 1]), tonumber(ARGV[i + 2])
	local at = math.max(now, tonumber(redis.call('HGET', KEYS[1], ARGV[i])) or 0)
	if pause > 0 then
		full[i] = math.max(at, now + pause + capacity - cost)
	else
		full[i] = at + cost
		wait = math.max(wait, full[i] - now - capacity)
	end
end
local reply = {wait}
if wait > 0 then return reply end
for i = 2, #ARGV, 3 do
	redis.call('HSET', KEYS[1], ARGV[i], string.format('%.0f', full[i]))
	reply[#reply + 1] = full[i] - now
end
redis.call('EXPIRE', KEYS[1], 7200)
return reply
`)

// A pacer keeps calls within Cloudflare's limits. Its own buckets follow those
// in Redis, and stand in for them while Redis is down or has forgotten them.
type pacer struct {
	limits
	client redis.UniversalClient // or nil
	key    string

	mu   sync.Mutex
	full map[string]time.Time
}

// take pays for a call and returns zero, or returns how long to wait before
// asking again.
func (p *pacer) take(ctx context.Context, charges []charge) time.Duration {
	if wait := p.wait(charges); wait > 0 {
		return wait
	}
	return p.apply(ctx, charges, 0)
}

func (p *pacer) wait(charges []charge) (wait time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	now := time.Now()
	for _, c := range charges {
		wait = max(wait, later(p.full[c.bucket], now).Sub(now)+c.cost-c.capacity)
	}
	return wait
}

// apply pays for a call, unless Redis says to wait. With a pause it instead
// empties the buckets, so that the next call is allowed after that long.
func (p *pacer) apply(ctx context.Context, charges []charge, pause time.Duration) time.Duration {
	wait, shared := p.applyShared(ctx, charges, pause)
	if wait > 0 {
		return wait
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	now := time.Now()
	for i, c := range charges {
		full := later(p.full[c.bucket], now).Add(c.cost)
		if pause > 0 {
			full = later(p.full[c.bucket], now.Add(pause+c.capacity-c.cost))
		}
		if i < len(shared) {
			full = later(full, now.Add(time.Duration(shared[i])*time.Microsecond))
		}
		p.full[c.bucket] = full
	}
	return 0
}

// applyShared allows the call if Redis fails: a purge must not wait for Redis,
// and the worst that follows is a 429.
func (p *pacer) applyShared(ctx context.Context, charges []charge, pause time.Duration) (wait time.Duration, ahead []int64) {
	if p.client == nil {
		return 0, nil
	}
	args := []any{pause.Microseconds()}
	for _, c := range charges {
		args = append(args, c.bucket, c.cost.Microseconds(), c.capacity.Microseconds())
	}
	ctx, cancel := context.WithTimeout(ctx, redisTimeout)
	defer cancel()
	reply, err := paceScript.Run(ctx, p.client, []string{p.key}, args...).Int64Slice()
	if err != nil {
		return 0, nil
	}
	return time.Duration(reply[0]) * time.Microsecond, reply[1:]
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// sooner treats the zero time as never.
func sooner(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}
