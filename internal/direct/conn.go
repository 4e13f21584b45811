package direct

import (
	"bufio"
	"crypto/tls"
	"io"
	"net"
	"net/http"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"github.com/configshield/configshield/internal/reply"
)

const (
	// firstBuffer is a connection's, until a header needs maxHeader.
	firstBuffer = 4 << 10
	// maxPooled is the largest header whose parser is used again, which keeps its buffers.
	maxPooled = 8 << 10

	// After a refusal, this much of what the client still sends is read and dropped.
	lingerTime  = 500 * time.Millisecond
	lingerBytes = 256 << 10
)

var panicked = reply.NewProblem(http.StatusInternalServerError, "internal_error", "The request could not be answered.")

// An exchange is the memory for one request. A connection that waits for one holds none.
type exchange struct {
	request  request
	response response
}

var exchanges = sync.Pool{New: func() any { return new(exchange) }}

// A conn is one client's connection.
type conn struct {
	server *Server
	// state is the connSet's: when the phase began, and the phase.
	state atomic.Int64
	// stream is socket, or TLS over it.
	socket, stream net.Conn
	in             *bufio.Reader
}

func (c *conn) enter(p phase) { c.server.conns.enter(c, p) }

func (c *conn) serve(secure *tls.Config) {
	c.stream = c.socket
	defer func() {
		if cause := recover(); cause != nil {
			c.server.settings.Load().Logger.Error("a request caused a panic", "cause", cause, "stack", string(debug.Stack()))
			if p, _ := c.server.conns.phaseOf(c); p == handling {
				c.refuse(new(exchange), panicked)
			}
		}
		_ = c.stream.Close()
		c.server.conns.forget(c)
	}()
	if secure != nil {
		session := tls.Server(c.socket, secure)
		if err := session.Handshake(); err != nil {
			c.server.settings.Load().Logger.Debug("a TLS handshake failed", "client", c.socket.RemoteAddr(), "error", err)
			return
		}
		c.stream = session
	}
	c.in = bufio.NewReaderSize(c.stream, firstBuffer)
	for first := true; ; first = false {
		if _, err := c.in.Peek(1); err != nil {
			return
		}
		if !first {
			c.enter(reading)
		}
		framing, size, err := c.awaitHeader()
		if err != nil {
			return
		}
		x := exchanges.Get().(*exchange)
		keep := c.serveOne(x, framing)
		if size <= maxPooled {
			exchanges.Put(x)
		}
		// In this order, either Drain finds the connection idle or this finds it draining.
		if c.enter(idle); !keep || c.server.draining.Load() {
			return
		}
	}
}

// awaitHeader returns incomplete only for a header that is longer than maxHeader.
func (c *conn) awaitHeader() (framing, int, error) {
	for {
		text, _ := c.in.Peek(c.in.Buffered())
		if framing, size := framingOf(text); framing != incomplete || len(text) == maxHeader {
			return framing, size, nil
		}
		if len(text) == c.in.Size() {
			c.in = bufio.NewReaderSize(c.in, maxHeader)
		}
		if _, err := c.in.Peek(len(text) + 1); err != nil {
			return incomplete, 0, err
		}
	}
}

// serveOne reports whether the connection is fit for another request.
func (c *conn) serveOne(x *exchange, framing framing) (keep bool) {
	r := &x.request
	if problem := r.read(c.in, framing); problem != nil {
		c.refuse(x, problem)
		return false
	}

	c.enter(handling)
	x.response.reset(r.Method == http.MethodHead)
	c.server.settings.Load().Handler.ServeHTTP(&x.response, &r.Request)
	x.response.WriteHeader(http.StatusOK)

	keep = !r.Close && !r.hasBody && !c.server.draining.Load()
	c.enter(writing)
	if x.response.send(c.stream, keep, r.isOld) != nil {
		return false
	}
	if !keep && (r.hasBody || c.in.Buffered() > 0) {
		c.linger()
	}
	return keep
}

// refuse sends the connection's last reply.
func (c *conn) refuse(x *exchange, p *reply.Problem) {
	x.response.reset(x.request.Method == http.MethodHead)
	p.Send(&x.response)
	c.enter(writing)
	if x.response.send(c.stream, false, false) == nil {
		c.linger()
	}
}

// linger comes before a close that may leave bytes unread. That resets the
// connection, and the client may lose the reply.
func (c *conn) linger() {
	if half, ok := c.stream.(interface{ CloseWrite() error }); ok && half.CloseWrite() == nil {
		_ = c.socket.SetReadDeadline(time.Now().Add(lingerTime))
		_, _ = io.CopyN(io.Discard, c.socket, lingerBytes)
	}
}
