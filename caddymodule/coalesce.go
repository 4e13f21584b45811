package caddymodule

import (
	"net"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/configshield/configshield/internal/lib/coalesce"
)

func init() { caddy.RegisterModule(CoalesceWrites{}) }

// CoalesceWrites is a listener wrapper that sends a reply's header and body in
// one system call where Go's servers would make several. It waits for no timer,
// and holds at most 64 KiB for a connection. It must be the first wrapper:
// after another one it does nothing.
type CoalesceWrites struct{}

// CaddyModule returns the Caddy module information.
func (CoalesceWrites) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "caddy.listeners.coalesce_writes", New: func() caddy.Module { return new(CoalesceWrites) }}
}

// WrapListener implements [caddy.ListenerWrapper].
func (CoalesceWrites) WrapListener(l net.Listener) net.Listener { return coalesce.Listener(l) }

// UnmarshalCaddyfile implements [caddyfile.Unmarshaler].
//
//	listener_wrappers {
//		coalesce_writes
//		tls
//	}
func (*CoalesceWrites) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	return line{}.parse(d, d.Val())
}

var (
	_ caddy.ListenerWrapper = CoalesceWrites{}
	_ caddyfile.Unmarshaler = (*CoalesceWrites)(nil)
)
