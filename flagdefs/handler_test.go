package flagdefs

import (
	"cmp"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/hypercache/disktier"
	"github.com/configshield/configshield/hypercache/redistier"
	"github.com/configshield/configshield/internal/testing/testenv"
	"github.com/configshield/configshield/source/dir"
	"github.com/configshield/configshield/source/posthog"
	"github.com/configshield/configshield/teamauth"
)

const (
	shopURL = definitionsPath + "?token=phc_shop&send_cohorts"
	blogURL = definitionsPath + "?token=phc_blog&send_cohorts"
	// patient keeps a loaded machine from looking like an outage.
	patient = time.Minute
)

// A shield is one node.
type shield struct {
	*Handler
	t     *testing.T
	store *hypercache.Store
}

func open(t *testing.T, opts hypercache.Options, timing map[string]hypercache.Timing) *shield {
	t.Helper()
	opts.Logger = cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))
	opts.SourceTimeout, opts.RedisTimeout = cmp.Or(opts.SourceTimeout, patient), patient
	store, err := hypercache.New(opts)
	if err != nil {
		t.Fatal(err)
	}
	teams, err := teamauth.Register(store, opts.Source, hypercache.Timing{})
	if err != nil {
		t.Fatal(err)
	}
	source, _ := opts.Source.(*posthog.Source)
	handler, err := Register(store, Options{Teams: teams, PostHog: source, Timing: timing})
	if err != nil {
		t.Fatal(err)
	}
	store.Start()
	t.Cleanup(store.Close)
	return &shield{handler, t, store}
}

// get also checks what holds for every reply. header is pairs of name and value.
func (s *shield) get(target, key string, header ...string) *httptest.ResponseRecorder {
	s.t.Helper()
	w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, target, nil)
	if key != "" {
		r.Header.Set("Authorization", "Bearer "+key)
	}
	for i := 0; i < len(header); i += 2 {
		r.Header.Set(header[i], header[i+1])
	}
	w.Header().Set("Cloudflare-CDN-Cache-Control", "max-age=3600")
	status, h := s.Serve(w, r), w.Header()
	if status != w.Code || !strings.HasPrefix(h.Get("Cache-Control"), "private") || h.Get("CDN-Cache-Control") != "no-store" ||
		h.Get("Cloudflare-CDN-Cache-Control") != "" || (status == 503) != (h.Get("Retry-After") != "") {
		s.t.Errorf("%s: returned %d, sent %d %v", target, status, w.Code, h)
	}
	return w
}

func (s *shield) want(target, key string, status int, body string) *httptest.ResponseRecorder {
	s.t.Helper()
	w := s.get(target, key)
	if w.Code != status || body != "" && w.Body.String() != body {
		s.t.Errorf("%s with %q: got %d %s, want %d %s", target, key, w.Code, w.Body, status, body)
	}
	return w
}

// await polls with the shop's own key until it gets status.
func (s *shield) await(status int) {
	s.t.Helper()
	testenv.Eventually(s.t, http.StatusText(status), func() bool { return s.get(shopURL, "phs_shop").Code == status })
}

func (s *shield) publish(document, key, body string) {
	s.t.Helper()
	if _, err := s.store.Collection(document).Set(s.t.Context(), key, []byte(body)); err != nil {
		s.t.Fatal(err)
	}
}

func (s *shield) refresh(document, key string) error {
	_, err := s.store.Collection(document).Refresh(s.t.Context(), key)
	return err
}

var files = map[string]string{
	"team/phc_shop":           `{"id":7,"api_token":"phc_shop","secret_api_token":"phs_shop"}`,
	"team/phc_blog":           `{"id":8,"api_token":"phc_blog","secret_api_token":"phs_blog"}`,
	"flags_with_cohorts/7":    `{"cohorts":{"1":{}},"flags":[]}`,
	"flags_without_cohorts/7": `{"cohorts":{},"flags":[]}`,
	"flags/7":                 `{"flags":[{"id":1}]}`,
	"flags_with_cohorts/8":    `{"flags":[{"key":"blog"}]}`,
}

const shopService = `{"evaluation_metadata":{"dependency_stages":[[1]],"flags_with_missing_deps":[],"transitive_deps":{"1":[]}},"flags":[{"id":1}]}`

func fromDir(t *testing.T) *shield {
	root := t.TempDir()
	for name, body := range files {
		path := filepath.Join(root, name+".json")
		if err := cmp.Or(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(body), 0o600)); err != nil {
			t.Fatal(err)
		}
	}
	return open(t, hypercache.Options{Source: dir.New(root, slog.New(slog.DiscardHandler))}, nil)
}

func published(t *testing.T) *shield {
	s := open(t, hypercache.Options{Disk: disktier.New(t.TempDir(), 1<<20)}, nil)
	for name, body := range files {
		document, key, _ := strings.Cut(name, "/")
		s.publish(document, key, body)
	}
	return s
}

func eachLocalSource(t *testing.T, test func(*testing.T, *shield)) {
	t.Run("dir", func(t *testing.T) { test(t, fromDir(t)) })
	t.Run("published", func(t *testing.T) { test(t, published(t)) })
}

func TestRouteAndQueryPickTheVariant(t *testing.T) {
	eachLocalSource(t, func(_ *testing.T, s *shield) {
		with, without := files["flags_with_cohorts/7"], files["flags_without_cohorts/7"]
		for target, want := range map[string]string{
			shopURL:                              with,
			definitionsPath + "/?token=phc_shop": with,
			definitionsPath + "?token=phc_shop&send_cohorts=false":    without,
			localEvaluationPath + "/?token=phc_shop&send_cohorts":     with,
			localEvaluationPath + "?send_cohorts=true&token=phc_shop": with,
			localEvaluationPath + "?token=phc_shop":                   without,
			shopURL + "&variant=service":                              shopService,
		} {
			s.want(target, "phs_shop", 200, want)
		}
		s.want(localEvaluationPath+"?token=phc_blog", "phs_blog", 200, files["flags_with_cohorts/8"])
		s.want(blogURL+"&variant=service", "phs_blog", 404, "")
		s.want(shopURL+"&variant=other", "phs_shop", 400, "")
	})
}

