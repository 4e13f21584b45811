package control_test

import (
	"context"
	"errors"
	"net/http/httptest"
	"strings"
	"testing"

	cf "github.com/cloudflare/cloudflare-go"

	"github.com/configshield/configshield/control"
	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/cachetag"
	"github.com/configshield/configshield/internal/testing/standin/cloudflare"
	"github.com/configshield/configshield/internal/testing/testenv"
	"github.com/configshield/configshield/purge"
)

const configURL = "https://cdn.example.com/array/phc_a/config.js"

func (s *shield) awaitPurge(item string) {
	s.t.Helper()
	testenv.Eventually(s.t, "a purge of "+item, func() bool { return len(s.cdn.Purged(item)) > 0 })
}

func TestPurgeCacheRefreshesWhatItNames(t *testing.T) {
	for name, body := range map[string]string{
		"PostHog's files": `{"files": [{"url": "https://a.example/array/phc_a/config"}, {"url": "` + configURL + `"}]}`,
		"a bare URL":      `{"files": ["https://a.example/ingest/remote_config/phc_a/?v=1"]}`,
		"PostHog's tag":   `{"tags": ["token:phc_a"]}`,
		"our own tag":     `{"tags": ["` + strings.ToUpper(cachetag.Key("default", "phc_a")) + `"]}`,
	} {
		t.Run(name, func(t *testing.T) {
			sites := make(chan string, 8)
			s := newShield(t, func(_ *hypercache.Options, opts *control.Options) {
				opts.RefreshSites = func(_ context.Context, token string) error { sites <- token; return nil }
			})
			for _, name := range []string{config, "team/phc_a", "remote_config/phc_A"} {
				s.cached(name, `{"v":1}`)
				s.source.set(name, `{"v":2}`)
			}
			s.call("POST purge_cache", body).want(200, `"success":true,"errors":[],"messages":[]`)
			s.wantRead(config, `{"v":2}`)
			s.wantRead("team/phc_a", `{"v":2}`)
			s.wantRead("remote_config/phc_A", `{"v":1}`)
			if len(sites) != 1 || <-sites != "phc_a" {
				t.Error("the token's sites were not refreshed once")
			}
		})
	}
}

func TestPurgeCacheIsRelayedEvenIfNothingChanged(t *testing.T) {
	s := newShield(t)
	s.cached(config, `{"v":1}`)
	s.call("POST purge_cache", `{"files": ["`+configURL+`"], "tags": ["token:phc_a", "posthog-js-1"]}`).want(200, "1 of the files and tags name no document")
	for _, item := range []string{configURL, "token:phc_a", "posthog-js-1", cachetag.Key("default", "phc_a")} {
		s.awaitPurge(item)
	}
}

func TestPurgeCacheOutlivesItsCallerAndASourceOutage(t *testing.T) {
	s := newShield(t)
	s.cached(config, `{"v":1}`)
	s.source.set(config, `{"v":2}`)
	s.source.fail(errors.New("down"))
	gone, hangUp := context.WithCancel(t.Context())
	hangUp()
	serve(t, s.handler, request("POST", "purge_cache", strings.NewReader(`{"files": ["`+configURL+`"]}`)).WithContext(gone)).want(200, "could not be refreshed yet")
	s.call("GET health", "").want(200, "degraded", `"part":"backlog"`)

	s.source.fail(nil)
	testenv.Eventually(t, "the refresh", func() bool { return !strings.Contains(s.call("GET health", "").Body.String(), "backlog") })
	s.wantRead(config, `{"v":2}`)
	s.call("GET purges", "").want(200, `"recorded":3`) // the URL, its tag, and the tag again after the change
	s.awaitPurge(cachetag.Key("default", "phc_a"))
}

func TestPurgeCacheOfAURLAlsoPurgesBrowsersCopies(t *testing.T) {
	s := newShield(t)
	s.cached(config, `{"v":1}`)
	s.call("POST purge_cache", `{"files": ["`+configURL+`"]}`).want(200)
	s.awaitPurge(cachetag.Key("default", "phc_a"))
}

func TestPurgeCacheDoesNotBelieveAWeak404(t *testing.T) {
	s := newShield(t)
	s.cached(config, `{"v":1}`)
	s.source.fail(hypercache.ErrMaybeGone)
	s.call("POST purge_cache", `{"tags": ["token:phc_a"]}`).want(200)
	s.wantRead(config, `{"v":1}`)
	s.call("GET health", "").want(200, "degraded", "404 for known teams")
}

func TestPurgeCacheOfAWholeKindBumpsIt(t *testing.T) {
	s := newShield(t)
	s.call("POST purge_cache", `{"tags": ["`+cachetag.Document("default", "remote_config")+`"]}`).want(200)
	s.call("GET version", "").want(200, `"open":{"version":2,"document":"remote_config","percent":100}`)
}

func TestBadPurgeCacheIsRefusedInCloudflaresShape(t *testing.T) {
	s := newShield(t)
	for body, cause := range map[string]string{
		`files`:                      "not a purge request",
		`{}`:                         "1 to 500",
		`{"files": [7]}`:             "not a purge request",
		`{"files": [null]}`:          "File 1",
		`{"files": ["/array/a/b"]}`:  "File 1",
		`{"tags": ["a b"]}`:          "tag 1",
		`{"purge_everything": true}`: "bump the cache version",
		`{"tags": [` + strings.Repeat(`"a",`, 500) + `"a"]}`: "not 501",
	} {
		s.call("POST purge_cache", body).want(400, `"success":false`, cause)
	}
	s.call("POST purge_cache", strings.Repeat(" ", 3<<20)).want(413, `"success":false`)
	s.call("GET purges", "").want(200, `"enabled":true`, `"recorded":0`)
}

func TestCloudflaresClientWorksButAShieldsOwnPurgerIsRefused(t *testing.T) {
	s := newShield(t)
	server := httptest.NewServer(must(s.handler.Guard("s3cret")))
	defer server.Close()
	api := must(cf.NewWithAPIToken("s3cret", cf.BaseURL(server.URL+"/config_shield/default/client/v4")))
	if res, err := api.PurgeCache(t.Context(), cloudflare.Zone, cf.PurgeCacheRequest{Files: []string{configURL}}); err != nil || !res.Success || res.Result.ID == "" {
		t.Errorf("got %+v, %v", res, err)
	}

	// A rewrite hides the loop from the outbox's own check of its address.
	proxy := httptest.NewServer(under("/config_shield/default", s.handler))
	defer proxy.Close()
	looping := must(purge.New(purge.Options{Shield: "default", StateDir: t.TempDir(),
		Cloudflare: purge.Cloudflare{Zone: cloudflare.Zone, Token: "s3cret", BaseURL: proxy.URL + "/client/v4"}}))
	if err := looping.Check(t.Context()); err == nil || !strings.Contains(err.Error(), "would loop") {
		t.Errorf("a purge of itself gave %v", err)
	}
}
