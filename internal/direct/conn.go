package direct

import (
	"crypto/tls"
	"io"
	"net"
	"sync/atomic"
	"time"
)

// A phase is what a connection waits for.
type phase int64

const (
	reading phase = iota
	handling
	writing
	idle

	phaseBits = 2
)

// limit returns how long a phase may last. The handler has deadlines of its own.
func (p phase) limit(limits Limits) (_ time.Duration, bounded bool) {
	return [...]time.Duration{reading: limits.Header, writing: limits.Write, idle: limits.Idle}[p], p != handling
}

// After a refusal, this much of what the client still sends is read and dropped.
const (
	lingerTime  = 500 * time.Millisecond
	lingerBytes = 256 << 10
)

// A conn notes its phase for the listener, which costs a request far less than
// to move a deadline three times.
type conn struct {
	net.Conn
	listener *listener
	// state holds the listener's time at which the phase began, and the phase.
	state atomic.Int64
	// unread says that the client may have sent more than was read.
	unread atomic.Bool
}

// connOf returns the conn beneath one that the listener has handed out.
func connOf(c net.Conn) *conn {
	if secure, ok := c.(*tls.Conn); ok {
		c = secure.NetConn()
	}
	return c.(*conn)
}

func (c *conn) enter(p phase) { c.state.Store(c.listener.now.Load()<<phaseBits | int64(p)) }

// phase also returns how long it has lasted, by the listener's time.
func (c *conn) phase() (phase, time.Duration) {
	state := c.state.Load()
	return phase(state & (1<<phaseBits - 1)), time.Duration(c.listener.now.Load() - state>>phaseBits)
}

func (c *conn) Close() error {
	defer c.listener.forget(c)
	// To close with bytes unread resets the connection, and the client may lose the reply.
	if half, ok := c.Conn.(interface{ CloseWrite() error }); ok && c.unread.Load() && half.CloseWrite() == nil {
		_ = c.SetReadDeadline(time.Now().Add(lingerTime))
		_, _ = io.CopyN(io.Discard, c.Conn, lingerBytes)
	}
	return c.Conn.Close()
}
