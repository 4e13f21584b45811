package e2e

import (
	"fmt"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/configshield/configshield/internal/testing/testcaddy"
	"github.com/configshield/configshield/internal/testing/testenv"
)

func TestReloadKeepsMemoryAndConnectionsAndFailsNoRequestThatReachesIt(t *testing.T) {
	origin, redis := testcaddy.StartOrigin(t), testenv.StartRedis(t)
	origin.SetConfig("phc_a", `{"v":1}`)
	config := testcaddy.Config{Shield: origin.Source() + testcaddy.Redis(redis.URL) + "revalidate 1h\n"}
	n := testcaddy.Start(t, config)
	wantTier(t, n.Config("phc_a"), "source")
	subscriber := func() string {
		id, _, _ := strings.Cut(fmt.Sprint(redis.Client.Do(t.Context(), "CLIENT", "LIST", "TYPE", "pubsub").Val()), " ")
		return id
	}
	n.Await("the subscription", func() bool { return subscriber() != "" })
	before := subscriber()

	var done atomic.Bool
	var wg sync.WaitGroup
	defer wg.Wait()
	defer done.Store(true)
	for range 4 {
		wg.Go(func() {
			for !done.Load() {
				reply := n.Config("phc_a")
				if reply.Status == 0 {
					// Caddy drops a connection that opens just as the old listener
					// closes, with any handler. The next one must be served.
					t.Logf("dropped by Caddy: %v", reply)
					reply = n.Config("phc_a")
				}
				if reply.Body != `{"v":1}` || reply.Tier() != "memory" {
					t.Errorf("%v from %q", reply, reply.Tier())
					return
				}
			}
		})
	}
	for i := range 3 {
		config.Site = fmt.Sprintf("remote_config {\nbrowser_ttl %dm\n}", i+1)
		check(t, n.Reload(config))
	}
	if after := subscriber(); after != before {
		t.Errorf("the connection to Redis was %s and is %s", before, after)
	}
	for i := range 3 {
		check(t, n.Reload(testcaddy.Config{Shield: config.Shield + fmt.Sprintf("memory %dMiB", i+10)}))
	}
	if origin.Requests() != 1 {
		t.Errorf("%d origin requests", origin.Requests())
	}
}

func TestReloadToAnotherSource(t *testing.T) {
	old, next := testcaddy.StartOrigin(t), testcaddy.StartOrigin(t)
	old.SetConfig("phc_a", `{"v":"old"}`)
	next.SetConfig("phc_a", `{"v":"next"}`)
	n := testcaddy.Start(t, testcaddy.Config{Shield: old.Source() + "revalidate 1h"})
	want(t, n.Config("phc_a"), http.StatusOK, "old")

	config := testcaddy.Config{Shield: next.Source() + "revalidate 1h"}
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	defer func() { _ = taken.Close() }()
	for name, broken := range map[string]testcaddy.Config{
		"to provision": {Shield: config.Shield, Site: "remote_config nobody"},
		"to start":     {Shield: config.Shield, Sites: "http://" + taken.Addr().String() + " {\n}"},
	} {
		if n.Reload(broken) == nil {
			t.Fatalf("the reload that should fail %s worked", name)
		}
		wantTier(t, n.Config("phc_a"), "memory")
		want(t, n.Control(http.MethodPost, "documents/remote_config/phc_a/refresh", ""), http.StatusOK, `"changed":false`)
	}
	if next.Requests() != 0 {
		t.Errorf("%d requests to the source of a config that never ran", next.Requests())
	}

	check(t, n.Reload(config))
	n.AwaitConfig("phc_a", `{"v":"next"}`)
}
