package control_test

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/configshield/configshield/control"
	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/testing/testenv"
	"github.com/configshield/configshield/internal/wire"
)

func TestJobsStreamFindingsAndEndWithASummary(t *testing.T) {
	s := newShield(t)
	s.source.set(config, `{"v":1}`)
	const scope = `{"document": "remote_config", "keys": ["phc_a", "phc_none"]`
	r := s.call("POST warm", scope+"}").want(200, `"problem":"missing"`)
	if got := summary(r); got.Warmed != 1 || got.Missing != 1 || !r.Flushed || r.Header().Get("Content-Type") != "application/x-ndjson" {
		t.Errorf("warm gave %v %s", r.Header(), r.Body)
	}
	s.source.set(config, `{"v":2}`)
	if got := summary(s.call("POST verify", scope+`, "grace": "0s", "fix": true}`)); got.Differing != 1 || got.Fixed != 1 {
		t.Errorf("verify gave %+v", got)
	}
	s.wantRead(config, `{"v":2}`)
	if got := summary(s.call("POST cleanup", "")); !got.OK() {
		t.Errorf("cleanup gave %+v", got)
	}
	s.call("POST evict", `{"document": "team"}`).want(200, `"evicted":0`)
	s.call("POST evict", `{"key": "phc_a"}`).want(200, `"evicted":1`)
}

func TestAMistakenArgumentNeverMeansEverything(t *testing.T) {
	s := newShield(t)
	for _, c := range [][3]string{
		{"version/bump", `{"teem": "phc_a"}`, "teem"},
		{"version/bump?team=phc_a", "", "not in the query"},
		{"version/bump", `{"teams": []}`, "is empty"},
		{"version/bump", `{"teams": [""]}`, "invalid_key"},
		{"version/bump", `{"teams": "phc_a"}`, "cannot be a JSON string"},
		{"version/bump", `{} {"document": "team"}`, "more than one"},
		{"version/bump", `{"percent": 101}`, "0 to 100"},
		{"version/rollout", "", "0 to 100"},
		{"version/rollback", `{"version": 1}`, "unknown field"},
		{"cleanup?dry_run=true", "", "not in the query"},
		{"cleanup", `{"dryrun": true}`, "dryrun"},
		{"warm", `{"keys": []}`, "is empty"},
		{"warm", `{"rate": -1}`, "negative"},
		{"verify", `{"grace": "soon"}`, "soon"},
		{"evict", `{"key": "a b"}`, "invalid_key"},
	} {
		s.call("POST "+c[0], c[1]).want(400, c[2])
	}
	s.call("POST warm", `{"document": "pricing"}`).want(404, "unknown_document")
	s.call("GET version", "").want(200, `{"latest":1}`)
}

// stalledWarm starts a warm whose one fetch waits until it is released or
// cancelled, and returns once the stream's first line has arrived.
func stalledWarm(t *testing.T, s *shield, timeout time.Duration) (rest io.ReadCloser, release func(), cancelled <-chan struct{}) {
	released, ended, begun := make(chan struct{}), make(chan struct{}), make(chan struct{})
	s.source.set(config, `{"v":1}`)
	s.source.intercept(func(ctx context.Context) error {
		close(begun)
		select {
		case <-released:
		case <-ctx.Done():
			close(ended)
		}
		return ctx.Err()
	})
	server := httptest.NewUnstartedServer(s.handler)
	server.Config.ReadTimeout, server.Config.WriteTimeout, server.Config.ReadHeaderTimeout = timeout, timeout, time.Minute
	server.Start()
	t.Cleanup(server.Close)
	res := must(http.Post(server.URL+"/config_shield/default/warm", "", strings.NewReader(`{"document": "remote_config", "keys": ["phc_a"]}`))) //nolint:bodyclose // by the clean-up
	t.Cleanup(func() { res.Body.Close() })
	lines := bufio.NewReader(res.Body)
	if first := must(lines.ReadString('\n')); strings.Contains(first, "final") {
		t.Fatalf("the stream began with %s", first)
	}
	<-begun
	return struct {
		io.Reader
		io.Closer
	}{lines, res.Body}, sync.OnceFunc(func() { close(released) }), ended
}

func TestAStreamOutlivesTheServersTimeouts(t *testing.T) {
	const timeout = time.Second
	rest, release, _ := stalledWarm(t, newShield(t), timeout)
	time.AfterFunc(2*timeout, release)
	if body := string(must(io.ReadAll(rest))); !strings.Contains(body, `"warmed":1`) || !strings.Contains(body, `"final":true}`) {
		t.Errorf("the stream ended with %s", body)
	}
}

