package cloudflare_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/configshield/configshield/internal/testing/standin/cloudflare"
)

func call(s *cloudflare.StandIn, zone, token, body string) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	req := httptest.NewRequest(http.MethodPost, cloudflare.APIPath+"/zones/"+zone+"/purge_cache", strings.NewReader(body))
	req.Header.Set("Authorization", "Bearer "+token)
	s.API().ServeHTTP(w, req)
	return w
}

func purge(s *cloudflare.StandIn, body string) *httptest.ResponseRecorder {
	return call(s, cloudflare.Zone, cloudflare.Token, body)
}

func many(kind, item string, n int) string {
	return fmt.Sprintf(`{%q:[%s%q]}`, kind, strings.Repeat(`"`+item+`",`, n-1), item)
}

func TestAPIChecksTokenZoneAndBody(t *testing.T) {
	s := cloudflare.New(cloudflare.Options{Hosts: []string{"a.test"}})
	defer s.Close()
	s.Poison("bad")
	for i, tt := range []struct {
		got  *httptest.ResponseRecorder
		want int
	}{
		{purge(s, many("tags", "t", 100)), 200},
		{purge(s, many("tags", "t", 101)), 400},
		{purge(s, many("files", "https://a.test/", 101)), 400},
		{purge(s, `{"files":[{"url":"https://a.test/"}]}`), 200},
		{purge(s, `{"files":["https://b.test/"]}`), 400},
		{purge(s, `{"tags":["t"],"hosts":["a.test"]}`), 400},
		{purge(s, `{"tags":["t","bad"]}`), 400},
		{purge(s, `{"tags":["a b"]}`), 400},
		{purge(s, `{`), 400},
		{call(s, cloudflare.Zone, "wrong", `{"tags":["t"]}`), 401},
		{call(s, "wrong", cloudflare.Token, `{"tags":["t"]}`), 404},
	} {
		if tt.got.Code != tt.want || !strings.Contains(tt.got.Body.String(), fmt.Sprintf(`"success":%t`, tt.want == 200)) {
			t.Errorf("case %d: got %d %s, want %d", i, tt.got.Code, tt.got.Body, tt.want)
		}
	}
	if len(s.Calls()) != 11 || len(s.Purged("t")) != 1 {
		t.Errorf("%d calls are logged, and %d purges of t", len(s.Calls()), len(s.Purged("t")))
	}
}

func TestAPIEnforcesTheLimits(t *testing.T) {
	for _, tt := range []struct {
		plan, body string
		every      time.Duration
		allowed    int
		retryAfter int
	}{
		{"free", many("tags", "t", 1), 0, 25, 12},
		{"business", many("tags", "t", 1), 0, 50, 1},
		{"free", many("files", "https://a.test/", 100), 0, 8, 1},
		{"enterprise", many("tags", "t", 1), 200 * time.Millisecond, 1200, 300},
	} {
		synctest.Test(t, func(t *testing.T) {
			s := cloudflare.New(cloudflare.Options{Plan: tt.plan})
			defer s.Close()
			for i := range tt.allowed {
				if w := purge(s, tt.body); w.Code != http.StatusOK {
					t.Fatalf("%s: call %d got %d", tt.plan, i, w.Code)
				}
				time.Sleep(tt.every)
			}
			if w := purge(s, tt.body); w.Code != http.StatusTooManyRequests || w.Header().Get("Retry-After") != fmt.Sprint(tt.retryAfter) {
				t.Fatalf("%s: got %d %v", tt.plan, w.Code, w.Header())
			}
			time.Sleep(time.Duration(tt.retryAfter) * time.Second)
			if w := purge(s, tt.body); w.Code != http.StatusOK {
				t.Fatalf("%s: after the wait, got %d", tt.plan, w.Code)
			}
		})
	}
}

// A site is an edge before an origin that sends fixed headers.
type site struct {
	*cloudflare.StandIn
	edge   http.Handler
	status atomic.Int32
}

func pairs(h http.Header, lines []string) {
	for _, line := range lines {
		name, value, _ := strings.Cut(line, ": ")
		h.Add(name, value)
	}
}

func newSite(t *testing.T, opts cloudflare.Options, headers ...string) *site {
	s := &site{StandIn: cloudflare.New(opts)}
	t.Cleanup(s.Close)
	s.status.Store(http.StatusOK)
	s.edge = s.Edge("http://origin.test", cloudflare.InMemory(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("If-None-Match") != "" {
			t.Error("a validator reached the origin")
		}
		pairs(w.Header(), headers)
		w.WriteHeader(int(s.status.Load()))
	})))
	return s
}

func (s *site) want(t *testing.T, status, target string, headers ...string) *httptest.ResponseRecorder {
	t.Helper()
	w, req := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "https://a.test"+target, nil)
	pairs(req.Header, headers)
	s.edge.ServeHTTP(w, req)
	if got := w.Header().Get("CF-Cache-Status"); got != status {
		t.Errorf("%s %v is a %s, want %s", target, headers, got, status)
	}
	return w
}

