package e2e

import (
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/configshield/configshield/internal/testing/testcaddy"
	"github.com/configshield/configshield/internal/testing/testenv"
)

func TestLoadOutlivesAFirstCallerWhoSentHEADAndHungUp(t *testing.T) {
	t.Parallel()
	origin, answer := testcaddy.StartOrigin(t), make(chan struct{})
	origin.Override(func(w http.ResponseWriter, r *http.Request) {
		select {
		case <-answer:
			_, _ = io.WriteString(w, `{"method":"`+r.Method+`"}`)
		case <-r.Context().Done():
		}
	})
	n := testcaddy.Start(t, testcaddy.Config{Shield: "source http " + origin.URL + " {\ntimeout 1m\n}", Site: "log\nremote_config"})
	ctx, hangUp := context.WithCancel(t.Context())
	defer hangUp()
	var callers sync.WaitGroup
	callers.Go(func() {
		req, _ := http.NewRequestWithContext(ctx, http.MethodHead, n.URL+"/remote_config/phc_a", nil)
		if resp, err := http.DefaultClient.Do(req); err == nil {
			_ = resp.Body.Close()
			t.Errorf("the first caller got %s before the origin had answered", resp.Status)
		}
	})
	n.Await("the load", func() bool { return origin.Requests() == 1 })
	for range 10 {
		callers.Go(func() {
			if reply := n.Config("phc_a"); reply.Body != `{"method":"GET"}` {
				t.Errorf("a waiter got %v", reply)
			}
		})
	}
	hangUp()
	n.Await("the first request to end", func() bool { return logged(n, `"method":"HEAD"`) == 1 })
	close(answer)
	callers.Wait()
	if origin.Requests() != 1 {
		t.Errorf("%d origin requests", origin.Requests())
	}
}

func TestOriginThatHangsOrBreaksOffReplacesNothing(t *testing.T) {
	t.Parallel()
	origin := testcaddy.StartOrigin(t)
	origin.SetConfig("phc_a", version(1))
	n := testcaddy.Start(t, testcaddy.Config{Shield: "source http " + origin.URL + " {\ntimeout 500ms\n}\nrevalidate 100ms"})
	n.AwaitConfig("phc_a", version(1))
	for _, fault := range []http.HandlerFunc{
		func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() },
		func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Length", "100")
			_, _ = io.WriteString(w, version(9))
		},
	} {
		origin.Override(fault)
		want(t, n.Refresh("remote_config", "phc_a"), http.StatusServiceUnavailable)
		want(t, n.Config("phc_a"), http.StatusOK, version(1))
		want(t, n.Config("phc_cold"), http.StatusServiceUnavailable)
	}
	origin.SetConfig("phc_a", version(2))
	origin.SetConfig("phc_cold", version(2))
	origin.Override(nil)
	n.AwaitConfig("phc_a", version(2))
	n.AwaitConfig("phc_cold", version(2))
}

func TestOddPathsThroughCaddyReadNoOtherFile(t *testing.T) {
	t.Parallel()
	data := t.TempDir()
	writeFile(t, filepath.Join(data, "team", "phc_a.json"), team(7, "a"))
	writeFile(t, filepath.Join(data, "remote_config", "phc_a.json"), version(1))
	writeFile(t, filepath.Join(data, "theme", "acme.json"), version(1))
	n := testcaddy.Start(t, testcaddy.Config{Shield: "source dir " + data + "\ndocument theme", Site: "remote_config\nshield_document /themes/* theme\nrespond 404"})
	for _, key := range []string{"../team/phc_a", "..%2Fteam%2Fphc_a", "%2e%2e/team/phc_a", "/phc_a", "phc_a%00", "phc_a.json", "..%5Cteam%5Cphc_a"} {
		for _, route := range []string{"/remote_config/KEY", "/array/KEY/config", "/array/KEY/config.js", "/themes/KEY"} {
			path := strings.Replace(route, "KEY", key, 1)
			if reply := n.Get(path); reply.Status != http.StatusBadRequest && reply.Status != http.StatusNotFound {
				t.Errorf("%s got %v", path, reply)
			}
		}
	}
}

func TestDeletedTeamIsRevivedByNeitherS3NorADisk(t *testing.T) {
	t.Parallel()
	origin, redis, s3 := testcaddy.StartOrigin(t), testenv.StartRedis(t), testenv.StartS3(t)
	origin.SetConfig("phc_a", version(1))
	nodes := startFleet(t, 2, redis, testcaddy.Config{Shield: origin.Source() + testcaddy.S3(s3) + "revalidate 1h"})
	nodes.awaitConfig("phc_a", version(1))
	nodes[1].Stop() // with the team on its disk
	origin.SetConfig("phc_a", "")
	want(t, nodes[0].Refresh("remote_config", "phc_a"), http.StatusOK, `"changed":true`)
	nodes[0].Kill()

	origin.Override(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusBadGateway) })
	check(t, redis.Client.FlushAll(t.Context()).Err())
	for _, n := range []*testcaddy.Node{nodes[1], nodes[0]} {
		n.Start()
		want(t, n.Config("phc_a"), http.StatusNotFound)
	}
}

func TestNodesHearEachOtherAgainWheneverRedisIsBack(t *testing.T) {
	t.Parallel()
	origin, redis := testcaddy.StartOrigin(t), testenv.StartRedis(t)
	origin.SetConfig("phc_a", version(0))
	redis.Stop()
	config := testcaddy.Config{Shield: origin.Source() + testcaddy.Redis(redis.URL) + "revalidate 1h"}
	nodes := fleet{testcaddy.Start(t, config), testcaddy.Start(t, config)}
	for v, event := range []func(){
		redis.Start,
		func() { redis.Stop(); redis.Start() },
		func() { check(t, redis.Client.FlushAll(t.Context()).Err()) },
	} {
		for _, n := range nodes {
			want(t, n.Config("phc_a"), http.StatusOK, version(v))
		}
		event()
		origin.SetConfig("phc_a", version(v+1))
		want(t, nodes[0].Refresh("remote_config", "phc_a"), http.StatusOK)
		nodes.awaitConfig("phc_a", version(v+1))
	}
}

func TestS3ThatRefusesOrHasNoBucketIsNotNoSuchTeam(t *testing.T) {
	t.Parallel()
	origin, noBucket := testcaddy.StartOrigin(t), *testenv.StartS3(t)
	origin.SetConfig("phc_a", version(1))
	noBucket.Bucket = "mistyped"
	// A mock, since versitygw's only account may do anything.
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(http.StatusForbidden)
		_, _ = io.WriteString(w, "<Error><Code>AccessDenied</Code></Error>")
	}))
	t.Cleanup(server.Close)
	refusing := noBucket
	refusing.Endpoint = server.URL

	for _, s3 := range []*testenv.S3{&noBucket, &refusing} {
		n := testcaddy.Start(t, testcaddy.Config{
			Shield: origin.Source() + testcaddy.S3(s3), Global: "config_shield published {\n" + testcaddy.S3(s3) + "}",
			Site: "remote_config /array/* published\nremote_config",
		})
		want(t, n.Config("phc_a"), http.StatusOK, version(1))
		want(t, n.Get("/array/phc_a/config"), http.StatusServiceUnavailable)
	}
}
