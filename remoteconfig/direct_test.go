package remoteconfig

import (
	"bytes"
	"context"
	"io"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"testing"
	"testing/synctest"
	"time"
	"unsafe"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/direct"
)

// A repeater is a connection that sends one request as often as it is told to,
// with no kernel and no client to count, and the listener that has only that one.
type repeater struct {
	net.Conn
	request, reply []byte
	left           int
	accepted       bool
	orders         chan int
	waiting        chan struct{}
	closed         context.Context
	close          context.CancelFunc
}

func serveDirectly(tb testing.TB, h *Handler, r *http.Request) *repeater {
	var text bytes.Buffer
	if err := r.Write(&text); err != nil {
		tb.Fatal(err)
	}
	c := &repeater{request: text.Bytes(), orders: make(chan int), waiting: make(chan struct{})}
	c.closed, c.close = context.WithCancel(context.Background())
	server := direct.Serve(c, &direct.Settings{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { h.Serve(w, r) }),
		Limits:  direct.DefaultLimits, Logger: slog.Default(),
	})
	tb.Cleanup(func() { _ = server.Shutdown(context.Background()) })
	<-c.waiting
	if c.repeat(1); !bytes.HasPrefix(c.reply, []byte("HTTP/1.1 200")) && !bytes.HasPrefix(c.reply, []byte("HTTP/1.1 304")) {
		tb.Fatalf("%.200s", c.reply)
	}
	return c
}

func (c *repeater) repeat(n int) {
	c.orders <- n
	<-c.waiting
}

func (c *repeater) Read(p []byte) (int, error) {
	if c.left == 0 {
		c.waiting <- struct{}{}
		select {
		case c.left = <-c.orders:
		case <-c.closed.Done():
			return 0, io.EOF
		}
	}
	c.left--
	return copy(p, c.request), nil
}

func (c *repeater) Write(p []byte) (int, error) {
	c.reply = append(c.reply[:0], p...)
	return len(p), nil
}

func (c *repeater) Accept() (net.Conn, error) {
	if !c.accepted {
		c.accepted = true
		return c, nil
	}
	<-c.closed.Done()
	return nil, net.ErrClosed
}

func (c *repeater) Addr() net.Addr { return nil }
func (c *repeater) Close() error   { c.close(); return nil }

func TestAHitOnTheDirectPortAllocatesNothing(t *testing.T) {
	eachRequest(t, func(name string, h *Handler, r *http.Request) {
		r.Header.Set("Cookie", "a=b; c=d")
		c := serveDirectly(t, h, r)
		// Under the race detector a sync.Pool drops one value in four, to be made anew.
		counts := make([]float64, 200)
		for i := range counts {
			counts[i] = testing.AllocsPerRun(1, func() { c.repeat(1) })
		}
		if slices.Sort(counts); counts[len(counts)/4] > 0 {
			t.Errorf("%s: most hits make %v allocations or more", name, counts[len(counts)/4])
		}
	})
}

func BenchmarkDirectHit(b *testing.B) {
	eachRequest(b, func(name string, h *Handler, r *http.Request) {
		b.Run(name, func(b *testing.B) {
			c := serveDirectly(b, h, r)
			b.ReportAllocs()
			b.ResetTimer()
			c.repeat(b.N)
		})
	})
}

// The direct port's strings are its buffers, which the next request overwrites.
func TestServeKeepsNoStringOfARequest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := learning(t, Options{})
		h := s.configs.Handler(HandlerOptions{})
		serve := func(path, origin string) (status int, tier string) {
			buffer := []byte(path + origin)
			defer clear(buffer)
			shared := unsafe.String(&buffer[0], len(buffer))
			w, r := &discard{http.Header{}}, request(http.MethodGet, "/")
			r.URL.Path, r.Header["Origin"] = shared[:len(path)], []string{shared[len(path):]}
			return h.Serve(w, r), w.header.Get("Cache-Status")
		}
		const inMemory = "configshield; hit; detail=memory"
		for round := 1; round <= 2; round++ {
			for path, expected := range map[string]int{"/array/t/config.js": http.StatusOK, "/array/nobody/config": http.StatusNotFound} {
				for _, origin := range []string{"https://a.example", "https://b.example"} {
					serve(path, origin) // loads, and in the second round starts a revalidation
					synctest.Wait()
					if status, tier := serve(path, origin); status != expected || tier != inMemory {
						t.Errorf("round %d, %s from %s: %d, %s", round, path, origin, status, tier)
					}
				}
			}
			time.Sleep(hypercache.DefaultRevalidate + time.Second)
		}
		team, _ := s.configs.sites.teams.GetIfPresent("t")
		if team == nil || team.token != "t" || team.find("a.example") == nil || team.find("b.example") == nil || len(team.all()) != 2 {
			t.Errorf("the team's sites are %+v", team)
		}
	})
}
