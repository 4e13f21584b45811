package direct

import (
	"net/http"
	"net/url"
	"strings"
	"unsafe"

	"github.com/valyala/fasthttp"
)

// RequestHeaders are those that a handler is given.
var RequestHeaders = [...]string{"Accept-Encoding", "If-None-Match", "Origin", "Referer", "User-Agent", "Access-Control-Request-Headers"}

// An exchange shows one of fasthttp's requests and its response as net/http's. It
// is used again and again.
type exchange struct {
	writer
	request http.Request
	url     url.URL
	// values are those of RequestHeaders. The request's map has each one's first
	// mapped, and is touched only when that number changes.
	values [len(RequestHeaders)][]string
	mapped [len(RequestHeaders)]int
}

func newExchange() *exchange {
	return &exchange{writer: writer{header: http.Header{}}, request: http.Request{Header: http.Header{}}}
}

// borrow returns b as a string that holds for as long as b is left alone.
func borrow(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) }

// begin reports false for a request whose target is no URL.
func (x *exchange) begin(ctx *fasthttp.RequestCtx) bool {
	header := &ctx.Request.Header
	x.response, x.request.Method = &ctx.Response, borrow(header.Method())

	target := borrow(header.RequestURI())
	if path, _, _ := strings.Cut(target, "?"); isPlainPath(path) {
		x.url.Path, x.request.URL = path, &x.url
	} else if x.request.URL, _ = url.ParseRequestURI(strings.Clone(target)); x.request.URL == nil {
		return false
	}

	for i := range x.values {
		x.values[i] = x.values[i][:0]
	}
	header.Del(fasthttp.HeaderCookie) // or All would take it apart
	for name, value := range header.All() {
		for i, wanted := range &RequestHeaders {
			if string(name) == wanted {
				x.values[i] = append(x.values[i], borrow(value))
			}
		}
	}
	for i, values := range &x.values {
		if len(values) != x.mapped[i] {
			x.request.Header[RequestHeaders[i]], x.mapped[i] = values, len(values)
		}
	}
	return true
}

func (x *exchange) end() {
	clear(x.header)
	x.response, x.wroteHeader = nil, false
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

// A writer fills in a response, which fasthttp sends when the handler has returned.
type writer struct {
	header      http.Header
	response    *fasthttp.Response
	wroteHeader bool
}

func (w *writer) Header() http.Header { return w.header }

func (w *writer) WriteHeader(status int) {
	if w.wroteHeader {
		return
	}
	w.wroteHeader = true
	header := &w.response.Header
	header.SetStatusCode(status)
	header.DisableNormalizing()
	for name, values := range w.header {
		for _, value := range values {
			header.Add(name, value)
		}
	}
}

func (w *writer) Write(p []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	w.response.AppendBody(p)
	return len(p), nil
}

// WriteShared implements [reply.SharedWriter].
func (w *writer) WriteShared(body []byte) { w.response.SetBodyRaw(body) }
