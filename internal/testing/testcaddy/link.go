package testcaddy

import (
	"io"
	"net"
	"sync"
	"testing"
)

// A Link relays TCP to a server, and can hold back what the server sends, so
// that one node lags while the others do not.
type Link struct {
	// Addr is host:port.
	Addr string

	held sync.RWMutex
}

// StartLink relays to the server at host:port until the test ends.
func StartLink(tb testing.TB, server string) *Link {
	tb.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		tb.Fatal(err)
	}
	l := &Link{Addr: listener.Addr().String()}
	var relays sync.WaitGroup
	tb.Cleanup(func() {
		_ = listener.Close()
		relays.Wait() // nodes that were started later have stopped, and hung up
	})
	relays.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			upstream, err := net.Dial("tcp", server)
			if err != nil {
				_ = client.Close()
				continue
			}
			relays.Go(func() { relay(upstream, upstream, client) })
			relays.Go(func() { relay(client, heldWriter{l, client}, upstream) })
		}
	})
	return l
}

func relay(conn net.Conn, to io.Writer, from io.Reader) {
	_, _ = io.Copy(to, from)
	_ = conn.Close()
}

// Hold delays all that the server sends until release is called, which may be
// done more than once and must be done before the test ends.
func (l *Link) Hold() (release func()) {
	l.held.Lock()
	return sync.OnceFunc(l.held.Unlock)
}

type heldWriter struct {
	link *Link
	to   io.Writer
}

func (w heldWriter) Write(p []byte) (int, error) {
	w.link.held.RLock()
	defer w.link.held.RUnlock()
	return w.to.Write(p)
}
