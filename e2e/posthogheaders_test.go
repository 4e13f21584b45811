package e2e

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/configshield/configshield/internal/testing/standin/posthog"
	"github.com/configshield/configshield/internal/testing/testcaddy"
)

var (
	appsCredentials = []string{"Cookie", "sessionid=hunter2", "Authorization", "Basic hunter2", "X-Csrftoken", "hunter2", "Cf-Access-Jwt-Assertion", "hunter2"}
	sdksHeaders     = []string{"Origin", "https://shop.example", "User-Agent", browserAgent, "Content-Type", "text/plain", "Posthog-Request-Id", "7"}
)

func startPostHogThatSetsCookies(t *testing.T) *posthog.Server {
	origin := posthog.Start(t, project("phc_a"))
	for _, prefix := range []string{"/e", "/s/", "/i/", "/flags/", "/batch", "/decide", "//", "/login", "/api/projects/", "/array/phc_a/array.js"} {
		origin.Answer(prefix, func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Set-Cookie", "sessionid=posthogs") })
	}
	return origin
}

// forward returns what PostHog got of a request, and the cookies that came back.
func forward(t *testing.T, n *testcaddy.Node, origin *posthog.Server, path string, header ...string) (got http.Header, cookies []string) {
	t.Helper()
	reply := want(t, n.Do(http.MethodPost, n.URL+path, "{}", header...), http.StatusOK)
	requests := origin.Requests("/")
	return requests[len(requests)-1].Header, reply.Header["Set-Cookie"]
}

func TestPostHogProxySendsPostHogNoneOfAnAppsCredentials(t *testing.T) {
	t.Parallel()
	origin := startPostHogThatSetsCookies(t)
	n := testcaddy.Start(t, testcaddy.Config{Shield: "source posthog " + origin.URL, Site: "header Set-Cookie own=1\nposthog_proxy"})

	for _, path := range []string{"/e/", "/e", "//e/", "/s/", "/i/v0/e/", "/i/v1/analytics/events", "/batch/", "/flags/?v=2", "/decide/", "/array/phc_a/array.js"} {
		got, cookies := forward(t, n, origin, path, slices.Concat(appsCredentials, sdksHeaders)...)
		if strings.Contains(fmt.Sprint(got), "hunter2") || !slices.Equal(cookies, []string{"own=1"}) || got.Get("X-Forwarded-For") == "" {
			t.Errorf("%s: PostHog got %v, and the caller the cookies %q", path, got, cookies)
		}
		for pair := range slices.Chunk(sdksHeaders, 2) {
			if got.Get(pair[0]) != pair[1] {
				t.Errorf("%s: PostHog got %s as %q", path, pair[0], got.Get(pair[0]))
			}
		}
	}
	for bearer, passes := range map[string]bool{"Bearer phc_a": true, "Bearer phx_a": true, "Bearer eyJhbGciOi": false} {
		if got, _ := forward(t, n, origin, "/i/v1/analytics/events", "Authorization", bearer); (got.Get("Authorization") == bearer) != passes {
			t.Errorf("for %s, PostHog got %v", bearer, got)
		}
	}

	// The web interface of a self-hosted PostHog.
	for _, path := range []string{"/login", "/api/projects/1/insights/", "/events", "/i/a1b2c3"} {
		if got, cookies := forward(t, n, origin, path, appsCredentials...); got.Get("Cookie") == "" || got.Get("X-Csrftoken") == "" || len(cookies) != 2 {
			t.Errorf("%s: PostHog got %v, and the caller the cookies %q", path, got, cookies)
		}
	}

	origin.SetList("surveys", "phc_a", "[1]")
	want(t, n.Get("/api/surveys/?token=phc_a", appsCredentials...), http.StatusOK, "[1]")
	wantTier(t, n.Get("/api/surveys/?token=phc_a", appsCredentials...), "memory")
}

func TestPostHogHeadersFiltersEveryPathForPostHogCloud(t *testing.T) {
	t.Parallel()
	n := testcaddy.New(t, testcaddy.Config{Shield: "source posthog https://eu.i.posthog.com", Site: "posthog_proxy"})
	if adapted, _ := n.Run("", "adapt", "--config", n.Caddyfile()); !strings.Contains(adapted, `{"all_paths":true,"handler":"posthog_headers"}`) {
		t.Errorf("the proxy for PostHog Cloud is %s", adapted)
	}

	origin := startPostHogThatSetsCookies(t)
	n.Configure(testcaddy.Config{Site: "reverse_proxy " + origin.URL + "\nposthog_headers {\nall_paths\n}"})
	n.Start()
	if got, cookies := forward(t, n, origin, "/login", appsCredentials...); strings.Contains(fmt.Sprint(got), "hunter2") || cookies != nil {
		t.Errorf("PostHog got %v, and the caller the cookies %q", got, cookies)
	}
}
