package remoteconfig

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/configshield/configshield/hypercache"
)

const passedOn = 0

type serveFunc func(http.ResponseWriter, *http.Request) int

// passingHandlers serve the team "t" and the theme "acme.com".
func passingHandlers(t *testing.T, tune ...func(*hypercache.Options)) (s *shield, configs, themes serveFunc) {
	s = newShield(t, "{}", Options{}, tune...)
	s.put("theme/acme.com", "1")
	documents, err := RegisterDocument(s.store, "theme", DocumentOptions{Shield: "default"})
	if err != nil {
		t.Fatal(err)
	}
	return s, s.configs.Handler(HandlerOptions{PassThru: true}).Serve, documents.Handler(HandlerOptions{PassThru: true}).Serve
}

func (serve serveFunc) expect(t *testing.T, statuses map[string]int) {
	t.Helper()
	for line, want := range statuses {
		method, target, _ := strings.Cut(line, " ")
		w := httptest.NewRecorder()
		if got := serve(w, request(method, target)); got != want {
			t.Errorf("%s: got %d, want %d", line, got, want)
		}
		if touched := len(w.Header()) > 0 || w.Body.Len() > 0; touched != (want != passedOn) {
			t.Errorf("%s leaves %v %s", line, w.Header(), w.Body)
		}
	}
}

func TestPassThruLeavesAnUnknownKeyToTheNextHandler(t *testing.T) {
	_, configs, themes := passingHandlers(t)
	configs.expect(t, map[string]int{
		"GET /array/t/config": 200, "POST /array/t/config": 405, "OPTIONS /array/t/config": 204,
		"GET /array/u/config.js": passedOn, "GET /remote_config/u/events": passedOn, "POST /remote_config/u": passedOn, "OPTIONS /remote_config/u": passedOn,
		"GET /array/u/../t/config": 400, "GET /remote_config/phs_secret": 404,
	})
	themes.expect(t, map[string]int{
		"GET /acme.com": 200, "GET /a/acme.com.json": 200, "PUT /acme.com": 405,
		"GET /other": passedOn, "PUT /other": passedOn, "GET /": passedOn, "GET /a%20b": passedOn, "GET /a/../acme.com": 400,
	})
}

func TestPassThruTakesNoFailureForAnUnknownKey(t *testing.T) {
	s, configs, themes := passingHandlers(t)
	s.fail(errors.New("down"))
	configs.expect(t, map[string]int{"GET /array/u/config": 503})
	themes.expect(t, map[string]int{"GET /other": 503})

	_, _, themes = passingHandlers(t, func(o *hypercache.Options) { o.UnknownRate = 1 })
	for i := range 200 {
		if w := httptest.NewRecorder(); themes(w, request(http.MethodGet, "/"+strings.Repeat("a", i+1))) != passedOn {
			if !strings.Contains(w.Body.String(), "over_budget") {
				t.Errorf("got %d %s", w.Code, w.Body)
			}
			return
		}
	}
	t.Error("lookups past the budget were passed on")
}

func TestADeclaredKeyMayHoldSingleDots(t *testing.T) {
	for key, want := range map[string]bool{
		"a": true, "acme.co.uk": true, "1.2.3": true, "a.": true, "json": true, strings.Repeat("a.", 99) + "aa": true, strings.Repeat("a.", 100) + "a": false,
		"": false, ".": false, "..": false, ".a": false, "a..b": false, "a..": false, "a.json": false, "a/b": false, "a.{b}": false, "a~b": false,
	} {
		if validDocumentKey(key) != want {
			t.Errorf("%q: want %t", key, want)
		}
	}
}
