package main

import (
	"context"
	"fmt"

	"github.com/configshield/configshield/bench/internal/corpus"
	"github.com/configshield/configshield/bench/internal/load"
	"github.com/configshield/configshield/bench/internal/rig"
)

// A protocol is how requests reach a server.
type protocol string

const (
	http1    protocol = "HTTP/1.1"
	http1TLS protocol = "HTTP/1.1 TLS"
	http2    protocol = "HTTP/2"
	// newVisitor makes a TLS connection, with a full handshake, for one HTTP/2 request.
	newVisitor protocol = "new visitor"
)

// protocols are those that keep their connections.
var protocols = []protocol{http1, http1TLS, http2}

func (p protocol) endpoint(e rig.Endpoints) load.Endpoint {
	switch p {
	case http1:
		return e.HTTP1
	case http1TLS:
		return e.HTTP1TLS
	}
	to := e.HTTP2
	to.Once = p == newVisitor
	return to
}

// A row is one kind of request.
type row struct {
	protocol
	size corpus.Size
	ask  load.Ask
}

var visitorRow = row{newVisitor, corpus.Small, load.Compressed}

func (r row) String() string { return fmt.Sprintf("%v, %v, %v", r.protocol, r.size, r.ask) }

// fromCDN reports whether a CDN makes such requests. A direct port is judged by them.
func (r row) fromCDN() bool { return r.takenBy(direct) && r.ask != load.Plain }

// takenBy reports whether the named server runs in the row.
func (r row) takenBy(server string) bool {
	switch server {
	case direct:
		return r.protocol == http1 || r.protocol == http1TLS
	case ceiling, oneTeam:
		return r.protocol == http1 || r.protocol == http2
	case respond:
		return r.takenBy(ceiling) && r.ask != load.Compressed // its body is text
	}
	return true
}

// rowsOf returns the rows of a size on kept connections. Those of one ask are
// together, so that the background compressor has no pause between them.
func rowsOf(size corpus.Size, asks ...load.Ask) (rows []row) {
	for _, ask := range asks {
		for _, p := range protocols {
			// No target is about a plain body over HTTP/1.1 and TLS.
			if p != http1TLS || ask != load.Plain {
				rows = append(rows, row{p, size, ask})
			}
		}
	}
	return rows
}

// send opens n connections for some traffic.
func send(ctx context.Context, to load.Endpoint, n int, catalog *load.Catalog, ask load.Ask, traffic load.Traffic) error {
	pool, err := to.DialPool(n)
	if err != nil {
		return err
	}
	defer pool.Close()
	return pool.Run(ctx, catalog, ask, traffic, new(load.Tally))
}
