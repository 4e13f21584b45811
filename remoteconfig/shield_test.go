package remoteconfig

import (
	"context"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"

	"github.com/configshield/configshield/hypercache"
)

// origin is a source that tests edit.
type origin struct {
	mu      sync.Mutex
	bodies  map[string]string // by "document/key"
	allows  func(key string) bool
	err     error
	fetches map[string]int // by document
}

func (o *origin) Fetch(_ context.Context, req hypercache.Request) (hypercache.Response, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.fetches[req.Document]++
	body, found := o.bodies[req.Document+"/"+req.Key]
	switch {
	case o.err != nil:
		return hypercache.Response{}, o.err
	case found:
		return hypercache.Response{Body: []byte(body)}, nil
	case req.Document == "site" && o.allows != nil && o.allows(req.Key):
		return hypercache.Response{Body: []byte("true")}, nil
	default:
		return hypercache.Response{}, hypercache.ErrNotFound
	}
}

func (o *origin) edit(change func()) {
	o.mu.Lock()
	defer o.mu.Unlock()
	change()
}

func (o *origin) put(name, body string) { o.edit(func() { o.bodies[name] = body }) }
func (o *origin) remove(name string)    { o.edit(func() { delete(o.bodies, name) }) }
func (o *origin) fail(err error)        { o.edit(func() { o.err = err }) }

func (o *origin) fetched(document string) (n int) {
	o.edit(func() { n = o.fetches[document] })
	return n
}

// shield is a running store with a handler in front and an origin behind.
type shield struct {
	*origin
	store   *hypercache.Store
	configs *Configs
	handler *Handler
}

// newShield starts a shield whose team "t" has config.
func newShield(tb testing.TB, config string, opts Options, tune ...func(*hypercache.Options)) *shield {
	tb.Helper()
	s := &shield{origin: &origin{bodies: map[string]string{"remote_config/t": config}, fetches: map[string]int{}}}
	opts.Shield, opts.Logger = "default", slog.New(slog.DiscardHandler)
	storeOpts := hypercache.Options{Source: s.origin, Logger: opts.Logger}
	for _, change := range tune {
		change(&storeOpts)
	}
	var err error
	if s.store, err = hypercache.New(storeOpts); err != nil {
		tb.Fatal(err)
	}
	if s.configs, err = Register(s.store, opts); err != nil {
		tb.Fatal(err)
	}
	s.handler = s.configs.Handler(HandlerOptions{})
	s.store.Start()
	tb.Cleanup(s.store.Close)
	var worker sync.WaitGroup
	worker.Go(func() { s.configs.Run(tb.Context()) })
	tb.Cleanup(worker.Wait)
	return s
}

func (s *shield) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if s.handler.Serve(w, r) == 0 {
		w.WriteHeader(http.StatusTeapot)
	}
}

// request takes headers as "Name: value".
func request(method, target string, headers ...string) *http.Request {
	r := httptest.NewRequest(method, "http://shield.test"+target, nil)
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		r.Header.Add(name, value)
	}
	return r
}

func (s *shield) do(method, target string, headers ...string) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	s.ServeHTTP(w, request(method, target, headers...))
	return w
}

func (s *shield) get(target string, headers ...string) *httptest.ResponseRecorder {
	return s.do(http.MethodGet, target, headers...)
}

// records reports whether a caller of team "t" gets recording.
func (s *shield) records(tb testing.TB, headers ...string) bool {
	tb.Helper()
	w := s.get("/array/t/config", headers...)
	if w.Code != http.StatusOK {
		tb.Errorf("%q gets %d %s", headers, w.Code, w.Body)
	}
	return strings.Contains(w.Body.String(), `"sessionRecording":{`)
}

func (s *shield) refresh(tb testing.TB) {
	tb.Helper()
	if _, err := s.configs.cache.Refresh(tb.Context(), "t"); err != nil {
		tb.Fatal(err)
	}
}

// expect checks a status and headers given as "Name: value". An empty value
// means that the header is absent.
func expect(tb testing.TB, w *httptest.ResponseRecorder, status int, headers ...string) {
	tb.Helper()
	if w.Code != status {
		tb.Errorf("status %d, want %d: %s", w.Code, status, w.Body)
	}
	for _, header := range headers {
		name, want, _ := strings.Cut(header, ": ")
		if got := strings.Join(w.Header().Values(name), ", "); got != want {
			tb.Errorf("%s is %q, want %q", name, got, want)
		}
	}
}
