// Package reply writes the parts of an HTTP reply that every handler shares:
// errors, Cache-Status, and bodies that are compressed once for all requests.
// It does not know what a document says or who may read it.
//
// Header values are built once and put into the header map as they are. Each
// is a slice with no spare capacity, so an append never writes into it.
package reply

import (
	"net/http"
	"strings"

	"github.com/configshield/configshield/internal/lib/cachecontrol"
)

// Value returns a header value that many replies may share, provided that they
// are sent by this package.
func Value(s string) []string { return []string{s} }

// WriteHeader sends a header that holds shared values.
//
// Middleware that wraps w may rewrite a value in place, as Caddy's header
// directive does with a replacement. It gets copies, for one allocation.
func WriteHeader(w http.ResponseWriter, status int) {
	switch w.(type) {
	case Unmediated:
	case interface{ Unwrap() http.ResponseWriter }:
		unshare(w.Header())
	}
	w.WriteHeader(status)
}

// Unmediated marks a wrapper that has no middleware in it, and so needs no copies.
type Unmediated interface{ Unmediated() }

// A SharedWriter can send a whole body that never changes without a copy of it.
type SharedWriter interface{ WriteShared(body []byte) }

func writeShared(w http.ResponseWriter, body []byte) {
	if shared, ok := w.(SharedWriter); ok {
		shared.WriteShared(body)
	} else {
		_, _ = w.Write(body) // fails only if the client has gone, or asked with HEAD
	}
}

func unshare(h http.Header) {
	copies := make([]string, 0, len(h)+2)
	for name, values := range h {
		if start := len(copies); len(values) > 0 {
			copies = append(copies, values...)
			h[name] = copies[start:len(copies):len(copies)]
		}
	}
}

// Vary adds a shared [Value] to the Vary header, unless it is listed already.
func Vary(h http.Header, value []string) {
	listed := h["Vary"]
	if len(listed) == 0 {
		h["Vary"] = value
		return
	}
	for _, line := range listed {
		for name := range strings.SplitSeq(line, ",") {
			if strings.TrimSpace(name) == value[0] {
				return
			}
		}
	}
	h["Vary"] = append(listed[:len(listed):len(listed)], value...)
}

var noStore = Value("no-store")

// NoStore forbids every cache to keep the reply, whatever was set before.
func NoStore(h http.Header) {
	h["Cache-Control"] = noStore
	delete(h, cachecontrol.AnyCDN)
	delete(h, cachecontrol.Cloudflare)
	delete(h, cachecontrol.Surrogate)
}
