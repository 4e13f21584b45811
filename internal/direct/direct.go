// Package direct is an HTTP/1.1 server for requests that have no body, and that
// need no middleware. It runs a net/http handler on fasthttp, with no allocation
// for a request. It does not know what is served.
package direct

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net"
	"net/http"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/configshield/configshield/internal/reply"
)

const (
	// MaxHeader bounds a request's first line and headers together.
	MaxHeader = 32 << 10
	// writeBuffer lets most replies leave in one system call.
	writeBuffer = 32 << 10
)

// Limits bound what clients can hold. None may be zero.
type Limits struct {
	// Connections is the most that are open. One more replaces the one that has
	// waited longest for a request, or else is closed.
	Connections int
	// Header is the time for a TLS handshake, and then for each request's header.
	Header time.Duration
	// Write is the time for a client to take a reply.
	Write time.Duration
	// Idle is the time between requests.
	Idle time.Duration
}

// DefaultLimits keep an idle connection for longer than Cloudflare's 15 minutes, so
// that the CDN closes it, and never sends a request to one that is being closed.
var DefaultLimits = Limits{Connections: 4096, Header: 10 * time.Second, Write: time.Minute, Idle: 16 * time.Minute}

// Settings are all that can change while a server runs.
type Settings struct {
	// Handler sees a request's method, its path and the headers in RequestHeaders.
	// Those strings share the connection's buffers: it must copy any that it keeps.
	Handler http.Handler
	// TLS is for new connections. Without it they are plain.
	TLS    *tls.Config
	Limits Limits
	Logger *slog.Logger
}

// A Server serves one listener.
type Server struct {
	settings  atomic.Pointer[Settings]
	listener  *listener
	http      fasthttp.Server
	exchanges sync.Pool
	running   sync.WaitGroup
	stop      context.CancelFunc
}

// Serve starts to serve l, until [Server.Shutdown].
func Serve(l net.Listener, settings *Settings) *Server {
	s := &Server{exchanges: sync.Pool{New: func() any { return newExchange() }}}
	s.settings.Store(settings)
	s.listener = newListener(l, s.settings.Load)
	s.http = fasthttp.Server{
		Name: "Caddy", Handler: s.handle, ErrorHandler: s.handleUnreadable, HeaderReceived: skipBody, ConnState: noteState,
		ReadBufferSize: MaxHeader, WriteBufferSize: writeBuffer, Concurrency: math.MaxInt32, // the listener has the limits
		CloseOnShutdown: true, NoDefaultContentType: true, LazyRequestTime: true,
		Logger: debugLog{s}, SecureErrorLogMessage: true,
	}
	ctx, stop := context.WithCancel(context.Background())
	s.stop = stop
	s.running.Go(func() { s.listener.enforceTimeouts(ctx) })
	s.running.Go(func() { _ = s.http.Serve(s.listener) }) // the listener fails only once it is closed
	<-s.listener.accepting                                // or a shutdown would find nothing to stop
	return s
}

// Update replaces the settings. Connections stay open.
func (s *Server) Update(settings *Settings) { s.settings.Store(settings) }

// StopListening refuses new connections, and serves those that there are.
func (s *Server) StopListening() { _ = s.listener.Close() }

// Shutdown closes idle connections, and each other after its reply. When ctx is
// done it closes them all.
func (s *Server) Shutdown(ctx context.Context) error {
	s.StopListening()
	err := s.http.ShutdownWithContext(ctx)
	s.listener.closeAll()
	s.stop()
	s.running.Wait()
	return err
}

var (
	malformed = reply.NewProblem(http.StatusBadRequest, "malformed_request", "The request is not well-formed HTTP/1.1.")
	hasBody   = reply.NewProblem(http.StatusBadRequest, "unexpected_body", "This port takes no request body.")
	tooLarge  = reply.NewProblem(http.StatusRequestHeaderFieldsTooLarge, "header_too_large", fmt.Sprintf("A request's header may have %d KiB.", MaxHeader>>10))
	panicked  = reply.NewProblem(http.StatusInternalServerError, "internal_error", "The request could not be answered.")
)

func (s *Server) handle(ctx *fasthttp.RequestCtx) {
	c, settings := connOf(ctx.Conn()), s.settings.Load()
	c.enter(handling)
	defer func() {
		if cause := recover(); cause != nil {
			settings.Logger.Error("a request made the handler panic", "cause", cause, "stack", string(debug.Stack()))
			refuse(ctx, panicked)
		}
		c.enter(writing)
	}()

	header := &ctx.Request.Header
	switch framingOf(header.Protocol(), header.RawHeaders()) {
	case ambiguous:
		refuse(ctx, malformed)
		return
	case withBody:
		// Any other method gets the handler's own 404 or 405.
		if header.IsGet() || header.IsHead() || header.IsOptions() {
			refuse(ctx, hasBody)
			return
		}
		c.unread.Store(true)
	}
	x := s.exchanges.Get().(*exchange)
	if x.begin(ctx) {
		settings.Handler.ServeHTTP(x, &x.request)
	} else {
		refuse(ctx, malformed)
	}
	x.end()
	s.exchanges.Put(x)
}

func (s *Server) handleUnreadable(ctx *fasthttp.RequestCtx, err error) {
	if _, ok := errors.AsType[*fasthttp.ErrSmallBuffer](err); ok {
		refuse(ctx, tooLarge)
	} else {
		refuse(ctx, malformed)
	}
}

// refuse answers with p alone, and closes the connection.
func refuse(ctx *fasthttp.RequestCtx, p *reply.Problem) {
	ctx.Response.Header.Reset()
	ctx.Response.ResetBody()
	p.Send(&writer{header: http.Header{}, response: &ctx.Response})
	ctx.SetConnectionClose()
	connOf(ctx.Conn()).unread.Store(true)
}

// skipBody keeps fasthttp from reading a body, or asking for one. The connection
// then has to end with the reply.
func skipBody(header *fasthttp.RequestHeader) (defaults fasthttp.RequestConfig) {
	const chunked = -1
	if length := header.ContentLength(); length > 0 || length == chunked {
		header.SetContentLength(0)
		header.Del(fasthttp.HeaderExpect)
		header.SetConnectionClose()
	}
	return defaults
}

func noteState(c net.Conn, state fasthttp.ConnState) {
	switch state {
	case fasthttp.StateActive:
		connOf(c).enter(reading)
	case fasthttp.StateIdle:
		connOf(c).enter(idle)
	}
}

// debugLog takes fasthttp's complaints about clients.
type debugLog struct{ server *Server }

func (l debugLog) Printf(format string, args ...any) {
	if log := l.server.settings.Load().Logger; log.Enabled(context.Background(), slog.LevelDebug) {
		log.Debug(fmt.Sprintf(format, args...))
	}
}
