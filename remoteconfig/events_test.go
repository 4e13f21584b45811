package remoteconfig

import (
	"bufio"
	"context"
	"errors"
	"io"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/configshield/configshield/hypercache"
)

// pipes is a network with no buffers, on which time is the bubble's.
type pipes struct {
	conns  chan net.Conn
	closed chan struct{}
	once   sync.Once
}

func (p *pipes) Accept() (net.Conn, error) {
	select {
	case conn := <-p.conns:
		return conn, nil
	case <-p.closed:
		return nil, net.ErrClosed
	}
}

func (p *pipes) Close() error {
	p.once.Do(func() { close(p.closed) })
	return nil
}

func (p *pipes) Addr() net.Addr { return &net.UnixAddr{Name: "pipe"} }

func (p *pipes) dial(context.Context, string, string) (net.Conn, error) {
	client, server := net.Pipe()
	p.conns <- server
	return client, nil
}

// overBothProtocols runs a test against net/http's real server and client.
func overBothProtocols(t *testing.T, config string, opts Options, test func(*testing.T, *shield, func(headers ...string) *listener)) {
	for _, name := range []string{"HTTP1", "HTTP2"} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s := newShield(t, config, opts)
				protocols := new(http.Protocols)
				protocols.SetHTTP1(name == "HTTP1")
				protocols.SetUnencryptedHTTP2(name == "HTTP2")
				network := &pipes{conns: make(chan net.Conn), closed: make(chan struct{})}
				// A server's own write timeout must not end a stream.
				server := &http.Server{Handler: s, Protocols: protocols, WriteTimeout: 5 * time.Second}
				go func() { _ = server.Serve(network) }()
				defer server.Close()
				transport := &http.Transport{DialContext: network.dial, Protocols: protocols, HTTP2: &http.HTTP2Config{MaxReceiveBufferPerStream: 64 << 10}}
				defer transport.CloseIdleConnections()

				test(t, s, func(headers ...string) *listener {
					r := request(http.MethodGet, "/remote_config/t/events", headers...)
					r.RequestURI = ""
					res, err := transport.RoundTrip(r)
					if err != nil {
						t.Fatal(err)
					}
					t.Cleanup(func() { res.Body.Close() })
					return &listener{t: t, Response: res, lines: bufio.NewReader(res.Body)}
				})
			})
		})
	}
}

type listener struct {
	t *testing.T
	*http.Response
	lines *bufio.Reader
}

// block returns the lines up to the next blank one, or "end" at a clean end.
func (l *listener) block() (block string) {
	l.t.Helper()
	for {
		line, err := l.lines.ReadString('\n')
		switch {
		case errors.Is(err, io.EOF) && block+line == "":
			return "end"
		case err != nil:
			l.t.Fatal(err)
		case line == "\n":
			return strings.TrimSuffix(block, "\n")
		}
		block += line
	}
}

// expect checks the next event, which must come within a time.
func (l *listener) expect(want string, within time.Duration) {
	l.t.Helper()
	start := time.Now()
	got := l.block()
	for got != want && (got == ":" || strings.HasPrefix(got, "retry: ")) && time.Since(start) <= within {
		got = l.block()
	}
	if got != want || time.Since(start) > within {
		l.t.Fatalf("after %v got %.200q, want %.200q within %v", time.Since(start), got, want, within)
	}
}

func event(config string) string { return "id: " + etagOf(config) + "\ndata: " + config }

func TestAStreamSendsTheConfigAndEachChangeUntilTheTeamIsRemoved(t *testing.T) {
	overBothProtocols(t, `{"v": "a\nb"}`, Options{}, func(t *testing.T, s *shield, listen func(...string) *listener) {
		l := listen()
		got := httptest.NewRecorder()
		maps.Copy(got.Header(), l.Header)
		got.WriteHeader(l.StatusCode)
		expect(t, got, 200, cors, cdn, "Content-Type: text/event-stream", "Cache-Control: no-store, no-transform")
		l.expect(event(`{"v":"a\nb"}`), 0)
		s.refresh(t)
		s.put("remote_config/t", `{"v":2}`)
		s.refresh(t)
		l.expect(event(`{"v":2}`), 0)
		s.remove("remote_config/t")
		s.refresh(t)
		l.expect("event: removed\nid:\n"+`data: {"error":"not_found","detail":"The team was removed."}`, 0)
		l.expect("end", 0)
	})
}

