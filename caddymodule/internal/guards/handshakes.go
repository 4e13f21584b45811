package guards

import (
	"encoding/json"
	"slices"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/certmagic"
)

// A handshake is a TLS connection policy.
type handshake struct {
	// hosts is empty for a policy that takes any.
	hosts []string
	// asksCaller is set if it wants a client certificate, or is chosen by the caller's address.
	asksCaller bool
	// mayPass is set if a connection to one of its hosts can still get a later policy.
	mayPass bool
}

func handshakesOf(server *caddyhttp.Server) (all []handshake) {
	for _, policy := range server.TLSConnPolicies {
		h := handshake{asksCaller: policy.ClientAuthentication != nil}
		for name, settings := range policy.MatchersRaw {
			switch name {
			case "sni":
				_ = json.Unmarshal(settings, &h.hosts) // Caddy reports a malformed one
			case "sni_regexp", "local_ip", "alpn":
				h.mayPass = true
			default:
				h.asksCaller, h.mayPass = true, true
			}
		}
		all = append(all, h)
	}
	return all
}

// handshakeAsksCaller reports whether TLS decides who reaches a host.
func handshakeAsksCaller(policies []handshake, host string) bool {
	for _, h := range policies {
		applies := len(h.hosts) == 0 || slices.ContainsFunc(h.hosts, func(name string) bool { return certmagic.MatchWildcard(host, expandGlobals(name)) })
		if applies && (h.asksCaller || !h.mayPass) {
			return h.asksCaller
		}
	}
	return false
}
