package httpsource_test

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/google/go-cmp/cmp"
	"go.uber.org/goleak"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/testing/testenv"
	"github.com/configshield/configshield/source/httpsource"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const secret = "hunter2"

var request = hypercache.Request{Document: "remote_config", Key: "phc_A", MaxSize: 4096}

func serve(t *testing.T, origin http.HandlerFunc) string {
	t.Helper()
	server := httptest.NewServer(origin)
	t.Cleanup(server.Close)
	return server.URL
}

func open(t *testing.T, opts httpsource.Options) *httpsource.Source {
	t.Helper()
	s, err := httpsource.New(opts)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	return s
}

// withSecrets puts the secret in each place where options can hold one.
func withSecrets(url string) httpsource.Options {
	return httpsource.Options{
		URL:    strings.Replace(url, "://", "://"+secret+":"+secret+"@", 1) + "?sig=" + secret,
		Header: http.Header{"X-Api-Key": {secret}},
	}
}

func gzipped(t *testing.T, body string) []byte {
	t.Helper()
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	if _, err := io.WriteString(w, body); err != nil || w.Close() != nil {
		t.Fatal("packing failed")
	}
	return packed.Bytes()
}

func TestTheAddressIsMadeFromTheURLAndTheKey(t *testing.T) {
	origin := serve(t, func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.RequestURI) })
	for _, tc := range []struct{ base, template, key, want string }{
		{"", "", "phc_A", "/remote_config/phc_A"},
		{"/v1/?sig=1", "", "phc_A", "/v1/remote_config/phc_A?sig=1"},
		{"", "", "a?b#c%2F", "/remote_config/a%3Fb%23c%252F"},
		{"/v1", "/array/{key}/config/", "phc_A", "/v1/array/phc_A/config/"},
		{"", "files/cfg%2F{key}.json", "a b", "/files/cfg%2Fa%20b.json"},
		{"?sig=1", "/config?team={key}", "a&b=c", "/config?sig=1&team=a%26b%3Dc"},
		{"/config/", "?team={key}", "phc_A", "/config/?team=phc_A"},
	} {
		opts := httpsource.Options{URL: origin + tc.base}
		if tc.template != "" {
			opts.Paths = map[string]string{"remote_config": tc.template}
		}
		resp, err := open(t, opts).Fetch(t.Context(), hypercache.Request{Document: "remote_config", Key: tc.key})
		if string(resp.Body) != tc.want {
			t.Errorf("%+v: asked for %s, %v", tc, resp.Body, err)
		}
	}
}

func TestAKeyCannotReachAnotherPath(t *testing.T) {
	s := open(t, httpsource.Options{URL: serve(t, func(_ http.ResponseWriter, r *http.Request) {
		t.Errorf("the origin was asked for %s", r.RequestURI)
	})})
	for _, key := range []string{"", ".", "..", "../team/a", "a/b", `a\b`, "a\x00"} {
		if _, err := s.Fetch(t.Context(), hypercache.Request{Document: "remote_config", Key: key}); !errors.Is(err, hypercache.ErrInvalidKey) {
			t.Errorf("%q: got %v", key, err)
		}
	}
}

func TestOnlyConfiguredHeadersAreSentAndNoCookieComesBack(t *testing.T) {
	want := http.Header{
		"Accept": {"application/json"}, "Accept-Encoding": {"gzip"}, "User-Agent": {"configshield"},
		"Authorization": {"Basic aHVudGVyMjpodW50ZXIy"}, "X-Api-Key": {secret},
	}
	opts := withSecrets(serve(t, func(w http.ResponseWriter, r *http.Request) {
		if diff := cmp.Diff(want, r.Header); diff != "" || r.Host != "configs.test" {
			t.Errorf("host %s, headers:\n%s", r.Host, diff)
		}
		w.Header().Set("Set-Cookie", "session=1")
		fmt.Fprint(w, "{}")
	}))
	opts.Header["host"] = []string{"configs.test"}
	s := open(t, opts)
	for range 2 {
		if resp, err := s.Fetch(t.Context(), request); err != nil || strings.Contains(resp.Location, secret) {
			t.Fatalf("location %s, %v", resp.Location, err)
		}
	}
}

func TestAnUnchangedDocumentIsNotSentAgain(t *testing.T) {
	s := open(t, httpsource.Options{URL: serve(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("ETag", `W/"v1"`)
		if r.Header.Get("If-None-Match") == `W/"v1"` {
			w.WriteHeader(http.StatusNotModified)
			return
		}
		fmt.Fprint(w, "{}")
	})})
	resp, err := s.Fetch(t.Context(), request)
	if err != nil {
		t.Fatal(err)
	}
	again := request
	again.Validator = resp.Validator
	if _, err := s.Fetch(t.Context(), again); !errors.Is(err, hypercache.ErrNotModified) {
		t.Errorf("got %v", err)
	}
}

func TestA404IsWeakEvidenceAndKeepsItsConnection(t *testing.T) {
	for _, status := range []int{http.StatusNotFound, http.StatusGone} {
		var first atomic.Pointer[string]
		s := open(t, httpsource.Options{URL: serve(t, func(w http.ResponseWriter, r *http.Request) {
			if first.CompareAndSwap(nil, &r.RemoteAddr); *first.Load() != r.RemoteAddr {
				t.Error("a second connection was opened")
			}
			http.Error(w, "<html>Not here", status)
		})})
		for range 3 {
			if _, err := s.Fetch(t.Context(), request); !errors.Is(err, hypercache.ErrMaybeGone) {
				t.Errorf("%d: got %v", status, err)
			}
		}
	}
}