func TestAClientThatIsUpToDateGetsOnlyHeartbeats(t *testing.T) {
	overBothProtocols(t, `{}`, Options{}, func(t *testing.T, s *shield, listen func(...string) *listener) {
		listen(`Last-Event-ID: W/"old"`).expect(event(`{}`), 0)
		l := listen("Last-Event-ID: " + etagOf(`{}`))
		retry, err := strconv.Atoi(strings.TrimPrefix(l.block(), "retry: "))
		if err != nil || retry < 1000 || retry > 5000 {
			t.Errorf("retry is %d (%v)", retry, err)
		}
		s.fail(errors.New("down"))
		for range 10 {
			l.expect(":", heartbeatEvery)
		}
	})
}

func TestAnOpenStreamKeepsRevalidationGoing(t *testing.T) {
	opts := Options{Timing: hypercache.Timing{Revalidate: 2 * time.Second}}
	overBothProtocols(t, `{}`, opts, func(_ *testing.T, s *shield, listen func(...string) *listener) {
		l := listen()
		l.expect(event(`{}`), 0)
		s.put("remote_config/t", `{"v":2}`)
		l.expect(event(`{"v":2}`), 2500*time.Millisecond)
	})
}

func TestAStreamFollowsItsCallersVariant(t *testing.T) {
	const on, off = `{"sessionRecording":{"endpoint":"/s/"}}`, `{"sessionRecording":false}`
	overBothProtocols(t, unlisted, Options{LearnSites: true}, func(t *testing.T, s *shield, listen func(...string) *listener) {
		s.put("site/t~a.example", "true")
		a, b := listen(siteA), listen(siteB)
		a.expect(event(on), 0)
		b.expect(event(off), 0)
		swapSites(t, s)
		if err := s.configs.RefreshSites(t.Context(), "t"); err != nil {
			t.Fatal(err)
		}
		a.expect(event(off), 0)
		b.expect(event(on), 0)
	})
}

func TestStreamsAreBoundedAndAHangUpMakesRoom(t *testing.T) {
	overBothProtocols(t, `{}`, Options{MaxStreams: 1}, func(t *testing.T, s *shield, listen func(...string) *listener) {
		expect(t, s.do(http.MethodHead, "/remote_config/t/events"), 200, "Content-Type: text/event-stream")
		l := listen()
		s.handler = s.configs.Handler(HandlerOptions{})
		expect(t, s.get("/remote_config/t/events"), 503, cors, "Retry-After: 2", "Cache-Control: no-store")
		expect(t, s.get("/remote_config/t"), 200)
		l.Body.Close()
		synctest.Wait()
		listen().expect(event(`{}`), 0)
	})
}

// large is more than any buffer between the server and a test holds.
var large = `{"v":"` + strings.Repeat("x", 256<<10) + `"}`

func TestASlowReaderHoldsNobodyUpAndIsDropped(t *testing.T) {
	overBothProtocols(t, large, Options{}, func(t *testing.T, s *shield, listen func(...string) *listener) {
		listen()
		quick := listen()
		quick.expect(event(large), 0)
		s.put("remote_config/t", `{}`)
		s.refresh(t)
		quick.expect(event(`{}`), 0)
		for range 3 {
			quick.expect(":", heartbeatEvery)
		}
		if n := s.configs.OpenStreams(); n != 1 {
			t.Errorf("%d streams are open", n)
		}
	})
}

func TestShutdownEndsStreamsAtOnce(t *testing.T) {
	overBothProtocols(t, large, Options{}, func(t *testing.T, s *shield, listen func(...string) *listener) {
		listen() // never reads
		idle := listen()
		idle.expect(event(large), 0)
		s.handler.Shutdown()
		idle.expect("end", 0)
		time.Sleep(time.Second)
		if n := s.configs.OpenStreams(); n != 0 {
			t.Errorf("%d streams are open", n)
		}
		// A browser gives up for good on any status but 200.
		late := listen()
		late.expect(event(large), 0)
		late.expect("end", 0)
		expect(t, s.get("/remote_config/t"), 200)
	})
}
