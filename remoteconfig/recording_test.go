package remoteconfig

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/configshield/configshield/internal/testing/standin/cloudflare"
)

func restricted(domains string) string {
	return `{"sessionRecording":{"endpoint":"/s/","domains":[` + domains + `]},"siteApps":[],"siteAppsJS":["{id:'app'}"]}`
}

func TestPrivateMembersAreNeverServed(t *testing.T) {
	for stored, want := range map[string][2]string{ // for a mobile SDK, and for anybody
		restricted(`"https://a.example"`): {`{"sessionRecording":{"endpoint":"/s/"},"siteApps":[]}`, `{"sessionRecording":false,"siteApps":[]}`},

		`{"sessionRecording":{"domains":[]},"siteAppsJS":null}`: {`{"sessionRecording":{}}`, `{"sessionRecording":{}}`},
		`{"sessionRecording":{"domains":null},"token":"t"}`:     {`{"sessionRecording":{},"token":"t"}`, `{"sessionRecording":{},"token":"t"}`},
		`{"sessionRecording":true,"domains":["kept"]}`:          {`{"domains":["kept"],"sessionRecording":true}`, `{"domains":["kept"],"sessionRecording":true}`},

		`{"a":1,"configshieldDenied":{"a":2,"siteAppsJS":[],"configshieldDenied":{}}}`: {`{"a":1}`, `{"a":2}`},
	} {
		s := newShield(t, stored, Options{})
		for i, agent := range []string{"User-Agent: posthog-ios/3", "User-Agent: curl"} {
			w := s.get("/array/t/config", agent)
			expect(t, w, 200, "ETag: "+etagOf(want[i]))
			if w.Body.String() != want[i] {
				t.Errorf("%s is served as %s, want %s", stored, w.Body, want[i])
			}
			script := s.get("/array/t/config.js", agent).Body.String()
			for _, private := range []string{"siteAppsJS", "a.example", "configshieldDenied"} {
				if strings.Contains(script, private) {
					t.Errorf("the script holds %s: %s", private, script)
				}
			}
		}
	}
}

func TestSitesAreMatchedAsPostHogDoes(t *testing.T) {
	for entry, want := range map[string]struct{ allowed, denied string }{
		`"https://example.com"`: {
			"https://example.com http://example.com:8080/a?b https://www.example.com HTTPS://EXAMPLE.COM https://u:p@example.com",
			"https://a.example.com https://www.www.example.com https://example.com.b.test https://example.com@b.test https://b.test/example.com " +
				"https://b.test?@example.com https://b.test\\@example.com https://b.test/?u=https://example.com https://notexample.com example.com null",
		},
		`"http://WWW.Example.com:3000/app"`: {"https://example.com https://www.example.com", "https://app.example.com"},
		`"https://*.example.com"`: {
			"https://a.example.com https://a.b.example.com https://www.example.com",
			"https://example.com https://aexample.com https://a.example.com.b.test https://a.exampleXcom",
		},
		`"https://app-*.example.com"`: {"https://app-1.example.com https://app-.example.com https://app-a.b.example.com https://www.app-1.example.com", "https://my-app-1.example.com"},
		`"https://a*b*b.test"`:        {"https://abb.test https://a.b.b.b.test", "https://ab.test"},
		`"https://*"`:                 {"https://a.test", "null file:///a https://"},
		`"https://bücher.example"`:    {"https://xn--bcher-kva.example", "https://bucher.example"},
		`"https://*.bücher.example"`:  {"https://a.xn--bcher-kva.example", "https://xn--bcher-kva.example"},
		`"http://[::1]:3000"`:         {"http://[::1] http://[::1]:80", "http://[::2] http://[::1"},
		`"example.com","*","",null,7`: {"", "https://example.com example.com null"},
	} {
		s := newShield(t, restricted(entry), Options{})
		for _, header := range []string{"Origin: ", "Referer: "} {
			for site := range strings.FieldsSeq(want.allowed) {
				if !s.records(t, header+site) {
					t.Errorf("%s denies %s", entry, header+site)
				}
			}
			for site := range strings.FieldsSeq(want.denied) {
				if s.records(t, header+site) {
					t.Errorf("%s allows %s", entry, header+site)
				}
			}
		}
	}
}

func TestOnlyWhatOriginAllowedIsShared(t *testing.T) {
	shared := []string{"Cache-Control: public, max-age=300", cdnFresh, "Vary: Accept-Encoding, Origin"}
	private := []string{"Cache-Control: private, max-age=300", cdn + "no-store", "Vary: Accept-Encoding, Origin, Referer, User-Agent"}
	learning := newShield(t, unlisted, Options{LearnSites: true})
	learning.put("site/t~a.example", "true")
	for _, s := range []*shield{newShield(t, restricted(`"https://a.example"`), Options{}), learning} {
		for _, c := range []struct {
			caller  []string
			records bool
			want    []string
		}{
			{[]string{"Origin: https://a.example", "Referer: https://b.example/"}, true, shared},
			{[]string{"Origin: https://b.example", "Referer: https://a.example/"}, true, private},
			{[]string{"Referer: https://a.example/cart"}, true, private},
			{[]string{"User-Agent: app posthog-android/3"}, true, private},
			{[]string{"User-Agent: posthog-react-native"}, true, private},
			{[]string{"User-Agent: posthog-flutter"}, true, private},
			{[]string{"User-Agent: posthog-unity"}, true, private},
			{[]string{"User-Agent: PostHog-iOS posthog-node"}, false, private},
			{[]string{"Origin: https://b.example"}, false, private},
			{nil, false, private},
		} {
			if got := s.records(t, c.caller...); got != c.records {
				t.Errorf("%q records: %v", c.caller, got)
			}
			expect(t, s.get("/array/t/config.js", c.caller...), 200, c.want...)
		}
	}
}

func TestOneSitesETagDoesNotConfirmAnothersVariant(t *testing.T) {
	s := newShield(t, restricted(`"https://a.example"`), Options{})
	tag := s.get("/array/t/config", "Origin: https://a.example").Header().Get("ETag")
	expect(t, s.get("/array/t/config", "Origin: https://b.example", "If-None-Match: "+tag), 200)
}

func TestTheCDNStandInNeverMixesVariants(t *testing.T) {
	s := newShield(t, restricted(`"https://a.example"`), Options{})
	standIn := cloudflare.New(cloudflare.Options{})
	defer standIn.Close()
	reached := 0
	edge := standIn.Edge("http://origin.test", cloudflare.InMemory(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		reached++
		s.ServeHTTP(w, r)
	})))
	callers := []string{"Origin: https://a.example", "Origin: https://b.example", "Referer: https://a.example/", "Referer: https://b.example/", "User-Agent: posthog-ios"}
	for range 2 {
		for i, caller := range callers {
			w := httptest.NewRecorder()
			edge.ServeHTTP(w, request(http.MethodGet, "/array/t/config", caller))
			if got := strings.Contains(w.Body.String(), "/s/"); got != (i%2 == 0) {
				t.Errorf("%s gets %s", caller, w.Body)
			}
		}
	}
	if want := 2*len(callers) - 1; reached != want {
		t.Errorf("%d requests passed the CDN, want %d", reached, want)
	}
}
