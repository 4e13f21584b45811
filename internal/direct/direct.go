// Package direct is an HTTP/1.1 server for requests that have no body, and that
// need no middleware. It runs a net/http handler with no allocation for a request.
// It does not know what is served.
//
// fasthttp parses the requests. Its server is not used: that would read bodies, hold
// both buffers of each idle connection, and take longer over a reply's headers than
// the cache takes over the reply.
package direct

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/configshield/configshield/internal/lib/backoff"
)

// Settings are all that can change while a server runs.
type Settings struct {
	// Handler sees a request's method, its path and the headers in RequestHeaders.
	// Those strings share the server's buffers: it must copy any that it keeps.
	Handler http.Handler
	// TLS is for new connections. Without it they are plain.
	TLS    *tls.Config
	Limits Limits
	Logger *slog.Logger
}

// A Server serves one listener.
type Server struct {
	settings atomic.Pointer[Settings]
	conns    connSet
	// draining makes each reply its connection's last.
	draining atomic.Bool

	stopListening func() error
	stopTimeouts  context.CancelFunc
	// serving counts the listener and the connections.
	serving, timeouts sync.WaitGroup
}

// Serve starts to serve l, until [Server.Shutdown].
func Serve(l net.Listener, settings *Settings) *Server {
	ctx, stop := context.WithCancel(context.Background())
	s := &Server{stopListening: sync.OnceValue(l.Close), stopTimeouts: stop}
	s.settings.Store(settings)
	s.serving.Go(func() { s.accept(l) })
	s.timeouts.Go(func() {
		for backoff.Sleep(ctx, s.settings.Load().Limits.tick()) {
			limits := s.settings.Load().Limits
			s.conns.advance(limits.tick(), limits)
		}
	})
	return s
}

// Update replaces the settings. Connections stay open.
func (s *Server) Update(settings *Settings) { s.settings.Store(settings) }

var acceptBackoff = backoff.Policy{First: 5 * time.Millisecond, Max: time.Second}

func (s *Server) accept(l net.Listener) {
	warnings := rate.Sometimes{Interval: time.Minute}
	for failures := 0; ; {
		socket, err := l.Accept()
		settings := s.settings.Load()
		switch {
		case err != nil && s.draining.Load():
			return
		case err != nil:
			failures++
			warnings.Do(func() { settings.Logger.Warn("cannot accept a connection; trying again", "error", err) })
			time.Sleep(acceptBackoff.After(failures))
			continue
		}
		failures = 0
		if c := (&conn{server: s, socket: newSocket(socket)}); s.conns.admit(c, settings.Limits) {
			s.serving.Go(func() { c.serve(settings.TLS) })
		} else {
			_ = socket.Close()
			warnings.Do(func() {
				settings.Logger.Warn("all connections are in use, so new ones are closed", "max_connections", settings.Limits.Connections)
			})
		}
	}
}

// Drain closes the listener and the idle connections, and each other after its
// reply. It does not wait.
func (s *Server) Drain() {
	s.draining.Store(true)
	_ = s.stopListening()
	s.conns.closeIf(func(p phase, _ time.Duration) bool { return p == idle })
}

// Shutdown drains s and waits. When ctx is done it closes every connection, and
// leaves the handlers to their own deadlines.
func (s *Server) Shutdown(ctx context.Context) error {
	s.Drain()
	defer s.timeouts.Wait()
	defer s.stopTimeouts()
	drained := make(chan struct{})
	go func() {
		s.serving.Wait()
		close(drained)
	}()
	select {
	case <-drained:
		return nil
	case <-ctx.Done():
		s.conns.closeIf(func(phase, time.Duration) bool { return true })
		return ctx.Err()
	}
}
