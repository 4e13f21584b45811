package direct

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/configshield/configshield/internal/lib/backoff"
)

// ticksPerLimit is how often the listener's time moves in the shortest of the limits.
const ticksPerLimit = 10

var acceptBackoff = backoff.Policy{First: 5 * time.Millisecond, Max: time.Second}

// A listener keeps its connections within the limits.
type listener struct {
	net.Listener
	settings func() *Settings
	// accepting is closed by the first Accept.
	accepting chan struct{}
	// now is the time since the start, as of the last tick.
	now atomic.Int64

	accepted, closed sync.Once
	warnings         rate.Sometimes

	mu    sync.Mutex
	conns map[*conn]struct{}
}

func newListener(l net.Listener, settings func() *Settings) *listener {
	return &listener{
		Listener: l, settings: settings, accepting: make(chan struct{}),
		warnings: rate.Sometimes{Interval: time.Minute}, conns: map[*conn]struct{}{},
	}
}

// Accept fails only once the listener is closed. At any other error, such as a lack
// of file descriptors, fasthttp would stop serving for good.
func (l *listener) Accept() (net.Conn, error) {
	l.accepted.Do(func() { close(l.accepting) })
	for failures := 0; ; {
		socket, err := l.Listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return nil, err
		}
		settings := l.settings()
		if err != nil {
			failures++
			l.warnings.Do(func() { settings.Logger.Warn("cannot accept a connection; trying again", "error", err) })
			time.Sleep(acceptBackoff.After(failures))
			continue
		}
		c := &conn{Conn: socket, listener: l}
		c.enter(reading)
		switch {
		case !l.admit(c, settings.Limits):
			_ = socket.Close()
			l.warnings.Do(func() {
				settings.Logger.Warn("all connections are in use, so new ones are closed", "max_connections", settings.Limits.Connections)
			})
		case settings.TLS != nil:
			return tls.Server(c, settings.TLS), nil
		default:
			return c, nil
		}
	}
}

// Close may be called again. Caddy's listeners count each call.
func (l *listener) Close() (err error) {
	l.closed.Do(func() { err = l.Listener.Close() })
	return err
}

// admit reports whether there is room for c, or room could be made.
func (l *listener) admit(c *conn, limits Limits) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.conns) >= limits.Connections {
		var longest *conn
		waitedLongest := time.Duration(-1)
		for other := range l.conns {
			if p, waited := other.phase(); isSpare(p, waited, limits.tick()) && waited > waitedLongest {
				longest, waitedLongest = other, waited
			}
		}
		if longest == nil {
			return false
		}
		l.drop(longest)
	}
	l.conns[c] = struct{}{}
	return true
}

// isSpare reports whether a connection may be closed for a new one's sake. One
// that is being read must have seen two ticks, and so a whole one, or a crowd of new
// connections would only end each other's handshakes.
func isSpare(p phase, waited, tick time.Duration) bool {
	return p == idle || p == reading && waited > tick
}

// drop needs l.mu.
func (l *listener) drop(c *conn) {
	delete(l.conns, c)
	_ = c.Conn.Close()
}

func (l *listener) forget(c *conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.conns, c)
}

func (l *listener) closeAll() {
	l.closeIf(func(*conn) bool { return true })
}

func (l *listener) closeIf(condition func(*conn) bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for c := range l.conns {
		if condition(c) {
			l.drop(c)
		}
	}
}

func (l Limits) tick() time.Duration { return min(l.Header, l.Write, l.Idle) / ticksPerLimit }

// enforceTimeouts closes each connection within two ticks after its limit. Time in
// which the process did not run counts against nobody.
func (l *listener) enforceTimeouts(ctx context.Context) {
	for {
		limits := l.settings().Limits
		if !backoff.Sleep(ctx, limits.tick()) {
			return
		}
		l.now.Add(int64(limits.tick()))
		l.closeOverdue(limits)
	}
}

func (l *listener) closeOverdue(limits Limits) {
	l.closeIf(func(c *conn) bool {
		p, waited := c.phase()
		limit, bounded := p.limit(limits)
		return bounded && waited > limit
	})
}
