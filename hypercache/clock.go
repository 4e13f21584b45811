package hypercache

import (
	"sync/atomic"
	"time"
)

// A clock tells two times. Uptime is monotonic and cheap, for hits. Fleet time
// is in microseconds by Redis's clock where there is one, so that nodes agree
// on a document's age whatever their own clocks say.
type clock struct {
	start  time.Time
	offset atomic.Int64
	last   atomic.Uint64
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
