package cloudflare

import (
	"slices"
	"time"

	"golang.org/x/time/rate"
)

const (
	itemsPerCall = 100
	// More than windowCalls calls in a window block all calls for another.
	window      = 5 * time.Minute
	windowCalls = 1200
)

type plan struct {
	callsPerSecond rate.Limit
	burst          int
	urlsPerSecond  int
	urlsPerCall    int
}

var plans = map[string]plan{
	"free":       {5.0 / 60, 25, 800, 100},
	"pro":        {5, 25, 1500, 100},
	"business":   {10, 50, 1500, 100},
	"enterprise": {50, 500, 3000, 500},
}

// A quota is what an account has left.
type quota struct {
	calls, urls  *rate.Limiter
	recent       []time.Time
	blockedUntil time.Time
}

// The burst for URLs is not documented; it is taken to be one second's worth.
func newQuota(p plan) quota {
	return quota{calls: rate.NewLimiter(p.callsPerSecond, p.burst), urls: rate.NewLimiter(rate.Limit(p.urlsPerSecond), p.urlsPerSecond)}
}

// admit counts a call against the general cap, and returns how long the
// account is blocked.
func (q *quota) admit(now time.Time) time.Duration {
	if now.Before(q.blockedUntil) {
		return q.blockedUntil.Sub(now)
	}
	q.recent = append(slices.DeleteFunc(q.recent, func(t time.Time) bool { return now.Sub(t) >= window }), now)
	if len(q.recent) <= windowCalls {
		return 0
	}
	q.blockedUntil = now.Add(window)
	return window
}

// spend pays for a purge, or returns how long until it could be paid for.
func (q *quota) spend(now time.Time, p Purge) time.Duration {
	bucket, n := q.calls, 1
	if len(p.Files) > 0 {
		bucket, n = q.urls, len(p.Files)
	}
	r := bucket.ReserveN(now, n)
	wait := r.DelayFrom(now)
	if wait > 0 {
		r.CancelAt(now)
	}
	return wait
}
