//go:build linux

package faults

import (
	"net"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/configshield/configshield/internal/testing/testenv"
)

// A state is how a proxy treats what passes through it.
type state string

const (
	healthy state = "healthy"
	// refused closes the port and every connection, as a dead server does.
	refused state = "refused"
	// frozen holds all bytes back and delivers them on recovery, even those of a
	// client that has given up, as a stopped server does.
	frozen state = "frozen"
	// slow delays each reply by up to the proxy's lag.
	slow state = "slow"
	// reset delivers each request, then half of the reply, then a TCP reset.
	reset state = "reset"
)

// A proxy is the network between the nodes and one server.
type proxy struct {
	tb           testing.TB
	addr, target string
	lag          time.Duration
	// struck counts the requests and replies that a fault has met.
	struck atomic.Int64

	mu       sync.Mutex
	changed  *sync.Cond
	state    state
	listener net.Listener
	conns    map[net.Conn]struct{}
	running  sync.WaitGroup
}

func startProxy(tb testing.TB, target string, lag time.Duration) *proxy {
	p := &proxy{tb: tb, addr: "127.0.0.1:" + strconv.Itoa(testenv.Port(tb)), target: target, lag: lag, conns: map[net.Conn]struct{}{}}
	p.changed = sync.NewCond(&p.mu)
	p.set(healthy)
	tb.Cleanup(func() {
		p.set(refused)
		p.running.Wait()
	})
	return p
}

func (p *proxy) set(s state) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.state = s
	p.changed.Broadcast()
	switch {
	case s == refused && p.listener != nil:
		_ = p.listener.Close()
		p.listener = nil
		for conn := range p.conns {
			_ = conn.Close()
		}
	case s != refused && p.listener == nil:
		// A child that is being forked holds the old socket for a moment.
		testenv.Eventually(p.tb, p.addr+" to be free", func() bool {
			listener, err := net.Listen("tcp", p.addr)
			if err == nil {
				p.listener = listener
				p.running.Go(func() { p.accept(listener) })
			}
			return err == nil
		})
	}
}

func (p *proxy) accept(listener net.Listener) {
	for {
		client, err := listener.Accept()
		if err != nil {
			return
		}
		p.running.Go(func() { p.relay(client.(*net.TCPConn)) })
	}
}

func (p *proxy) relay(client *net.TCPConn) {
	defer client.Close()
	conn, err := net.DialTimeout("tcp", p.target, time.Minute)
	if err != nil {
		return
	}
	server := conn.(*net.TCPConn)
	defer server.Close()

	p.mu.Lock()
	p.conns[client], p.conns[server] = struct{}{}, struct{}{}
	open := p.state != refused
	p.mu.Unlock()
	if open {
		p.running.Go(func() {
			p.copy(server, client, false)
			_ = server.CloseWrite()
		})
		p.copy(client, server, true)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.conns, client)
	delete(p.conns, server)
}

func (p *proxy) copy(to, from *net.TCPConn, replies bool) {
	buf := make([]byte, 16<<10)
	for chunk := 0; ; chunk++ {
		n, err := from.Read(buf)
		if err != nil {
			return
		}
		switch s := p.thawed(); {
		case s == slow && replies:
			time.Sleep(p.lag / time.Duration(1+chunk%4))
		case s == reset && replies:
			_, _ = to.Write(buf[:n/2])
			_ = to.SetLinger(0)
			return
		}
		if _, err := to.Write(buf[:n]); err != nil {
			return
		}
	}
}

// thawed waits out a freeze, and returns the state after it.
func (p *proxy) thawed() state {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.state != healthy {
		p.struck.Add(1)
	}
	for p.state == frozen {
		p.changed.Wait()
	}
	return p.state
}