func TestAFailingOriginGivesNeitherADocumentNorNoSuchTeam(t *testing.T) {
	packed := gzipped(t, `{"a":1}`)
	origins := map[string]http.HandlerFunc{
		"HTML page": func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", "application/json")
			fmt.Fprint(w, "\n<!doctype html>")
		},
		"redirects are not followed": func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/login" {
				fmt.Fprint(w, "{}")
				return
			}
			http.Redirect(w, r, "/login?next="+secret, http.StatusFound)
		},
		"reading the reply": func(w http.ResponseWriter, _ *http.Request) {
			fmt.Fprint(w, "{}")
			w.(http.Flusher).Flush()
			panic(http.ErrAbortHandler)
		},
		"unexpected EOF": func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Length", "100")
			fmt.Fprint(w, "{}")
		},
		"reply: unexpected EOF": func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Encoding", "gzip")
			_, _ = w.Write(packed[:len(packed)-4])
		},
		`Content-Encoding "br"`: func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Content-Encoding", "br") },
	}
	for _, status := range []int{204, 206, 304, 401, 403, 429, 500, 503} {
		origins[fmt.Sprint("status ", status)] = func(w http.ResponseWriter, _ *http.Request) { http.Error(w, secret, status) }
	}
	urls := map[string]string{"refused": fmt.Sprint("http://127.0.0.1:", testenv.Port(t))}
	for cause, origin := range origins {
		urls[cause] = serve(t, origin)
	}
	for cause, url := range urls {
		_, err := open(t, withSecrets(url)).Fetch(t.Context(), request)
		if err == nil || !strings.Contains(err.Error(), cause) || strings.Contains(err.Error(), secret) ||
			errors.Is(err, hypercache.ErrNotFound) || errors.Is(err, hypercache.ErrNotModified) || errors.Is(err, hypercache.ErrInvalidDocument) {
			t.Errorf("%s: got %v", cause, err)
		}
	}
}

func TestJSONLabelledAsHTMLIsADocument(t *testing.T) {
	s := open(t, httpsource.Options{URL: serve(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "text/html")
		fmt.Fprint(w, "{}")
	})})
	if resp, err := s.Fetch(t.Context(), request); string(resp.Body) != "{}" {
		t.Errorf("got %q, %v", resp.Body, err)
	}
}

func TestTheSizeLimitCountsUnpackedBytes(t *testing.T) {
	body := strings.Repeat("1", 100_000)
	packed := gzipped(t, body)
	s := open(t, httpsource.Options{URL: serve(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Encoding", "gzip")
		_, _ = w.Write(packed)
	})})
	req := request
	req.MaxSize = int64(len(body))
	if resp, err := s.Fetch(t.Context(), req); string(resp.Body) != body {
		t.Errorf("at the limit: %d bytes, %v", len(resp.Body), err)
	}
	req.MaxSize--
	if _, err := s.Fetch(t.Context(), req); !errors.Is(err, hypercache.ErrTooLarge) || !strings.Contains(err.Error(), "99999") {
		t.Errorf("past the limit: %v", err)
	}
}

func TestAnEndlessReplyIsCutOff(t *testing.T) {
	s := open(t, httpsource.Options{URL: serve(t, func(w http.ResponseWriter, _ *http.Request) {
		for err := error(nil); err == nil; {
			_, err = io.WriteString(w, "[1,2,3],")
		}
	})})
	if _, err := s.Fetch(t.Context(), request); !errors.Is(err, hypercache.ErrTooLarge) {
		t.Errorf("got %v", err)
	}
}

func TestAStalledReplyEndsWithTheContext(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	s := open(t, httpsource.Options{URL: serve(t, func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, "{")
		w.(http.Flusher).Flush()
		cancel()
		<-r.Context().Done()
	})})
	if _, err := s.Fetch(ctx, request); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestBadOptionsAreNamedWithoutTheirSecrets(t *testing.T) {
	const origin = "http://origin.test"
	for want, opts := range map[string]httpsource.Options{
		"must start with http": {URL: "user:" + secret + "@origin.test"},
		"URL is malformed":     {URL: "http://user:" + secret + "%zz@origin.test"},
		"misplaced @":          {URL: "http://user:123/" + secret + "@origin.test"},
		"not in the URL":       {URL: origin + "/{key}"},
		"no colon or space":    {URL: origin, Header: http.Header{"X-Key: " + secret: {""}}},
		"line break":           {URL: origin, Header: http.Header{"X-Key": {secret + "\n"}}},
		"cannot be set":        {URL: origin, Header: http.Header{"accept-encoding": {"br"}}},
		"has no {key}":         {URL: origin, Paths: map[string]string{"team": "/team?sig=" + secret}},
		"expected a path":      {URL: origin, Paths: map[string]string{"team": "//other.test/{key}"}},
	} {
		if _, err := httpsource.New(opts); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), secret) {
			t.Errorf("%s: got %v", want, err)
		}
	}
}
