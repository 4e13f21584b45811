package direct

import (
	"bufio"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"unsafe"

	"github.com/valyala/fasthttp"
	"golang.org/x/net/http/httpguts"

	"github.com/configshield/configshield/internal/reply"
)

// RequestHeaders are those that a handler is given.
var RequestHeaders = [...]string{"Accept-Encoding", "If-None-Match", "Origin", "Referer", "User-Agent", "Access-Control-Request-Headers"}

var (
	malformed      = reply.NewProblem(http.StatusBadRequest, "malformed_request", "The request is not well-formed HTTP/1.1.")
	unexpectedBody = reply.NewProblem(http.StatusBadRequest, "unexpected_body", "This port takes no request body.")
	tooLarge       = reply.NewProblem(http.StatusRequestHeaderFieldsTooLarge, "header_too_large", fmt.Sprintf("A request's header may have %d KiB and %d lines.", maxHeader>>10, maxLines))
)

// A request shows what fasthttp has parsed as net/http's. It is used again and again.
type request struct {
	http.Request
	// isOld is set for HTTP/1.0. A body is never read.
	isOld, hasBody bool

	parsed fasthttp.RequestHeader
	url    url.URL
	// values are those of RequestHeaders. The map shares them, and so is touched only
	// when their number changes.
	values [len(RequestHeaders)][]string
}

// borrow returns b as a string that holds for as long as b is left alone.
func borrow(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) }

// read takes a request with that framing from in, or returns its refusal.
func (r *request) read(in *bufio.Reader, framing framing) *reply.Problem {
	p := &r.parsed
	r.Method = ""
	if framing == incomplete || framing == tooManyLines {
		return tooLarge
	} else if framing == ambiguous || p.Read(in) != nil {
		return malformed
	}
	r.Method, r.URL = borrow(p.Method()), r.parseTarget(borrow(p.RequestURI()))
	r.Close, r.isOld, r.hasBody = p.ConnectionClose(), !p.IsHTTP11(), framing == withBody
	switch {
	case r.isOld && string(p.Protocol()) != "HTTP/1.0", r.URL == nil, !httpguts.ValidHostHeader(borrow(p.Host())):
		return malformed
	case r.hasBody && (p.IsGet() || p.IsHead() || p.IsOptions()):
		// Any other method gets the handler's own 404 or 405.
		return unexpectedBody
	}
	r.mapHeaders()
	return nil
}

// parseTarget returns nil for one that is no URL.
func (r *request) parseTarget(target string) *url.URL {
	if path, _, _ := strings.Cut(target, "?"); isPlainPath(path) {
		r.url.Path = path
		return &r.url
	}
	parsed, _ := url.ParseRequestURI(target)
	return parsed
}

// isPlainPath reports whether net/url would make of path a URL with that Path and
// nothing else.
func isPlainPath(path string) bool {
	for i := range len(path) {
		if !plainInPath[path[i]] {
			return false
		}
	}
	return strings.HasPrefix(path, "/")
}

var plainInPath = func() (plain [256]bool) {
	for _, c := range "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789/_-." {
		plain[c] = true
	}
	return plain
}()

func (r *request) mapHeaders() {
	if r.Header == nil {
		r.Header = http.Header{}
	}
	for i, name := range &RequestHeaders {
		values := r.values[i][:0]
		for _, value := range r.parsed.PeekAll(name) {
			values = append(values, borrow(value))
		}
		if len(values) != len(r.values[i]) {
			r.Header[name] = values
		}
		r.values[i] = values
	}
}
