package coalesce

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"runtime"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/net/nettest"
)

// pair returns the two ends of a TCP connection, of which the first is wrapped.
func pair() (server *conn, client net.Conn, err error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, nil, err
	}
	defer l.Close()
	if client, err = net.Dial("tcp", l.Addr().String()); err != nil {
		return nil, nil, err
	}
	accepted, err := Listener(l).Accept()
	if err != nil {
		return nil, nil, err
	}
	return accepted.(*conn), client, nil
}

func mustPair(t *testing.T) (*conn, net.Conn) {
	t.Helper()
	server, client, err := pair()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = client.Close(), server.Close() })
	return server, client
}

// slowPair has no kernel buffer: nothing is sent until the client reads.
func slowPair() (*conn, net.Conn) {
	server, client := net.Pipe()
	return wrap(server, nil), client
}

func noise(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b)
	return b
}

func mustWrite(t *testing.T, w io.Writer, text string) {
	t.Helper()
	if n, err := io.WriteString(w, text); n != len(text) || err != nil {
		t.Fatalf("wrote %d of %d bytes: %v", n, len(text), err)
	}
}

func TestItKeepsTheContractOfAConn(t *testing.T) {
	for _, wrappedFirst := range []bool{true, false} {
		nettest.TestConn(t, func() (c1, c2 net.Conn, stop func(), err error) {
			if c1, c2, err = pair(); !wrappedFirst {
				c1, c2 = c2, c1
			}
			return c1, c2, func() { _, _ = c2.Close(), c1.Close() }, err
		})
	}
}

func TestWritesOfAnySizeArriveInOrder(t *testing.T) {
	server, client := mustPair(t)
	sent := noise(8 << 20)
	go func() {
		defer server.Close()
		sizes := []int{0, 1, 9, 4096, 16 << 10, maxCopied, maxCopied + 1, maxHeld, 200_000}
		for rest := sent; len(rest) > 0; {
			n := min(sizes[rand.N(len(sizes))], len(rest))
			var err error
			if rand.N(10) == 0 {
				_, err = server.ReadFrom(bytes.NewReader(rest[:n]))
			} else {
				_, err = server.Write(rest[:n])
			}
			if rest = rest[n:]; err != nil {
				t.Error(err)
				return
			}
		}
	}()
	if got, err := io.ReadAll(client); err != nil || !bytes.Equal(got, sent) {
		t.Errorf("got %d of %d bytes, or others: %v", len(got), len(sent), err)
	}
}

type countingConn struct {
	net.Conn
	writes atomic.Int64
}

func (c *countingConn) Write(p []byte) (int, error) {
	c.writes.Add(1)
	return c.Conn.Write(p)
}

func TestThePiecesOfAReplyGoOutTogetherAndUnprompted(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1)) // an idle core would flush at once
	server, client := mustPair(t)
	counter := &countingConn{Conn: server.Conn}
	server.Conn = counter
	const replies = 200
	for range replies {
		for _, piece := range []string{"head", "bo", "dy"} {
			mustWrite(t, server, piece)
		}
		got := make([]byte, len("headbody"))
		if _, err := io.ReadFull(client, got); err != nil || string(got) != "headbody" {
			t.Fatalf("got %q: %v", got, err)
		}
	}
	// The scheduler may preempt a few replies half way.
	if n := counter.writes.Load(); n > replies*3/2 {
		t.Errorf("%d writes for %d replies", n, replies)
	}
}

func TestAHalfCloseFollowsWhatWasWritten(t *testing.T) {
	server, client := mustPair(t)
	mustWrite(t, server, "last words")
	if err := server.CloseWrite(); err != nil {
		t.Fatal(err)
	}
	if got, err := io.ReadAll(client); string(got) != "last words" || err != nil {
		t.Errorf("got %q: %v", got, err)
	}
}

func TestCloseDeliversAfterTheDeadlineThatTLSLeaves(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server, client := slowPair()
		mustWrite(t, server, "goodbye")
		_ = server.SetWriteDeadline(time.Now())
		synctest.Wait()
		go server.Close()
		time.Sleep(linger / 2)
		if got, err := io.ReadAll(client); string(got) != "goodbye" || err != nil {
			t.Errorf("got %q: %v", got, err)
		}
	})
}

func TestCloseDeliversAfterTheAlertOfTLSHasTimedOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server, client := slowPair()
		mustWrite(t, server, "goodbye")
		synctest.Wait()
		_ = server.SetWriteDeadline(time.Now().Add(5 * time.Second))
		if _, err := server.Write(append([]byte{23, 3, 3, 0, 19}, make([]byte, 19)...)); !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Fatalf("the alert's write gave %v", err)
		}
		go server.Close()
		time.Sleep(linger / 2)
		if got, err := io.ReadAll(client); string(got) != "goodbye" || err != nil {
			t.Errorf("got %q: %v", got, err)
		}
	})
}

