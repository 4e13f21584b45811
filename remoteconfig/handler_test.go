package remoteconfig

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/cachetag"
)

const (
	cors     = "Access-Control-Allow-Origin: *"
	cdn      = "Cloudflare-CDN-Cache-Control: "
	cdnFresh = cdn + "max-age=300, stale-while-revalidate=60, stale-if-error=86400"
)

func etagOf(body string) string {
	sum := sha256.Sum256([]byte(body))
	return fmt.Sprintf(`W/"%x"`, sum[:8])
}

func TestEveryRouteServesOneFetchOfTheConfig(t *testing.T) {
	s := newShield(t, "\ufeff{\r\n\"b\": 9007199254740993, \"a\": \"Gr\\u00f6ße\"}", Options{})
	const want = `{"a":"Größe","b":9007199254740993}`
	expect(t, s.get("/remote_config/t"), 200, "Cache-Status: configshield; fwd=miss; detail=source")
	for _, target := range []string{"/remote_config/t", "/remote_config/t/", "/remote_config/%74", "/array/t/config", "/array/t/config/?ip=0&_=1&ver=2"} {
		w := s.get(target, "Origin: https://a.example", "Cache-Control: no-cache", "Range: bytes=0-1")
		expect(t, w, 200, cors, cdnFresh, "Content-Type: application/json", "ETag: "+etagOf(want),
			"Cache-Control: public, max-age=300", "Vary: Accept-Encoding", "Cache-Status: configshield; hit; detail=memory",
			"Cache-Tag: "+cachetag.Header("default", "remote_config", "t"), "Access-Control-Expose-Headers: ETag, Cache-Status")
		if w.Body.String() != want {
			t.Errorf("%s gives %s", target, w.Body)
		}
	}
	w := s.get("/array/t/config.js/")
	expect(t, w, 200, cors, cdnFresh, "Content-Type: application/javascript; charset=utf-8", "ETag: "+etagOf(w.Body.String()))
	if n := s.fetched(Document); n != 1 {
		t.Errorf("%d fetches", n)
	}
}

func TestA304AndAHeadHaveTheHeadersOfThe200(t *testing.T) {
	s := newShield(t, restricted(`"https://a.example"`), Options{})
	s.get("/array/t/config")
	for _, origin := range []string{"Origin: https://a.example", "Origin: https://b.example"} {
		want := s.get("/array/t/config", origin).Header()
		head := s.do(http.MethodHead, "/array/t/config", origin)
		if diff := cmp.Diff(want, head.Header()); diff != "" || head.Body.Len() > 0 {
			t.Errorf("HEAD has %d bytes, and differs: %s", head.Body.Len(), diff)
		}
		again := s.get("/array/t/config", origin, "If-None-Match: "+want.Get("ETag"))
		want.Del("Content-Type")
		want.Del("Content-Length")
		if diff := cmp.Diff(want, again.Header()); diff != "" || again.Code != 304 || again.Body.Len() > 0 {
			t.Errorf("%d has %d bytes, and differs: %s", again.Code, again.Body.Len(), diff)
		}
	}
}

func TestAMalformedTokenReachesNoTier(t *testing.T) {
	s := newShield(t, "{}", Options{})
	targets := []string{"//remote_config/t", "/remote_config/t//", "//array/t/config", "/array/t/config//", "/array/a/b/config"}
	for _, token := range []string{"", "..", "%2e%2e", "t/../t", "../t", "/t", "a%2Fb", "t%2Fevents", "t%00", "t.json", "t%20", "é", "%2574", strings.Repeat("a", 201)} {
		for _, pattern := range []string{"/remote_config/%s", "/remote_config/%s/events", "/array/%s/config", "/array/%s/config.js"} {
			targets = append(targets, fmt.Sprintf(pattern, token))
		}
	}
	for _, target := range targets {
		if w := s.get(target); w.Code != 400 || !strings.Contains(w.Body.String(), `"invalid_token"`) {
			t.Errorf("%s gets %d %s", target, w.Code, w.Body)
		} else {
			expect(t, w, 400, cors, "Cache-Control: no-store")
		}
	}
	if n := s.fetched(Document); n != 0 {
		t.Errorf("%d fetches", n)
	}
}

func TestOtherPathsAreLeftForTheNextHandler(t *testing.T) {
	s := newShield(t, "{}", Options{})
	for _, target := range []string{
		"/", "/flags/", "/static/array.js", "/array/t/array.js", "/array/t/config.js.map", "/array/t", "/array/config",
		"/remote_config", "/remote_configs/t", "/remote_config/t/other", "/x/array/t/config",
	} {
		for _, method := range []string{http.MethodGet, http.MethodPost, http.MethodOptions} {
			if w := s.do(method, target); w.Code != http.StatusTeapot || len(w.Header()) > 0 {
				t.Errorf("%s %s gets %d with %v", method, target, w.Code, w.Header())
			}
		}
	}
}

func TestTokensDifferByCase(t *testing.T) {
	s := newShield(t, "{}", Options{})
	expect(t, s.get("/remote_config/t"), 200)
	expect(t, s.get("/remote_config/T"), 404)
}

func TestPreflightsAndOtherMethodsReachNoTier(t *testing.T) {
	s := newShield(t, "{}", Options{})
	for _, target := range []string{"/array/t/config", "/remote_config/t/events", "/remote_config/bad!"} {
		expect(t, s.do(http.MethodOptions, target, "Access-Control-Request-Headers: if-none-match"), 204, cors,
			"Access-Control-Allow-Methods: GET, HEAD, OPTIONS", "Access-Control-Allow-Headers: if-none-match")
		expect(t, s.do(http.MethodPost, target), 405, cors, "Allow: GET, HEAD, OPTIONS", "Cache-Control: no-store")
	}
	if n := s.fetched(Document); n != 0 {
		t.Errorf("%d fetches", n)
	}
}

