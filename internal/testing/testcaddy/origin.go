package testcaddy

import (
	"io"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
)

// An Origin is a server for "source http" that a test controls.
type Origin struct {
	URL string

	mu       sync.Mutex
	bodies   map[string]string
	counts   map[string]int
	override http.HandlerFunc
}

// StartOrigin starts an origin with no documents.
func StartOrigin(tb testing.TB) *Origin {
	o := &Origin{bodies: map[string]string{}, counts: map[string]int{}}
	server := httptest.NewServer(http.HandlerFunc(o.serve))
	tb.Cleanup(func() {
		server.CloseClientConnections()
		server.Close()
	})
	o.URL = server.URL
	return o
}

func (o *Origin) serve(w http.ResponseWriter, r *http.Request) {
	o.mu.Lock()
	body, found := o.bodies[r.URL.Path]
	override := o.override
	o.counts[""]++
	if found {
		o.counts[r.URL.Path]++
	}
	o.mu.Unlock()
	switch {
	case override != nil:
		override(w, r)
	case found:
		w.Header().Set("Content-Type", "application/json")
		_, _ = io.WriteString(w, body)
	default:
		http.NotFound(w, r)
	}
}

// Source returns the Caddyfile line for the origin.
func (o *Origin) Source() string { return "source http " + o.URL + "\n" }

// Set stores a document. An empty body removes it.
func (o *Origin) Set(document, key, body string) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if path := "/" + document + "/" + key; body == "" {
		delete(o.bodies, path)
	} else {
		o.bodies[path] = body
	}
}

// SetConfig is Set for a remote config.
func (o *Origin) SetConfig(token, body string) { o.Set("remote_config", token, body) }

// Override answers every request with h, until it is called with nil.
func (o *Origin) Override(h http.HandlerFunc) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.override = h
}

// Requests counts all requests so far.
func (o *Origin) Requests() int {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.counts[""]
}

// Fetches counts the requests for a document while the origin had it.
func (o *Origin) Fetches(document, key string) int {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.counts["/"+document+"/"+key]
}
