// Package coalesce joins the writes that a server makes in quick succession
// into one system call. It does not know what protocol they carry.
//
// Go's servers send a reply in pieces: HTTP/1.1 sends its first 4 KiB apart, and
// HTTP/2 the headers and then each frame in two parts. Every piece is a trip
// through the kernel's TCP stack, which is the dearest part of a cached reply.
package coalesce

import (
	"bytes"
	"errors"
	"io"
	"net"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// maxHeld bounds the bytes that wait in one connection.
	maxHeld = 64 << 10
	// maxCopied is the largest write worth copying. It is above a TLS record.
	maxCopied = 20 << 10
	// linger is how long after a write Close still waits for a slow peer to take
	// it. That is how long Caddy lets a write stall.
	linger = time.Minute
)

var buffers = sync.Pool{New: func() any { return new([]byte) }}

// Listener returns l with its TCP connections wrapped. Others, such as those
// that TLS has already wrapped, stay as they are.
func Listener(l net.Listener) net.Listener { return listener{l} }

type listener struct{ net.Listener }

func (l listener) Accept() (net.Conn, error) {
	c, err := l.Listener.Accept()
	if tcp, ok := c.(*net.TCPConn); ok {
		return wrap(tcp, tcp), err
	}
	return c, err
}

// socket is the half of a [net.TCPConn] that [net.Conn] leaves out.
type socket interface {
	io.ReaderFrom
	CloseWrite() error
}

// A conn holds a write until the goroutines that are ready to run have had
// their turn, and never for a timer. As with the kernel's own buffer, a write
// that has returned is sent unless the connection fails, and a failure shows in
// the next write.
type conn struct {
	net.Conn
	socket socket

	// writers counts the calls that are writing or waiting to.
	writers atomic.Int32
	// failed says that the last Write did, so its caller knows the reply is cut.
	// TLS's closing alert does not count: it gives up after five seconds, and
	// follows a reply that its caller takes for sent.
	failed atomic.Bool
	// gone is closed once the socket is.
	gone chan struct{}

	// turn is full while the socket is written to, which may take long. It
	// guards held and err.
	turn chan struct{}
	// held is nil, or has bytes that a flush is on its way to send.
	held *[]byte
	err  error

	// mu is never held for long, so that a deadline can end a blocked write.
	mu                  sync.Mutex
	deadline, lastWrite time.Time
	// stalled means that a flush met the deadline. The next deadline restarts it.
	stalled, closed bool
}

func wrap(c net.Conn, s socket) *conn {
	return &conn{Conn: c, socket: s, turn: make(chan struct{}, 1), gone: make(chan struct{})}
}

func (c *conn) Write(p []byte) (int, error) {
	if len(p) > maxCopied {
		// A near client can send its next request before this call is over. Its
		// goroutine would then never wait, and would keep the core from the others.
		defer runtime.Gosched()
	}
	c.lock()
	defer c.unlock()
	n, err := c.write(p)
	if err == nil || !isAlert(p) {
		c.failed.Store(err != nil)
	}
	return n, err
}

// isAlert reports whether p is a TLS record that holds an alert. TLS 1.3 sends
// one as application data, of a size that is below any HTTP/2 frame's.
func isAlert(p []byte) bool {
	return bytes.HasPrefix(p, []byte{21, 3}) || len(p) == 24 && bytes.HasPrefix(p, []byte{23, 3})
}

func (c *conn) write(p []byte) (int, error) {
	if err := c.admit(); err != nil || len(p) == 0 {
		return 0, err
	}
	if len(p) > maxCopied || c.held != nil && len(*c.held)+len(p) > maxHeld {
		return c.send(p)
	}
	if c.held == nil {
		c.held = buffers.Get().(*[]byte)
		go c.flush()
	}
	*c.held = append(*c.held, p...)
	return len(p), nil
}