func TestA404IsShortLivedAndTagged(t *testing.T) {
	s := newShield(t, "{}", Options{})
	for _, target := range []string{"/array/new/config", "/array/new/config.js", "/remote_config/new/events"} {
		expect(t, s.get(target, "If-None-Match: *"), 404, cors, "Cache-Control: public, max-age=10", cdn+"max-age=10",
			"Cache-Tag: "+cachetag.Header("default", "remote_config", "new"), "Content-Type: application/json")
	}
}

func TestA503IsNeverCachedAndHidesItsCause(t *testing.T) {
	s := newShield(t, "{}", Options{})
	s.fail(errors.New("dial db.internal"))
	w := s.get("/remote_config/t")
	expect(t, w, 503, cors, cdn, "Cache-Control: no-store", "Retry-After: 2", "Access-Control-Expose-Headers: Retry-After")
	if strings.Contains(w.Body.String(), "db.internal") {
		t.Errorf("the body is %s", w.Body)
	}
}

func TestAStaleAnswerIsKeptBrieflyByTheCDN(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newShield(t, "{}", Options{})
		s.get("/remote_config/t")
		s.fail(errors.New("down"))
		time.Sleep(2 * hypercache.DefaultRevalidate)
		expect(t, s.get("/remote_config/t"), 200, "Cache-Status: configshield; hit; detail=memory; stale",
			cdn+"max-age=10, stale-while-revalidate=10, stale-if-error=86400")
	})
}

func TestEachSiteHasItsOwnLifetimes(t *testing.T) {
	s := newShield(t, "{}", Options{})
	for opts, want := range map[HandlerOptions][]string{
		{BrowserTTL: time.Minute, CDNTTL: 24 * time.Hour}: {"Cache-Control: public, max-age=60", cdn + "max-age=86400, stale-while-revalidate=60, stale-if-error=86400"},
		{BrowserTTL: 30 * time.Second}:                    {"Cache-Control: public, max-age=30", cdn + "max-age=30, stale-while-revalidate=30, stale-if-error=86400"},
		{BrowserTTL: -1}:                                  {"Cache-Control: public, max-age=0", cdn + "max-age=0, stale-while-revalidate=0, stale-if-error=86400"},
	} {
		s.handler = s.configs.Handler(opts)
		expect(t, s.get("/remote_config/t"), 200, want...)
	}
}

func TestABadConfigIsRefusedWithItsCause(t *testing.T) {
	s := newShield(t, `{"good":1}`, Options{})
	s.get("/remote_config/t")
	for body, cause := range map[string]string{
		`[]`:                        "object",
		`null`:                      "object",
		`{"a":`:                     "line 1",
		`{"siteAppsJS":[1]}`:        "siteAppsJS",
		`{"configshieldDenied":[]}`: "configshieldDenied",
		`{"sessionRecording":{"domains":"https://a.example"}}`: "sessionRecording.domains",
	} {
		_, err := s.configs.cache.Set(t.Context(), "t", []byte(body))
		if !errors.Is(err, hypercache.ErrInvalidDocument) || !strings.Contains(err.Error(), cause) {
			t.Errorf("%s gives %v, want it to name %q", body, err, cause)
		}
	}
	expect(t, s.get("/remote_config/t"), 200, "ETag: "+etagOf(`{"good":1}`))
}

func TestADeclaredDocumentIsServedAsStored(t *testing.T) {
	s := newShield(t, "{}", Options{})
	const body = `[{"sessionRecording":{"domains":["a"]},"siteAppsJS":1}]`
	s.put("theme/t", " "+body)
	themes, err := RegisterDocument(s.store, "theme", DocumentOptions{Shield: "default"})
	if err != nil {
		t.Fatal(err)
	}
	get := func(target string, headers ...string) *httptest.ResponseRecorder {
		w := httptest.NewRecorder()
		if status := themes.Handler(HandlerOptions{}).Serve(w, request(http.MethodGet, target, headers...)); status != w.Code {
			t.Errorf("Serve returned %d for a %d", status, w.Code)
		}
		return w
	}
	for _, target := range []string{"/", "/a/../t", "/a//t", "/a/t//", "/a/b%2Ft", "/a/t%00", "/a/.."} {
		expect(t, get(target), 400, cors)
	}
	if n := s.fetched("theme"); n != 0 {
		t.Errorf("%d fetches for malformed keys", n)
	}
	for _, target := range []string{"/t", "/v1/themes/t/?x=1"} {
		w := get(target)
		expect(t, w, 200, cors, cdnFresh, "ETag: "+etagOf(body), "Cache-Tag: "+cachetag.Header("default", "theme", "t"))
		if w.Body.String() != body {
			t.Errorf("%s gives %s", target, w.Body)
		}
	}
	expect(t, get("/t", "If-None-Match: "+etagOf(body)), 304)
	expect(t, get("/u"), 404, cors, "Cache-Tag: "+cachetag.Header("default", "theme", "u"))
}

func TestASecretKeyInPlaceOfATokenFindsNoTeamAndIsNotLookedUp(t *testing.T) {
	s := newShield(t, `{}`, Options{})
	expect(t, s.get("/array/phs_secret/config"), http.StatusNotFound, "Cache-Control: no-store")
	if n := s.fetched(Document); n != 0 {
		t.Errorf("%d fetches", n)
	}
}
