package caddymodule

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"strings"

	"github.com/caddyserver/caddy/v2"
	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/spf13/cobra"

	"github.com/configshield/configshield/internal/cli"
)

func init() {
	caddycmd.RegisterCommand(caddycmd.Command{
		Name:      "shield",
		Usage:     "<command>",
		Short:     "Publishes, inspects and looks after the documents of a running Configshield",
		CobraFunc: func(cmd *cobra.Command) { cli.Mount(cmd, sendToAdmin) },
	})
}

// sendToAdmin stands in for caddycmd.AdminAPIRequest, which takes no context
// and turns an error reply's status and body into text.
func sendToAdmin(admin cli.Admin, req *http.Request) (*http.Response, error) {
	address, err := caddycmd.DetermineAdminAPIAddress(admin.Address, nil, admin.Config, admin.Adapter)
	if err != nil {
		return nil, fmt.Errorf("finding the admin endpoint: %w", err)
	}
	listener, err := caddy.ParseNetworkAddress(address)
	if err != nil || listener.PortRangeSize() > 1 {
		return nil, fmt.Errorf("the admin address must be host:port or unix/<path>, not %q", address)
	}
	req.URL.Scheme = "http"
	if listener.IsUnixNetwork() {
		listener.Host, _, _ = strings.Cut(listener.Host, "|") // what follows is its permissions
		req.URL.Host = "127.0.0.1"
	} else {
		req.URL.Host = listener.JoinHostPort(0)
		req.Header.Set("Origin", "http://"+req.URL.Host)
	}
	transport := &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, listener.Network, listener.JoinHostPort(0))
		},
	}
	return transport.RoundTrip(req)
}
