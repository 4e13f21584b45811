package caddymodule

import (
	"context"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/caddyserver/caddy/v2"

	"github.com/configshield/configshield/internal/direct"
)

// directPorts is keyed by [directSite.poolKey].
var directPorts = caddy.NewUsagePool()

// A directPort lives for as long as some config has it. A listener that was opened
// anew for each would reset the connections in the old one's queue, and close those
// that the CDN keeps.
type directPort struct {
	server *direct.Server

	mu sync.Mutex
	// sites are in the order in which they were activated, and the last one answers.
	// Earlier ones stay until they stop, as in a [registry].
	sites []*directSite
	// grace is that of the last site to stop.
	grace time.Duration
}

// open listens, unless another config does. The port answers with s at once only
// if it is new.
func (s *directSite) open(ctx context.Context) error {
	pooled, _, err := directPorts.LoadOrNew(s.poolKey(), func() (caddy.Destructor, error) {
		opened, err := s.address.Listen(ctx, 0, net.ListenConfig{})
		if err != nil {
			return nil, err
		}
		return &directPort{server: direct.Serve(opened.(net.Listener), &s.settings), sites: []*directSite{s}}, nil
	})
	if err != nil {
		return fmt.Errorf("direct %s: %w", s.address, err)
	}
	s.port = pooled.(*directPort)
	return nil
}

func (s *directSite) poolKey() string { return fmt.Sprint(s.address, s.settings.TLS != nil) }

// activate makes s answer, on behalf of a config that has started.
func (s *directSite) activate() {
	s.port.mu.Lock()
	defer s.port.mu.Unlock()
	s.port.sites = append(s.port.without(s), s)
	s.port.server.Update(&s.settings)
}

func (s *directSite) close() {
	p := s.port
	if p == nil {
		return
	}
	p.mu.Lock()
	if p.sites, p.grace = p.without(s), s.grace; len(p.sites) > 0 {
		p.server.Update(&p.sites[len(p.sites)-1].settings)
	}
	p.mu.Unlock()
	_, _ = directPorts.Delete(s.poolKey()) // Destruct returns no error
}

func (p *directPort) without(s *directSite) []*directSite {
	return slices.DeleteFunc(p.sites, func(other *directSite) bool { return other == s })
}

// Destruct implements [caddy.Destructor]. As with Caddy's own servers, only an exit
// waits for the requests in flight.
func (p *directPort) Destruct() error {
	p.server.Drain()
	wait := func() {
		ctx := context.Background()
		if p.grace > 0 {
			var cancel context.CancelFunc
			ctx, cancel = context.WithTimeout(ctx, p.grace)
			defer cancel()
		}
		_ = p.server.Shutdown(ctx) // its error is that the grace period ended
	}
	if caddy.Exiting() {
		wait()
	} else {
		go wait()
	}
	return nil
}