// ReadFrom keeps sendfile for the files that the same server sends.
func (c *conn) ReadFrom(r io.Reader) (int64, error) {
	c.lock()
	defer c.unlock()
	if _, err := c.send(nil); err != nil {
		return 0, err
	}
	return c.socket.ReadFrom(r)
}

// CloseWrite is how net/http keeps a reset from overtaking its last reply.
func (c *conn) CloseWrite() error {
	c.lock()
	defer c.unlock()
	if _, err := c.send(nil); err != nil {
		return err
	}
	return c.socket.CloseWrite()
}

func (c *conn) lock() {
	c.writers.Add(1)
	c.turn <- struct{}{}
}

func (c *conn) unlock() {
	<-c.turn
	c.writers.Add(-1)
}

// admit returns the error that the socket would give a write now.
func (c *conn) admit() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Now()
	switch {
	case c.closed:
		return c.opError(net.ErrClosed)
	case c.expired(now):
		return c.opError(os.ErrDeadlineExceeded)
	}
	c.lastWrite = now
	return c.err
}

func (c *conn) expired(now time.Time) bool { return !c.deadline.IsZero() && !now.Before(c.deadline) }

func (c *conn) opError(err error) error {
	return &net.OpError{Op: "write", Net: "tcp", Source: c.LocalAddr(), Addr: c.RemoteAddr(), Err: err}
}

// send writes what is held and then p, and returns how much of p went. What a
// deadline keeps it from sending stays held.
func (c *conn) send(p []byte) (n int, err error) {
	var held []byte
	if c.held != nil {
		held = *c.held
	}
	switch {
	case c.err != nil || len(held)+len(p) == 0:
		return 0, c.err
	case len(held) == 0:
		return c.Conn.Write(p)
	case len(p) == 0:
		n, err = c.Conn.Write(held)
	default:
		var both int64
		both, err = (&net.Buffers{held, p}).WriteTo(c.Conn)
		n = int(both)
	}
	if err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
		c.err = err
	} else if n < len(held) {
		*c.held = append(held[:0], held[n:]...)
		return 0, err
	}
	*c.held = held[:0]
	buffers.Put(c.held)
	c.held = nil
	return max(0, n-len(held)), err
}

// flush ends when nothing is held, at the deadline, or with the connection.
func (c *conn) flush() {
	runtime.Gosched()
	c.turn <- struct{}{}
	defer func() { <-c.turn }()
	for {
		if _, err := c.send(nil); !errors.Is(err, os.ErrDeadlineExceeded) || c.stall() {
			return
		}
	}
}

// stall reports whether the deadline that a flush has met still stands.
func (c *conn) stall() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stalled = c.expired(time.Now())
	return c.stalled
}

func (c *conn) SetDeadline(t time.Time) error {
	return errors.Join(c.SetReadDeadline(t), c.SetWriteDeadline(t))
}

func (c *conn) SetWriteDeadline(t time.Time) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return c.opError(net.ErrClosed)
	}
	if c.stalled {
		c.stalled = false
		go c.flush()
	}
	c.deadline = t
	return c.Conn.SetWriteDeadline(t)
}

// Close first sends what is held, unless it is called to break a write, or
// after one has failed. A second Close, as from a server that is shutting down,
// waits for the first.
func (c *conn) Close() error {
	c.mu.Lock()
	if c.closed {
		c.mu.Unlock()
		<-c.gone
		return c.opError(net.ErrClosed)
	}
	defer close(c.gone)
	deliver := !c.failed.Load() && c.writers.Load() == 0
	if c.closed = true; deliver {
		// Counting from the write keeps a server that closes its connections one
		// after the other from waiting anew for each.
		c.deadline = c.lastWrite.Add(linger)
		_ = c.Conn.SetWriteDeadline(c.deadline) // it fails only if the socket is closed
	}
	c.mu.Unlock()

	var err error
	if deliver {
		c.turn <- struct{}{}
		if c.held != nil {
			_, err = c.send(nil)
		}
		<-c.turn
	}
	return errors.Join(err, c.Conn.Close())
}
