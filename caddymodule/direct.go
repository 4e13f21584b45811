package caddymodule

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddytls"

	"github.com/configshield/configshield/internal/direct"
	"github.com/configshield/configshield/internal/reply"
	"github.com/configshield/configshield/internal/wire"
	"github.com/configshield/configshield/remoteconfig"
)

// Direct is a port of the shield's own for a CDN or a load balancer. It serves the
// config routes and /ready over HTTP/1.1, and nothing of a site applies to it: no
// matchers, access logs or authentication. So it does not load beside a guarded
// remote_config, unless it is public.
type Direct struct {
	// The network address to listen on, such as :8081.
	Address string `json:"address"`

	// Serves HTTPS with the certificates that Caddy has, chosen by server name.
	TLS bool `json:"tls,omitempty" args:""`

	// No purge reaches a browser. Default: 5m.
	BrowserTTL Interval `json:"browser_ttl,omitempty" args:"<duration>"`

	// Default: as for the remote_config handler.
	CDNTTL Interval `json:"cdn_ttl,omitempty" args:"<duration>"`

	// Says that the configs are meant for everybody who can reach the port, whatever
	// a site does and whatever Cache-Control the origin sends.
	Public bool `json:"public,omitempty" args:""`

	// The most connections that are kept open. Default: 4096.
	MaxConnections Count `json:"max_connections,omitempty" args:"<count>"`
}

func directLine(ports *[]Direct) line {
	return line{usage: "<address>", repeats: true,
		take: func(args []string) error {
			*ports = append(*ports, Direct{Address: args[0]})
			if strings.Contains(args[0], "{") {
				return nil
			}
			_, err := parseDirectAddress(args[0])
			return err
		},
		block: func() lines { return taggedLines(&(*ports)[len(*ports)-1]) },
	}
}

func parseDirectAddress(text string) (caddy.NetworkAddress, error) {
	const example = "want an address with one port, such as :8081 or 10.0.0.5:8081"
	if strings.Contains(text, "://") {
		return caddy.NetworkAddress{}, errors.New(example + ", and no scheme; for HTTPS, put tls in its block")
	}
	address, err := caddy.ParseNetworkAddress(text)
	tcp := strings.HasPrefix(address.Network, "tcp") && address.StartPort != 0 && address.PortRangeSize() == 1
	if err != nil || !tcp && address.Network != "unix" && address.Network != "fd" {
		return address, fmt.Errorf("%s, not %q", example, text)
	}
	return address, nil
}

// A directSite is what one config serves on a [directPort].
type directSite struct {
	shield string
	ttls   TTLs
	// written is the address as the config has it.
	written  string
	address  caddy.NetworkAddress
	settings direct.Settings
	// policy is nil without TLS.
	policy *caddytls.ConnectionPolicy
	// grace is Caddy's grace_period. Zero leaves a shutdown to the port's own limits.
	grace time.Duration
	// port is nil until the app has started.
	port *directPort
}

func newDirectSite(ctx caddy.Context, in *instance, d *Direct) (*directSite, error) {
	s := &directSite{shield: in.name, written: d.Address, ttls: TTLs{BrowserTTL: d.BrowserTTL, CDNTTL: d.CDNTTL, Public: d.Public}}
	d, err := expanded(d)
	if err != nil {
		return nil, err
	}
	s.settings = direct.Settings{Limits: direct.DefaultLimits, Logger: ctx.Slogger().With("shield", in.name, "direct", d.Address)}
	if s.address, err = parseDirectAddress(d.Address); err != nil {
		return nil, err
	}
	s.settings.Limits.Connections = cmp.Or(d.MaxConnections.value(), s.settings.Limits.Connections)

	opts, err := s.ttls.options(in)
	if err != nil {
		return nil, err
	}
	opts.NoEvents = true
	s.settings.Handler = directHandler{in, in.configs.Handler(opts)}
	in.noteServed(ctx, remoteconfig.Document)

	if d.TLS {
		s.policy = &caddytls.ConnectionPolicy{ALPN: []string{"http/1.1"}}
		policies := caddytls.ConnectionPolicies{s.policy}
		if err := policies.Provision(ctx); err != nil {
			return nil, err
		}
		// Small first records help a far browser, and cost a system call each.
		s.policy.TLSConfig.DynamicRecordSizingDisabled = true
		s.settings.TLS = policies.TLSConfig(ctx)
	}
	return s, nil
}

// startDirect opens the ports. The http app may be provisioned after this one, so
// only now can they be fitted in with it.
func (a *App) startDirect() error {
	if len(a.direct) == 0 {
		return nil
	}
	web := a.httpApp()
	taken := listenAddresses(web)
	for _, s := range a.direct {
		// Caddy's listeners share a port without an error, and each would get some of the connections.
		if i := slices.IndexFunc(taken, s.overlaps); i >= 0 {
			return fmt.Errorf("direct %s: this config already listens on %s; give direct a port of its own", s.address, taken[i])
		}
		taken = append(taken, s.address)
		s.followGlobalOptions(web)
	}
	for _, s := range a.direct {
		if err := s.open(a.ctx); err != nil {
			return err
		}
	}
	return nil
}

func listenAddresses(web *caddyhttp.App) (addresses []caddy.NetworkAddress) {
	for _, server := range web.Servers {
		for _, text := range server.Listen {
			if address, err := caddy.ParseNetworkAddress(text); err == nil {
				addresses = append(addresses, address)
			}
		}
	}
	return addresses
}

// overlaps reports whether a connection to s could also be one to other.
func (s *directSite) overlaps(other caddy.NetworkAddress) bool {
	own := s.address
	if own.StartPort == 0 {
		return own.Network == other.Network && own.Host == other.Host
	}
	anyHost := func(host string) bool { return host == "" || net.ParseIP(host).IsUnspecified() }
	loopback := func(host string) string { return strings.Replace(host, "localhost", "127.0.0.1", 1) }
	return other.StartPort <= own.StartPort && own.StartPort <= other.EndPort &&
		(anyHost(own.Host) || anyHost(other.Host) || loopback(own.Host) == loopback(other.Host))
}

// followGlobalOptions takes grace_period, default_sni and fallback_sni from where the
// Caddyfile puts them.
func (s *directSite) followGlobalOptions(web *caddyhttp.App) {
	s.grace = time.Duration(web.GracePeriod)
	for _, server := range web.Servers {
		for _, policy := range server.TLSConnPolicies {
			if s.policy != nil {
				s.policy.DefaultSNI = cmp.Or(s.policy.DefaultSNI, policy.DefaultSNI)
				s.policy.FallbackSNI = cmp.Or(s.policy.FallbackSNI, policy.FallbackSNI)
			}
		}
	}
}

var notServedDirectly = reply.NewProblem(http.StatusNotFound, "unknown_route", "This port serves only the config routes and /ready.")

type directHandler struct {
	in      *instance
	configs *remoteconfig.Handler
}

func (h directHandler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	switch status := h.configs.Serve(w, r); {
	case status == http.StatusNotModified:
		h.in.metrics.NotModified(remoteconfig.Document)
	case status != 0:
	case r.URL.Path == "/ready":
		h.in.control.ServeHTTP(w, &http.Request{Method: strings.Clone(r.Method), URL: &url.URL{Path: wire.Prefix + h.in.name + "/ready"}})
	default:
		notServedDirectly.Send(w)
	}
}
