package direct

import (
	"sync"
	"sync/atomic"
	"time"
)

// These bound a request's first line and headers together.
const (
	maxHeader = 32 << 10
	maxLines  = 256
)

// Limits bound what clients can hold. None may be zero.
type Limits struct {
	// Connections is the most that are open. One more replaces the one that has
	// waited longest for a request, or else is closed.
	Connections int
	// Header is the time for a request's header, and for the first with the TLS handshake.
	Header time.Duration
	// Write is the time for a client to take a reply.
	Write time.Duration
	// Idle is the time between requests.
	Idle time.Duration
}

// DefaultLimits keep an idle connection for longer than Cloudflare's 15 minutes, so
// that the CDN closes it, and never sends a request to one that is being closed.
var DefaultLimits = Limits{Connections: 4096, Header: 10 * time.Second, Write: time.Minute, Idle: 16 * time.Minute}

// tick is how often the limits are enforced, and how late that may be.
func (l Limits) tick() time.Duration { return min(l.Header, l.Write, l.Idle) / 10 }

// A phase is what a connection waits for.
type phase int64

const (
	reading phase = iota
	handling
	writing
	idle

	phaseBits = 2
)

// isOverdue leaves the handler to its own deadlines.
func (l Limits) isOverdue(p phase, waited time.Duration) bool {
	return p == reading && waited > l.Header || p == writing && waited > l.Write || p == idle && waited > l.Idle
}

// isSpare reports whether a connection may be closed for a new one's sake. One that
// is being read must have had a whole tick, or a crowd of new connections would only
// end each other's handshakes.
func (l Limits) isSpare(p phase, waited time.Duration) bool {
	return p == idle || p == reading && waited > l.tick()
}

// A connSet keeps a server's connections within the limits. Each notes its phase,
// which costs a request far less than to move a deadline three times.
type connSet struct {
	// now counts ticks' time. Time in which the process did not run counts against nobody.
	now atomic.Int64

	mu   sync.Mutex
	open map[*conn]struct{}
}

func (s *connSet) enter(c *conn, p phase) { c.state.Store(s.now.Load()<<phaseBits | int64(p)) }

func (s *connSet) phaseOf(c *conn) (_ phase, waited time.Duration) {
	state := c.state.Load()
	return phase(state & (1<<phaseBits - 1)), time.Duration(s.now.Load() - state>>phaseBits)
}

// admit adds c if there is room, or room can be made.
func (s *connSet) admit(c *conn, limits Limits) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.open) >= limits.Connections {
		var longest *conn
		waitedLongest := time.Duration(-1)
		for other := range s.open {
			if p, waited := s.phaseOf(other); limits.isSpare(p, waited) && waited > waitedLongest {
				longest, waitedLongest = other, waited
			}
		}
		if longest == nil {
			return false
		}
		s.close(longest)
	}
	if s.open == nil {
		s.open = map[*conn]struct{}{}
	}
	s.enter(c, reading)
	s.open[c] = struct{}{}
	return true
}

// advance moves the time on, and closes the connections that are then overdue.
func (s *connSet) advance(by time.Duration, limits Limits) {
	s.now.Add(int64(by))
	s.closeIf(limits.isOverdue)
}

func (s *connSet) closeIf(condition func(_ phase, waited time.Duration) bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for c := range s.open {
		if condition(s.phaseOf(c)) {
			s.close(c)
		}
	}
}

// close needs s.mu.
func (s *connSet) close(c *conn) {
	delete(s.open, c)
	_ = c.socket.Close()
}

func (s *connSet) forget(c *conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.open, c)
}
