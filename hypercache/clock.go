package hypercache

import (
	"sync/atomic"
	"time"
)

// A clock tells two times. Uptime is monotonic. Fleet time
// is in microseconds by Redis's clock where there is one, so that nodes agree
// on a document's age whatever their own clocks say.
type clock struct {
	start  time.Time
	offset atomic.Int64
	last   atomic.Uint64

	// reading is a recent uptime, or zero; expire sets it back to zero.
	reading atomic.Int64
	expire  *time.Timer
}

// readingLasts is how long hits share one reading of the clock.
const readingLasts = 2 * time.Millisecond

func newClock() *clock {
	c := &clock{start: time.Now()}
	c.expire = time.AfterFunc(readingLasts, func() { c.reading.Store(0) })
	return c
}

// roughUptime is uptime for hits, of whose cost reading the clock would be a
// third. Unlike a ticker, it costs an idle store nothing.
func (c *clock) roughUptime() time.Duration {
	if reading := c.reading.Load(); reading != 0 {
		return time.Duration(reading)
	}
	now := c.uptime()
	if c.reading.CompareAndSwap(0, int64(now)) {
		c.expire.Reset(readingLasts)
	}
	return now
}

func (c *clock) uptime() time.Duration { return time.Since(c.start) }

func (c *clock) now() int64 { return time.Now().UnixMicro() + c.offset.Load() }

// at returns the fleet time at an uptime.
func (c *clock) at(uptime time.Duration) int64 {
	return c.now() - (c.uptime() - uptime).Microseconds()
}

// uptimeAt returns the uptime at a fleet time, within a century either way.
func (c *clock) uptimeAt(t int64) time.Duration {
	const century = int64(100 * 365 * 24 * time.Hour / time.Microsecond)
	now := c.now()
	t = min(max(t, now-century), now+century)
	return c.uptime() + time.Duration(t-now)*time.Microsecond
}

// follow sets fleet time.
func (c *clock) follow(t time.Time) { c.offset.Store(t.UnixMicro() - time.Now().UnixMicro()) }

// ticket returns a revision above all earlier tickets, for a store with no
// Redis to give one.
func (c *clock) ticket() uint64 {
	for {
		last := c.last.Load()
		if next := max(last+1, uint64(c.now())); c.last.CompareAndSwap(last, next) {
			return next
		}
	}
}