// refusesStrangers needs the projects phc_shop and phc_blog.
func (s *shield) refusesStrangers(etag string) {
	s.t.Helper()
	for _, c := range [][2]string{
		{shopURL, ""}, {shopURL, "phs_wrong"}, {shopURL, "phs_blog"}, {shopURL, "phc_shop"}, {shopURL, "phs_shop x"},
		{shopURL + "&variant=service", "phs_blog"}, {definitionsPath, "phs_wrong"}, {definitionsPath, "phx_wrong"},
		{definitionsPath + "?token=phc_none", "phs_shop"}, {definitionsPath + "?token=phs_shop", "phs_shop"},
		{definitionsPath + "?token=7", "phs_blog"},
	} {
		if w := s.get(c[0], c[1], "If-None-Match", etag); w.Code != 401 || w.Header().Get("ETag") != "" {
			s.t.Errorf("%q: got %d %s", c, w.Code, w.Body)
		}
	}
}

func TestOnlyTheTeamsOwnKeyGetsItsDefinitionsColdOrWarm(t *testing.T) {
	eachLocalSource(t, func(_ *testing.T, s *shield) {
		s.refusesStrangers("*")
		s.refusesStrangers(s.want(shopURL, "phs_shop", 200, "").Header().Get("ETag"))
	})
}

func TestTwoTeamsAtOneURLEachGetTheirOwn(t *testing.T) {
	eachLocalSource(t, func(_ *testing.T, s *shield) {
		s.want(definitionsPath, "phs_shop", 200, files["flags_with_cohorts/7"])
		s.want(definitionsPath, "phs_blog", 200, files["flags_with_cohorts/8"])
	})
}

func TestPollGets304UntilTheDefinitionsChange(t *testing.T) {
	s := published(t)
	etag := s.want(shopURL, "phs_shop", 200, "").Header().Get("ETag")
	w := s.get(shopURL, "phs_shop", "If-None-Match", strings.TrimPrefix(etag, "W/"), "Cache-Control", "no-cache")
	if w.Code != 304 || w.Body.Len() != 0 || w.Header().Get("ETag") != etag || !strings.Contains(w.Header().Get("Cache-Status"), "memory") {
		t.Errorf("got %d %v %s", w.Code, w.Header(), w.Body)
	}
	s.publish(WithCohorts, "7", `{"flags":[{"key":"`+strings.Repeat("new", 100)+`"}]}`)
	w = s.get(shopURL, "phs_shop", "If-None-Match", etag, "Accept-Encoding", "gzip")
	if w.Code != 200 || w.Header().Get("Content-Encoding") != "gzip" {
		t.Errorf("after a change: %d %v", w.Code, w.Header())
	}
}

func TestReplacedKeyStopsAtOnce(t *testing.T) {
	s := published(t)
	s.publish(teamauth.Document, "phc_shop", `{"id":7,"api_token":"phc_shop","secret_api_token":"phs_new"}`)
	for _, target := range []string{shopURL, definitionsPath} {
		s.want(target, "phs_shop", 401, "")
		s.want(target, "phs_new", 200, "")
	}
}

func TestOtherPathsAreLeftAloneAndOtherMethodsRefused(t *testing.T) {
	s := published(t)
	for request, want := range map[string]int{
		"POST /flags/": 0, "GET /flags/definitions/x": 0, "GET /api/feature_flag/1": 0,
		"POST " + shopURL: 405, "OPTIONS " + shopURL: 204, "HEAD " + shopURL: 200,
	} {
		method, target, _ := strings.Cut(request, " ")
		w, r := httptest.NewRecorder(), httptest.NewRequest(method, target, nil)
		r.Header.Set("Authorization", "bearer phs_shop")
		if got := s.Serve(w, r); got != want || (got == 0) != (len(w.Header()) == 0) || got != 405 && w.Body.Len() != 0 {
			t.Errorf("%s: got %d %v %s", request, got, w.Header(), w.Body)
		}
	}
}

func TestFlagsAreWrittenToBothRedisServersAndReadFromEither(t *testing.T) {
	shared, dedicated := testenv.StartRedis(t), testenv.StartRedis(t)
	node := func() *shield {
		return open(t, hypercache.Options{Redis: redistier.New(shared.Client, "cs"), DedicatedRedis: redistier.New(dedicated.Client, "cs")}, nil)
	}
	first := node()
	first.publish(teamauth.Document, "phc_shop", files["team/phc_shop"])
	first.publish(Service, "7", files["flags/7"])
	first.store.Close()
	const pattern = "*cache/teams/7/feature_flags/flags.json*"
	inShared, inDedicated := shared.Client.Keys(t.Context(), pattern).Val(), dedicated.Client.Keys(t.Context(), pattern).Val()
	if len(inShared) != 1 || len(inDedicated) != 1 || len(dedicated.Client.Keys(t.Context(), "*team_token*").Val()) != 0 {
		t.Fatalf("shared has %q, dedicated %q", inShared, inDedicated)
	}

	shared.Client.Rename(t.Context(), inShared[0], "aside")
	second := node()
	second.want(shopURL+"&variant=service", "phs_shop", 200, shopService)
	second.store.Close()
	shared.Client.Rename(t.Context(), "aside", inShared[0])
	dedicated.Kill()
	node().want(shopURL+"&variant=service", "phs_shop", 200, shopService)
}
