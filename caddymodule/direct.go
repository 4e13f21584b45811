package caddymodule

// Direct is a port of the shield's own for a CDN or a load balancer. It serves the
// config routes and /ready over HTTP/1.1, and nothing of a site applies to it: no
// matchers, access logs or authentication.
type Direct struct {
	// The network address to listen on, such as :8081.
	Address string `json:"address"`

	// Serves HTTPS with the certificates that Caddy has, chosen by server name.
	TLS bool `json:"tls,omitempty" args:""`

	// No purge reaches a browser. Default: 5m.
	BrowserTTL Interval `json:"browser_ttl,omitempty" args:"<duration>"`

	// Default: as for the remote_config handler.
	CDNTTL Interval `json:"cdn_ttl,omitempty" args:"<duration>"`

	// The most connections that are kept open. Default: 4096.
	MaxConnections Count `json:"max_connections,omitempty" args:"<count>"`
}

func directLine(ports *[]Direct) line {
	return line{usage: "<address>", repeats: true,
		take: func(args []string) error {
			*ports = append(*ports, Direct{Address: args[0]})
			return nil
		},
		block: func() lines { return taggedLines(&(*ports)[len(*ports)-1]) },
	}
}