func TestAJobStopsWhenItsClientLeaves(t *testing.T) {
	rest, _, cancelled := stalledWarm(t, newShield(t), 0)
	rest.Close()
	select {
	case <-cancelled:
	case <-time.After(30 * time.Second):
		t.Error("the fetch went on")
	}
}

func TestAJobSaysThatAReloadEndedIt(t *testing.T) {
	stopping := make(chan struct{})
	rest, _, _ := stalledWarm(t, newShield(t, func(_ *hypercache.Options, opts *control.Options) { opts.Stopping = stopping }), 0)
	close(stopping)
	if body := string(must(io.ReadAll(rest))); !strings.Contains(body, `"final":true,"error":"the shield was reloaded or stopped"`) {
		t.Errorf("the stream ended with %s", body)
	}
}

func TestAVersionIsBumpedRolledOutAndBack(t *testing.T) {
	s := newShield(t)
	s.call("POST version/rollback", "").want(409, "no bump is open")
	s.call("POST version/bump", `{"document": "remote_config", "percent": 10}`).want(200, `"percent":10`)
	s.call("POST version/bump", "").want(409, "complete it or roll it back")
	s.call("POST version/rollout", `{"percent": 50}`).want(200, `"percent":50`)
	s.call("POST version/rollback", "").want(200, `"rolled_back":[2]`)
	s.call("POST version/bump", "").want(200, `"open":{"version":3,"percent":100}`)
	s.call("POST version/complete", "").want(200, `"completed":[{"version":3`)
}

func TestBumpingATeamCoversItsFlagsAndCanWarmThem(t *testing.T) {
	s := newShield(t, func(_ *hypercache.Options, opts *control.Options) {
		opts.TeamID = func(_ context.Context, token string) (string, error) {
			return "7", map[string]error{"phc_new": hypercache.ErrNotFound, "phc_down": hypercache.ErrUnavailable}[token]
		}
	})
	for _, name := range []string{config, "flags/7", "flags/8"} {
		s.cached(name, `{"v":1}`)
		s.source.set(name, `{"v":2}`)
	}
	s.call("POST version/bump", `{"teams": ["phc_down"]}`).want(503, "nothing was bumped")
	last := summary(s.call("POST version/bump", `{"teams": ["phc_a", "phc_new"], "warm": true}`))
	if open := last.Version.Open; open.Version != 2 || !slices.Equal(open.Keys, []string{"phc_a", "phc_new", "7"}) {
		t.Errorf("the bump is %+v", open)
	}
	s.wantRead(config, `{"v":2}`)
	s.wantRead("flags/7", `{"v":2}`)
	s.wantRead("flags/8", `{"v":1}`)
}

func TestADegradedShieldStillLooksAlive(t *testing.T) {
	s := newShield(t)
	s.call("GET ready", "").want(503, `"ready":false`)
	s.start()
	testenv.Eventually(t, "readiness", func() bool { return s.call("GET ready", "").Code == 200 })
	s.call("GET health", "").want(200, `{"status":"ok","problems":[]}`)

	s.source.fail(errors.New("connection refused"))
	s.read(config)
	s.cdn.SetToken("another")
	s.call(putPath, `{}`).want(200)
	testenv.Eventually(t, "the refused token", func() bool { return strings.Contains(s.call("GET health", "").Body.String(), "refused the API token") })
	s.call("HEAD health", "").want(200)
	s.call("GET health", "").want(200, `"status":"degraded"`, "The source is failing (connection refused)")
	s.call("GET ready", "").want(200)
	s.call("GET purges", "").want(200, `"token_refused":true`, `"key":"phc_a"`)
}

func TestStatsFollowAChangeToItsPurgeAndHideTheShieldsOwnKinds(t *testing.T) {
	s := newShield(t)
	s.cached(config, `{"v":1}`)
	s.cached("own/digest", `{}`)
	s.read(config)
	s.read("remote_config/phc_none")
	s.cdn.Freeze()
	s.call(putPath, `{"v":2}`).want(200)

	r := s.call("GET stats", "")
	stats := decode[wire.Stats](r)
	if hits := stats.Reads.Hits; hits["memory"] != 1 || hits["source"] != 1 || stats.Reads.Missing != 1 {
		t.Errorf("the reads are %+v", stats.Reads)
	}
	if len(stats.Hottest) != 1 || stats.Hottest[0].Key != "phc_a" || strings.Contains(r.Body.String(), "digest") {
		t.Errorf("the stats are %s", r.Body)
	}
	if c := stats.Changes[0]; c.Cause != "publish" || c.Purge != "waiting" {
		t.Errorf("the change is %+v", c)
	}
	s.cdn.Recover()
	testenv.Eventually(t, "the purge to show", func() bool {
		return slices.Contains([]string{"repeating", "done"}, decode[wire.Stats](s.call("GET stats", "")).Changes[0].Purge)
	})
}
