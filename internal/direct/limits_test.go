package direct

import (
	"crypto/tls"
	"io"
	"net"
	"net/http"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/configshield/configshield/internal/testing/testenv"
)

const brief = 50 * time.Millisecond

func TestASlowClientIsClosed(t *testing.T) {
	settings := settingsOf(echoPath)
	settings.Limits.Header = brief
	s := start(t, settings)

	dial(t, s).wantClosed()

	c := dial(t, s).send("GET / HTTP/1.1\r\nHost: a\r\nCookie: ")
	testenv.Eventually(t, "a header that keeps coming to be cut off", func() bool {
		_, err := io.WriteString(c, "x")
		return err != nil
	})
	c.wantClosed()

	secure := *settings
	secure.TLS = new(tls.Config)
	dial(t, start(t, &secure)).send("\x16\x03\x01").wantClosed()
}

func TestAnIdleConnectionHasALimitOfItsOwn(t *testing.T) {
	settings := settingsOf(echoPath)
	s := start(t, settings)
	c := dial(t, s)
	c.wantEcho("/")
	testenv.Eventually(t, "the connection to be idle", func() bool { return s.phases()[idle] == 1 })

	pass := func(d time.Duration) {
		s.conns.advance(d, Limits{Header: time.Second, Write: time.Second, Idle: time.Minute})
	}
	for range 2 {
		pass(time.Minute)
		c.wantEcho("/again")
		testenv.Eventually(t, "the connection to be idle", func() bool { return s.phases()[idle] == 1 })
	}
	pass(time.Minute + 1)
	c.wantClosed()
}

func TestAClientThatDoesNotReadIsClosedButASlowHandlerIsNot(t *testing.T) {
	proceed, large := make(chan struct{}), make([]byte, 32<<20)
	settings := settingsOf(func(w http.ResponseWriter, _ *http.Request) {
		<-proceed
		_, _ = w.Write(large)
	})
	settings.Limits.Write = brief
	s := start(t, settings)
	c := dial(t, s).send(get("/"))
	testenv.Eventually(t, "the request", func() bool { return s.phases()[handling] == 1 })
	s.conns.advance(2*never, settings.Limits)
	if s.phases()[handling] != 1 {
		t.Fatal("the connection was closed while the handler worked")
	}

	close(proceed)
	testenv.Eventually(t, "the connection to be closed", func() bool { return len(s.phases()) == 0 })
	if n, _ := io.Copy(io.Discard, c); n >= int64(len(large)) {
		t.Errorf("all %d bytes were sent", n)
	}
}

func TestANewConnectionReplacesTheOneThatHasWaitedLongest(t *testing.T) {
	proceed := make(chan struct{})
	settings := settingsOf(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/slow" {
			<-proceed
		}
		echoPath(w, r)
	})
	settings.Limits.Connections = 3
	s := start(t, settings)
	await := func(p phase, n int) {
		t.Helper()
		testenv.Eventually(t, "the connections to settle", func() bool { return s.phases()[p] == n })
		s.conns.advance(settings.Limits.tick(), settings.Limits)
	}
	busy := dial(t, s).send(get("/slow"))
	await(handling, 1)
	silent := dial(t, s)
	await(reading, 1)
	kept := dial(t, s)
	kept.wantEcho("/")
	await(idle, 1)

	second := dial(t, s).send(get("/slow"))
	silent.wantClosed()
	await(handling, 2)

	fresh := dial(t, s)
	kept.wantClosed()

	// Two are being answered, and one has only just come.
	dial(t, s).wantClosed()
	close(proceed)
	busy.want(http.StatusOK)
	second.want(http.StatusOK)
	fresh.wantEcho("/")
}

type failingListener struct {
	net.Listener
	failures atomic.Int32
}

func (l *failingListener) Accept() (net.Conn, error) {
	if l.failures.Add(1) <= 3 {
		return nil, &net.OpError{Op: "accept", Err: syscall.EMFILE}
	}
	return l.Listener.Accept()
}

func TestServingGoesOnAfterALackOfFileDescriptors(t *testing.T) {
	dial(t, startOn(t, &failingListener{Listener: listen(t)}, settingsOf(echoPath))).wantEcho("/")
}