func TestASecondCloseLetsTheFirstDeliver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server, client := slowPair()
		mustWrite(t, server, "goodbye")
		for range 2 {
			go server.Close()
			synctest.Wait()
		}
		if got, err := io.ReadAll(client); string(got) != "goodbye" || err != nil {
			t.Errorf("got %q: %v", got, err)
		}
	})
}

func TestANewDeadlineResumesWhatTheOldOneCut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server, client := slowPair()
		defer server.Close()
		_ = server.SetWriteDeadline(time.Now().Add(time.Second))
		mustWrite(t, server, "abcdef")
		got := make([]byte, 6)
		_, _ = io.ReadFull(client, got[:2])
		time.Sleep(2 * time.Second)
		_ = server.SetWriteDeadline(time.Time{})
		if _, err := io.ReadFull(client, got[2:]); string(got) != "abcdef" || err != nil {
			t.Errorf("got %q: %v", got, err)
		}
	})
}

func TestPeersThatNeverReadDelayClosingOnlyOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		var servers [3]*conn
		for i := range servers {
			servers[i], _ = slowPair()
			mustWrite(t, servers[i], "unread")
		}
		for _, server := range servers {
			if err := server.Close(); !errors.Is(err, os.ErrDeadlineExceeded) {
				t.Errorf("Close hid the loss: %v", err)
			}
		}
		if took := time.Since(start); took != linger {
			t.Errorf("closing took %v", took)
		}
	})
}

func TestAPeerThatNeverReadsCostsBoundedMemoryAndTimesOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server, _ := slowPair()
		defer server.Close()
		start, taken := time.Now(), 0
		_ = server.SetWriteDeadline(start.Add(time.Second))
		var err error
		for err == nil && taken <= maxHeld {
			var n int
			n, err = server.Write(make([]byte, 1000))
			taken += n
		}
		if !errors.Is(err, os.ErrDeadlineExceeded) || taken > maxHeld {
			t.Errorf("took %d bytes: %v", taken, err)
		}
		if _ = server.Close(); time.Since(start) != time.Second {
			t.Errorf("Close waited after a failed write, until %v", time.Since(start))
		}
	})
}

func TestAFailedFlushShowsInTheNextWrite(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server, client := slowPair()
		_ = client.Close()
		mustWrite(t, server, "lost")
		synctest.Wait()
		if _, err := server.Write([]byte("more")); !errors.Is(err, io.ErrClosedPipe) {
			t.Errorf("got %v", err)
		}
	})
}

func TestRepliesAndStreamsPassOverEveryProtocol(t *testing.T) {
	body := noise(300_000)
	handler := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		size, stream := strings.CutSuffix(r.URL.Path[1:], "/stream")
		n, _ := strconv.Atoi(size)
		_, _ = w.Write(body[:n])
		if stream {
			w.(http.Flusher).Flush()
			<-r.Context().Done()
		}
	})
	for _, protocol := range []string{"plain", "tls", "h2"} {
		t.Run(protocol, func(t *testing.T) {
			server := httptest.NewUnstartedServer(handler)
			server.Listener, server.EnableHTTP2 = Listener(server.Listener), protocol == "h2"
			if protocol == "plain" {
				server.Start()
			} else {
				server.StartTLS()
			}
			defer server.Close()
			for _, n := range []int{1, 4096, 16 << 10, maxHeld, len(body)} {
				for _, mode := range []string{"", "/stream", "?close"} {
					req, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, server.URL+"/"+strconv.Itoa(n)+mode, nil)
					req.Close = mode == "?close"
					resp, err := server.Client().Do(req)
					if err != nil {
						t.Fatal(err)
					}
					got, err := io.ReadAll(io.LimitReader(resp.Body, int64(n)))
					if _ = resp.Body.Close(); err != nil || !bytes.Equal(got, body[:n]) {
						t.Errorf("%d%s: got %d bytes: %v", n, mode, len(got), err)
					}
				}
			}
		})
	}
}

// eager is a connection to a client so near that no write ever waits.
type eager struct{ net.Conn }

func (eager) Write(p []byte) (int, error) { return len(p), nil }

func TestLargeRepliesToOneClientLeaveTheCoreToOthers(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	server, body := wrap(eager{}, nil), noise(maxCopied+1)
	var other atomic.Bool
	go other.Store(true)
	// The scheduler may hand the core straight back, but not twice running.
	for range 3 {
		if _, err := server.Write(body); err != nil {
			t.Fatal(err)
		}
	}
	if !other.Load() {
		t.Error("three large replies went out while another goroutine waited")
	}
}
