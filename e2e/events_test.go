package e2e

import (
	"net/http"
	"strings"
	"testing"

	"github.com/configshield/configshield/internal/testing/testcaddy"
	"github.com/configshield/configshield/internal/testing/testenv"
)

func wantEvent(t *testing.T, stream *testcaddy.Stream, data string) testcaddy.Event {
	t.Helper()
	event := stream.Next()
	if event.Data != data {
		t.Fatalf("got %+v, want the data %q", event, data)
	}
	return event
}

func TestStreamFollowsChangesOnOtherNodesAndResumesOnAny(t *testing.T) {
	t.Parallel()
	origin := testcaddy.StartOrigin(t)
	origin.SetConfig("phc_a", version(1))
	nodes := startFleet(t, 3, testenv.StartRedis(t), testcaddy.Config{Shield: origin.Source() + "revalidate 1h"})
	stream := nodes[1].Events("phc_a")
	old := wantEvent(t, stream, version(1))
	want(t, nodes[0].Publish("phc_a", version(2)), http.StatusOK)
	current := wantEvent(t, stream, version(2))

	nodes.awaitConfig("phc_a", version(2))
	behind, upToDate := nodes[2].Events("phc_a", "Last-Event-ID", old.ID), nodes[2].Events("phc_a", "Last-Event-ID", current.ID)
	wantEvent(t, behind, version(2))
	want(t, nodes[0].Publish("phc_a", version(3)), http.StatusOK)
	streams := []*testcaddy.Stream{stream, behind, upToDate}
	for _, s := range streams {
		wantEvent(t, s, version(3))
	}

	origin.SetConfig("phc_a", "")
	want(t, nodes[0].Refresh("remote_config", "phc_a"), http.StatusOK)
	for _, s := range streams {
		if event := s.Next(); event.Name != "removed" {
			t.Fatalf("got %+v for a deleted team", event)
		}
		wantEvent(t, s, "")
	}
}

func TestOpenStreamHoldsUpNeitherAReloadNorAShutdown(t *testing.T) {
	t.Parallel()
	for name, site := range map[string]string{"alone": "remote_config", "behind encode": "encode gzip zstd\nremote_config"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			config := testcaddy.Config{Site: site}
			n := testcaddy.Start(t, config)
			long := `{"text":"` + strings.Repeat("long ", 500) + `"}`
			open := func() *testcaddy.Stream {
				want(t, n.Publish("phc_a", long), http.StatusOK)
				stream := n.Events("phc_a", "Accept-Encoding", "gzip, zstd")
				wantEvent(t, stream, long)
				want(t, n.Publish("phc_a", version(1)), http.StatusOK)
				wantEvent(t, stream, version(1))
				return stream
			}
			for _, config.Shield = range []string{"", "memory 10MiB"} {
				stream := open()
				check(t, n.Reload(config))
				wantEvent(t, stream, "")
			}
			stream := open()
			n.Stop()
			wantEvent(t, stream, "")
			if logged(n, "shutdown complete", `"exit_code":0`) != 1 {
				t.Error("the node had to be killed")
			}
		})
	}
}