func TestEdgeKeysOnOriginAndQueryAndIgnoresVary(t *testing.T) {
	s := newSite(t, cloudflare.Options{}, "Vary: Referer, Accept-Encoding", "Cache-Tag: One, two", `ETag: "x"`)
	s.want(t, "MISS", "/p")
	s.want(t, "MISS", "/p?q")
	s.want(t, "MISS", "/p", "Origin: https://x.test")
	s.want(t, "MISS", "/p", "Accept-Encoding: br")
	if w := s.want(t, "HIT", "/p", "Referer: https://x.test", `If-None-Match: W/"x"`); w.Code != http.StatusNotModified || w.Header().Get("Cache-Tag") != "" {
		t.Errorf("got %d %v", w.Code, w.Header())
	}

	purge(s.StandIn, `{"files":["https://a.test/p"]}`)
	s.want(t, "MISS", "/p", `If-None-Match: "x"`)
	s.want(t, "MISS", "/p", "Accept-Encoding: br")
	s.want(t, "HIT", "/p?q")
	s.want(t, "HIT", "/p", "Origin: https://x.test")

	purge(s.StandIn, `{"tags":["three"]}`)
	s.want(t, "HIT", "/p?q")
	for _, body := range []string{`{"tags":["ONE"]}`, `{"prefixes":["a.test/p"]}`, `{"hosts":["a.test"]}`, `{"purge_everything":true}`} {
		purge(s.StandIn, body)
		s.want(t, "MISS", "/p?q")
		s.want(t, "MISS", "/p", "Origin: https://x.test")
	}
}

func TestEdgeKeepsACopyAsLongAsTheStrongestHeaderSays(t *testing.T) {
	for _, tt := range []struct {
		status  int32
		headers []string
		want    time.Duration
	}{
		{200, nil, 2 * time.Hour},
		{404, nil, 3 * time.Minute},
		{200, []string{"Cache-Control: max-age=10"}, 10 * time.Second},
		{200, []string{"Cache-Control: max-age=10, s-maxage=20, stale-while-revalidate=99"}, 20 * time.Second},
		{200, []string{"Cache-Control: no-store", "CDN-Cache-Control: max-age=30"}, 30 * time.Second},
		{200, []string{"CDN-Cache-Control: max-age=30", "Cloudflare-CDN-Cache-Control: max-age=40"}, 40 * time.Second},
		{200, []string{"Cache-Control: max-age=10", "CDN-Cache-Control: no-store"}, 0},
		{200, []string{"Cache-Control: private, max-age=10"}, 0},
		{200, []string{"Vary: *"}, 0},
		{503, nil, 0},
	} {
		t.Run(fmt.Sprint(tt.status, tt.headers), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s := newSite(t, cloudflare.Options{}, tt.headers...)
				s.status.Store(tt.status)
				if tt.want == 0 {
					s.want(t, "BYPASS", "/p")
					s.want(t, "BYPASS", "/p")
					return
				}
				s.want(t, "MISS", "/p")
				time.Sleep(tt.want - time.Second)
				if w := s.want(t, "HIT", "/p"); w.Header().Get("Cloudflare-CDN-Cache-Control") != "" {
					t.Error("Cloudflare's own header reached the visitor")
				}
				time.Sleep(time.Second)
				s.want(t, "EXPIRED", "/p")
			})
		})
	}
}

func TestEdgeServesStaleCopiesWhenAllowed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSite(t, cloudflare.Options{}, "CDN-Cache-Control: max-age=10, stale-while-revalidate=10, stale-if-error=60")
		s.want(t, "MISS", "/p")
		time.Sleep(15 * time.Second)
		s.want(t, "UPDATING", "/p")
		synctest.Wait()
		s.want(t, "HIT", "/p")
		s.status.Store(http.StatusBadGateway)
		time.Sleep(30 * time.Second)
		if w := s.want(t, "STALE", "/p"); w.Code != http.StatusOK {
			t.Errorf("got %d", w.Code)
		}
	})
}

func TestEdgeWithoutACacheRuleGoesByExtension(t *testing.T) {
	s := newSite(t, cloudflare.Options{NoCacheRule: true})
	s.want(t, "DYNAMIC", "/config")
	s.want(t, "MISS", "/config.js")
}

func TestEdgeWorksOverARealConnection(t *testing.T) {
	var fetches atomic.Int32
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", r.URL.RawQuery)
		fmt.Fprint(w, fetches.Add(1))
	}))
	t.Cleanup(origin.Close)
	edge := cloudflare.Start(t, cloudflare.Options{}).StartEdge(t, origin.URL)
	var got strings.Builder
	for _, query := range []string{"public", "public", "no-store", "no-store"} {
		res, err := http.Get(edge + "/p?" + query)
		if err != nil {
			t.Fatal(err)
		}
		_, err = io.Copy(&got, res.Body)
		res.Body.Close()
		if err != nil {
			t.Fatal(err)
		}
	}
	if got.String() != "1123" {
		t.Errorf("got fetches %s, want 1123", &got)
	}
}
