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
	// firstBuffer is a connection's, until a header needs [MaxHeader].
	firstBuffer = 4 << 10

	// After a refusal, this much of what the client still sends is read and dropped.
	lingerTime  = 500 * time.Millisecond
	lingerBytes = 256 << 10
)

var panicked = reply.NewProblem(http.StatusInternalServerError, "internal_error", "The request could not be answered.")

// An exchange is the memory for one request. An idle connection holds none.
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
		x := exchanges.Get().(*exchange)
		keep := c.serveOne(x)
		exchanges.Put(x)
		// In this order, either Drain finds the connection idle or this finds it draining.
		if c.enter(idle); !keep || c.server.draining.Load() {
			return
		}
	}
}

// serveOne reports whether the connection is fit for another request.
func (c *conn) serveOne(x *exchange) (keep bool) {
	r := &x.request
	problem := r.read(c.in)
	if problem == tooLarge && c.in.Size() < MaxHeader {
		c.in = bufio.NewReaderSize(c.in, MaxHeader)
		problem = r.read(c.in)
	}
	if problem != nil {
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
	x.response.reset(x.request.parsed.IsHead())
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
