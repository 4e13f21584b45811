package rig

import (
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"fmt"
	"net/http"
	"net/http/httptest"
	"path"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/configshield/configshield/bench/internal/corpus"
	"github.com/configshield/configshield/internal/cachetag"
)

// An Origin serves every team of the corpus. It sends the headers that
// Configshield does, for the peers to pass on, and gzip at its best level.
type Origin struct {
	Addr string
	// Requests counts them all, conditional ones too.
	Requests atomic.Int64

	delay     time.Duration
	mu        sync.Mutex
	revisions map[corpus.Team]int
	packer    *gzip.Writer
}

// Origin starts an origin that takes delay over each request.
func (r *Rig) Origin(delay time.Duration) *Origin {
	o := &Origin{delay: delay, revisions: map[corpus.Team]int{}}
	o.packer, _ = gzip.NewWriterLevel(nil, gzip.BestCompression) // the level is valid
	o.Addr = r.Serve(o)
	return o
}

// Serve serves h in this process, and returns its address.
func (r *Rig) Serve(h http.Handler) string {
	server := httptest.NewServer(h)
	r.Defer(server.Close)
	return server.Listener.Addr().String()
}

// Change gives a team's config its next revision.
func (o *Origin) Change(team corpus.Team) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.revisions[team]++
}

func (o *Origin) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	o.Requests.Add(1)
	time.Sleep(o.delay)
	token := path.Base(r.URL.Path)
	team, ok := corpus.Parse(token)
	if !ok {
		http.NotFound(w, r)
		return
	}
	o.mu.Lock()
	revision := o.revisions[team]
	o.mu.Unlock()
	body := team.Config(revision)
	sum := sha256.Sum256(body)

	h := w.Header()
	h.Set("ETag", fmt.Sprintf(`W/"%x"`, sum[:8]))
	h.Set("Vary", "Accept-Encoding")
	h.Set("Access-Control-Allow-Origin", "*")
	h.Set("Access-Control-Expose-Headers", "ETag, Cache-Status")
	h.Set("Cache-Control", "public, max-age=300")
	h.Set("Cloudflare-CDN-Cache-Control", "max-age=300, stale-while-revalidate=60, stale-if-error=86400")
	h.Set("Cache-Tag", cachetag.Header("default", "remote_config", token))
	if r.Header.Get("If-None-Match") == h.Get("ETag") {
		w.WriteHeader(http.StatusNotModified)
		return
	}
	if strings.Contains(r.Header.Get("Accept-Encoding"), "gzip") {
		body = o.pack(body)
		h.Set("Content-Encoding", "gzip")
	}
	h.Set("Content-Type", "application/json")
	h.Set("Content-Length", strconv.Itoa(len(body)))
	_, _ = w.Write(body) // fails only if the client has gone
}

func (o *Origin) pack(body []byte) []byte {
	o.mu.Lock()
	defer o.mu.Unlock()
	var packed bytes.Buffer
	o.packer.Reset(&packed)
	_, _ = o.packer.Write(body) // a buffer takes everything
	_ = o.packer.Close()
	return packed.Bytes()
}
