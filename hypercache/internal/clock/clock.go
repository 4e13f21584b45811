// Package clock tells a node's two times. Uptime is monotonic. Fleet time is in
// microseconds by Redis's clock where there is one, so that nodes agree on a
// document's age whatever their own clocks say.
package clock

import (
	"sync/atomic"
	"time"
)

// readingLasts is how long hits share one reading of the clock.
const readingLasts = 2 * time.Millisecond

// A Clock is safe for concurrent use.
type Clock struct {
	start  time.Time
	offset atomic.Int64
	last   atomic.Uint64

	// reading is a recent uptime, or zero; expire sets it back to zero.
	reading atomic.Int64
	expire  *time.Timer
}

// New returns a clock whose uptime is zero.
func New() *Clock {
	c := &Clock{start: time.Now()}
	c.expire = time.AfterFunc(readingLasts, func() { c.reading.Store(0) })
	return c
}

// RoughUptime is Uptime for hits, of whose cost reading the clock would be a
// third. Unlike a ticker, it costs an idle store nothing.
func (c *Clock) RoughUptime() time.Duration {
	if reading := c.reading.Load(); reading != 0 {
		return time.Duration(reading)
	}
	now := c.Uptime()
	if c.reading.CompareAndSwap(0, int64(now)) {
		c.expire.Reset(readingLasts)
	}
	return now
}

// Uptime returns the time since New.
func (c *Clock) Uptime() time.Duration { return time.Since(c.start) }

// Now returns the fleet time.
func (c *Clock) Now() int64 { return time.Now().UnixMicro() + c.offset.Load() }

// At returns the fleet time at an uptime.
func (c *Clock) At(uptime time.Duration) int64 {
	return c.Now() - c.Uptime().Microseconds() + uptime.Microseconds()
}

// UptimeAt returns the uptime at a fleet time, within a century either way.
func (c *Clock) UptimeAt(t int64) time.Duration {
	const century = int64(100 * 365 * 24 * time.Hour / time.Microsecond)
	now := c.Now()
	t = min(max(t, now-century), now+century)
	return c.Uptime() + time.Duration(t-now)*time.Microsecond
}

// Follow takes t, which Redis told in answer to a call made at asked. It moves the
// fleet time no more than it must, so that a late answer does not set it back.
func (c *Clock) Follow(t, asked time.Time) {
	now := time.Now()
	earliest := t.UnixMicro() - now.UnixMicro()
	c.offset.Store(min(max(c.offset.Load(), earliest), earliest+now.Sub(asked).Microseconds()))
}

// Inherit takes old's fleet time, unless c has its own.
func (c *Clock) Inherit(old *Clock) { c.offset.CompareAndSwap(0, old.offset.Load()) }

// Next returns the fleet time, but never the same twice nor an earlier one.
func (c *Clock) Next() uint64 {
	for {
		last := c.last.Load()
		if next := max(last+1, uint64(c.Now())); c.last.CompareAndSwap(last, next) {
			return next
		}
	}
}
