// Package load asks for configs and checks every answer. It does not know which
// server it talks to.
//
// Its HTTP clients do only what the benchmark needs. net/http's costs more for
// a request than nginx does, so that it could not keep nginx busy.
package load

import (
	"crypto/tls"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"golang.org/x/net/http2"

	"github.com/configshield/configshield/bench/internal/corpus"
)

// patience is how long a server may take over one request.
const patience = 30 * time.Second

// browserHeaders are what posthog-js's cross-origin request has besides Accept-Encoding.
var browserHeaders = [...][2]string{
	{"user-agent", "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36"},
	{"accept", "*/*"},
	{"accept-language", "en-GB,en;q=0.9"},
	{"origin", corpus.Site},
	{"referer", corpus.Site + "/"},
}

// A Request is a GET. Empty headers are left out.
type Request struct{ Path, AcceptEncoding, IfNoneMatch string }

// A Response is valid until its connection's next request.
type Response struct {
	Status                      int
	Encoding, ETag, CacheStatus string
	Body                        []byte
	// Has holds a bit for each of [browserNeeds] that the response has.
	Has uint8
}

// browserNeeds are the headers without which a reply would be of less use to a
// browser. A 304 may leave out the first.
var browserNeeds = [...]string{"content-type", "access-control-allow-origin", "cache-control", "etag", "vary"}

// note takes in one header.
func note[Text string | []byte](resp *Response, name, value Text) {
	is := func(known string) bool { return len(name) == len(known) && strings.EqualFold(string(name), known) }
	for i, needed := range browserNeeds {
		if is(needed) {
			resp.Has |= 1 << i
		}
	}
	switch {
	case is("content-encoding"):
		resp.Encoding = string(value)
	case is("etag"):
		resp.ETag = string(value)
	case is("cache-status"):
		resp.CacheStatus = string(value)
	}
}

// An Endpoint speaks HTTP/1.1, or HTTP/2 if its TLS offers that.
type Endpoint struct {
	Addr string
	TLS  *tls.Config
	// Once gives each request a connection of its own, whose opening is part of the request.
	Once bool
}

// A Conn carries one request at a time.
type Conn struct {
	to     Endpoint
	socket countingConn
	// stream is the socket, or the TLS over it.
	stream   net.Conn
	exchange func(Request, *Response) error
	response Response
}

// Dial opens a connection.
func (e Endpoint) Dial() (*Conn, error) {
	c := &Conn{to: e}
	if e.Once {
		return c, nil
	}
	return c, c.open()
}

func (c *Conn) open() (err error) {
	if c.socket.Conn, err = net.DialTimeout("tcp", c.to.Addr, patience); err != nil {
		return err
	}
	c.stream = &c.socket
	if c.to.TLS == nil {
		c.exchange = newHTTP1(c.stream, c.to.Addr).exchange
		return nil
	}
	if err := c.startTLS(); err != nil {
		c.Close()
		return fmt.Errorf("starting TLS with %s: %w", c.to.Addr, err)
	}
	return nil
}

func (c *Conn) startTLS() error {
	secure := tls.Client(&c.socket, c.to.TLS)
	c.stream = secure
	_ = c.socket.SetDeadline(time.Now().Add(patience)) // the handshake reports a closed socket
	if !slices.Contains(c.to.TLS.NextProtos, http2.NextProtoTLS) {
		c.exchange = newHTTP1(secure, c.to.Addr).exchange
		return secure.Handshake()
	}
	h2, err := newHTTP2(secure, c.to.Addr)
	if err == nil {
		c.exchange = h2.exchange
	}
	return err
}

// Do sends a request and reads all of its response.
func (c *Conn) Do(req Request) (*Response, error) {
	if c.to.Once {
		if err := c.open(); err != nil {
			return nil, err
		}
		defer c.Close()
	}
	_ = c.socket.SetDeadline(time.Now().Add(patience)) // the exchange reports a closed socket
	c.response = Response{Body: c.response.Body[:0]}
	return &c.response, c.exchange(req, &c.response)
}

// Close closes the connection.
func (c *Conn) Close() {
	if c.stream != nil {
		_ = c.stream.Close()
	}
}

// A countingConn counts what the server sent: headers, framing and TLS too.
type countingConn struct {
	net.Conn
	received int64
}

func (c *countingConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.received += int64(n)
	return n, err
}
