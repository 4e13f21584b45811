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
	// Remember makes it build each reply once, so that it does not set the pace
	// of a server that fetches many. It costs memory for every team.
	Remember atomic.Bool

	delay     time.Duration
	mu        sync.Mutex
	revisions map[corpus.Team]int
	packer    *gzip.Writer
	replies   sync.Map // of originRequest to originReply
}

// An originRequest is all that a reply depends on.
type originRequest struct {
	team         corpus.Team
	revision     int
	script, gzip bool
}

type originReply struct {
	etag string
	body []byte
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
	folder, script := strings.CutSuffix(r.URL.Path, "/config.js")
	token := path.Base(folder)
	team, ok := corpus.Parse(token)
	if !ok {
		http.NotFound(w, r)
		return
	}
	o.mu.Lock()
	req := originRequest{team, o.revisions[team], script, strings.Contains(r.Header.Get("Accept-Encoding"), "gzip")}
	o.mu.Unlock()
	reply := o.reply(req)

	h := w.Header()
	h.Set("ETag", reply.etag)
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
	if req.gzip {
		h.Set("Content-Encoding", "gzip")
	}
	h.Set("Content-Type", "application/json")
	if script {
		h.Set("Content-Type", "application/javascript")
	}
	h.Set("Content-Length", strconv.Itoa(len(reply.body)))
	_, _ = w.Write(reply.body) // fails only if the client has gone
}

func (o *Origin) reply(req originRequest) originReply {
	if reply, ok := o.replies.Load(req); ok {
		return reply.(originReply)
	}
	build := req.team.Config
	if req.script {
		build = req.team.Reply
	}
	body := build(req.revision)
	sum := sha256.Sum256(body)
	if req.gzip {
		body = o.pack(body)
	}
	reply := originReply{fmt.Sprintf(`W/"%x"`, sum[:8]), body}
	if o.Remember.Load() {
		o.replies.Store(req, reply)
	}
	return reply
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
