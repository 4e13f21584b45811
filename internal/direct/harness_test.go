package direct

import (
	"bufio"
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"testing"
	"time"
)

// patience ends a test that would hang.
const patience = time.Minute

// never is a limit that no test reaches.
const never = time.Hour

func settingsOf(handler http.HandlerFunc) *Settings {
	return &Settings{Handler: handler, Logger: slog.New(slog.DiscardHandler), Limits: Limits{Connections: 100, Header: never, Write: never, Idle: never}}
}

func echoPath(w http.ResponseWriter, r *http.Request) { _, _ = io.WriteString(w, r.URL.Path) }

func listen(tb testing.TB) net.Listener {
	tb.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		tb.Fatal(err)
	}
	return l
}

type server struct {
	*Server
	address string
}

func startOn(tb testing.TB, l net.Listener, settings *Settings) server {
	s := server{Serve(l, settings), l.Addr().String()}
	tb.Cleanup(func() {
		ended, end := context.WithCancel(context.Background())
		end()
		_ = s.Shutdown(ended)
	})
	return s
}

func start(tb testing.TB, settings *Settings) server { return startOn(tb, listen(tb), settings) }

// phases counts the server's connections.
func (s *Server) phases() map[phase]int {
	s.conns.mu.Lock()
	defer s.conns.mu.Unlock()
	counts := map[phase]int{}
	for c := range s.conns.open {
		p, _ := s.conns.phaseOf(c)
		counts[p]++
	}
	return counts
}

// A client writes bytes as they are given.
type client struct {
	net.Conn
	tb testing.TB
	in *bufio.Reader
}

func dial(tb testing.TB, s server) *client {
	tb.Helper()
	c, err := net.Dial("tcp", s.address)
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { _ = c.Close() })
	_ = c.SetDeadline(time.Now().Add(patience))
	return &client{c, tb, bufio.NewReader(c)}
}

func get(path string) string { return "GET " + path + " HTTP/1.1\r\nHost: a\r\n\r\n" }

func (c *client) send(text string) *client {
	c.tb.Helper()
	if _, err := io.WriteString(c, text); err != nil {
		c.tb.Fatal(err)
	}
	return c
}

// A head is what a reply has before its body.
type head struct {
	Header http.Header
	Close  bool
}

func (c *client) want(status int) (_ head, body string) {
	c.tb.Helper()
	resp, err := http.ReadResponse(c.in, nil)
	if err != nil {
		c.tb.Fatalf("no reply, want %d: %v", status, err)
	}
	data, err := io.ReadAll(resp.Body)
	if err = errors.Join(err, resp.Body.Close()); err != nil || resp.StatusCode != status {
		c.tb.Fatalf("%d %.200s (%v), want %d", resp.StatusCode, data, err, status)
	}
	return head{resp.Header, resp.Close}, string(data)
}

func (c *client) wantEcho(path string) {
	c.tb.Helper()
	if _, body := c.send(get(path)).want(http.StatusOK); body != path {
		c.tb.Fatalf("%q for %s", body, path)
	}
}

// wantClosed also wants nothing more before the end.
func (c *client) wantClosed() {
	c.tb.Helper()
	if rest, err := io.ReadAll(c.in); len(rest) > 0 || errors.Is(err, os.ErrDeadlineExceeded) {
		c.tb.Fatalf("%.200q (%v), want the connection closed", rest, err)
	}
}
