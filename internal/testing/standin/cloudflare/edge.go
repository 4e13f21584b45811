package cloudflare

import (
	"cmp"
	"context"
	"io"
	"maps"
	"net/http"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"
)

// A cached is one stored response. It never changes.
type cached struct {
	status int
	header http.Header
	body   []byte
	tags   []string // in lower case
	stored time.Time
	lifetime
}

type edge struct {
	*StandIn
	origin    string
	transport http.RoundTripper
}

// Edge returns a cache in front of the origin at a URL such as
// http://127.0.0.1:8080, which it reaches through transport and asks under the
// origin's own host name. All edges of a stand-in share one cache, keyed by the
// visitor's Host. A fill that is under way outlives a purge.
//
// Unlike Cloudflare, it does not compress, collapse concurrent misses, or apply
// a Browser Cache TTL, and it never keeps a 5xx.
func (s *StandIn) Edge(origin string, transport http.RoundTripper) http.Handler {
	return edge{s, strings.TrimRight(origin, "/"), transport}
}

func (e edge) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	defer context.AfterFunc(e.ctx, cancel)()

	if r.Method != http.MethodGet && r.Method != http.MethodHead ||
		e.opts.NoCacheRule && !slices.Contains(cachedExtensions, path.Ext(r.URL.Path)) {
		res, err := e.ask(ctx, r.Method, r, r.Body)
		if err != nil {
			w.WriteHeader(http.StatusBadGateway)
			return
		}
		defer res.Body.Close()
		relay(w, res, "DYNAMIC")
		return
	}

	old, status := e.lookup(r), "MISS"
	if old != nil {
		switch age := time.Since(old.stored); {
		case age < old.fresh:
			old.serve(w, r, "HIT")
			return
		case age < old.fresh+old.whileRevalidating:
			e.refillLater(r)
			old.serve(w, r, "UPDATING")
			return
		}
		status = "EXPIRED"
	}

	fresh, res, err := e.fill(ctx, r)
	if res != nil {
		defer res.Body.Close()
	}
	switch {
	case fresh != nil:
		fresh.serve(w, r, status)
	case (err != nil || res.StatusCode >= 500) && old != nil && time.Since(old.stored) < old.fresh+old.ifError:
		old.serve(w, r, "STALE")
	case err != nil:
		w.WriteHeader(http.StatusBadGateway)
	default:
		relay(w, res, "BYPASS")
	}
}

// keys returns where a response is kept if it varies by encoding, and if not.
func keys(r *http.Request) (encoded, plain cacheKey) {
	plain = keyOf(cmp.Or(r.Host, r.URL.Host), r.URL, r.Header)
	encoded = plain
	encoded.encoding = cmp.Or(r.Header.Get("Accept-Encoding"), "identity")
	return encoded, plain
}

func (e edge) lookup(r *http.Request) *cached {
	encoded, plain := keys(r)
	e.mu.Lock()
	defer e.mu.Unlock()
	return cmp.Or(e.copies[encoded], e.copies[plain])
}

func (e edge) ask(ctx context.Context, method string, r *http.Request, body io.Reader, without ...string) (*http.Response, error) {
	req, err := http.NewRequestWithContext(ctx, method, e.origin+r.URL.RequestURI(), body)
	if err != nil {
		return nil, err
	}
	maps.Copy(req.Header, r.Header)
	for _, name := range without {
		req.Header.Del(name)
	}
	return e.transport.RoundTrip(req)
}

// fill returns the copy that it stored, or else the response that may not be.
func (e edge) fill(ctx context.Context, r *http.Request) (*cached, *http.Response, error) {
	res, err := e.ask(ctx, http.MethodGet, r, nil, "If-None-Match", "If-Modified-Since", "Range")
	if err != nil {
		return nil, nil, err
	}
	encoded, key := keys(r)
	life, cacheable := lifetimeOf(r, res)
	if !cacheable || res.StatusCode >= 500 || strings.HasPrefix(res.Header.Get("Content-Type"), "text/event-stream") {
		if res.StatusCode < 500 {
			e.replace(r, key, nil)
		}
		return nil, res, nil
	}

	defer res.Body.Close()
	c := &cached{status: res.StatusCode, header: forVisitors(res.Header), stored: time.Now(), lifetime: life}
	if c.body, err = io.ReadAll(res.Body); err != nil {
		return nil, nil, err
	}
	for _, tag := range list(res.Header, "Cache-Tag") {
		c.tags = append(c.tags, strings.ToLower(tag))
	}
	if directives(res.Header, "Vary").has("accept-encoding") {
		key = encoded
	}
	e.replace(r, key, c)
	return c, nil, nil
}

// replace drops what r would find, and stores c unless it is nil.
func (e edge) replace(r *http.Request, key cacheKey, c *cached) {
	encoded, plain := keys(r)
	e.mu.Lock()
	defer e.mu.Unlock()
	delete(e.copies, encoded)
	delete(e.copies, plain)
	if c != nil {
		e.copies[key] = c
	}
}

func (e edge) refillLater(r *http.Request) {
	r = r.Clone(e.ctx)
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.ctx.Err() != nil {
		return
	}
	e.fetches.Go(func() {
		if _, res, err := e.fill(e.ctx, r); err == nil && res != nil {
			res.Body.Close()
		}
	})
}

func (c *cached) serve(w http.ResponseWriter, r *http.Request, status string) {
	h := w.Header()
	maps.Copy(h, c.header.Clone())
	h.Set("CF-Cache-Status", status)
	if status != "MISS" && status != "EXPIRED" {
		h.Set("Age", strconv.Itoa(int(time.Since(c.stored).Seconds())))
	}
	etag := strings.TrimPrefix(h.Get("ETag"), "W/")
	if c.status == http.StatusOK && slices.ContainsFunc(list(r.Header, "If-None-Match"), func(tag string) bool { return strings.TrimPrefix(tag, "W/") == etag }) {
		w.WriteHeader(http.StatusNotModified)
		return
	}
	w.WriteHeader(c.status)
	if r.Method != http.MethodHead {
		_, _ = w.Write(c.body) // fails only if the visitor has left
	}
}

// relay passes a response on as it arrives, so that streams work.
func relay(w http.ResponseWriter, res *http.Response, status string) {
	maps.Copy(w.Header(), forVisitors(res.Header))
	w.Header().Set("CF-Cache-Status", status)
	w.WriteHeader(res.StatusCode)
	buf := make([]byte, 32<<10)
	for http.NewResponseController(w).Flush() == nil {
		n, err := res.Body.Read(buf)
		if _, writeErr := w.Write(buf[:n]); err != nil || writeErr != nil {
			return
		}
	}
}

func forVisitors(h http.Header) http.Header {
	h = h.Clone()
	h.Del("Cache-Tag")
	h.Del("Cloudflare-CDN-Cache-Control")
	if !strings.HasSuffix(h.Get("ETag"), `"`) {
		h.Del("ETag")
	}
	return h
}
