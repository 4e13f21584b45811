package e2e

import (
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/configshield/configshield/internal/testing/testcaddy"
	"github.com/configshield/configshield/internal/testing/testenv"
)

func TestNodeOfTheLastReleaseSharesAFleet(t *testing.T) {
	t.Parallel()
	origin, redis := originWithTeam(t), testenv.StartRedis(t)
	cdn, purges := startCDN(t)
	config := testcaddy.Config{
		Shield: origin.Source() + "revalidate 1h" + purges + testcaddy.Redis(redis.URL) + testcaddy.S3(testenv.StartS3(t)),
		Site:   keptForADay + "\nflag_definitions",
	}
	released := testcaddy.New(t, config)
	released.Binary = testcaddy.ReleasedBinary(t)
	released.Start()
	nodes := fleet{released, testcaddy.Start(t, config)}
	awaitSubscribers(t, redis, 2)

	for _, token := range []string{"phc_by_old", "phc_by_new"} {
		writer, reader, edge := nodes[0], nodes[1], startEdge(t, cdn, nodes[1])
		origin.SetConfig(token, version(1))
		first := want(t, writer.Config(token), http.StatusOK)
		wantTier(t, reader.Config(token), "redis")
		want(t, reader.Config(token, "If-None-Match", first.Header.Get("ETag")), http.StatusNotModified)
		edge.await(token, `"v":1`)

		want(t, writer.Publish(token, version(2)), http.StatusOK)
		edge.await(token, `"v":2`)
		origin.SetConfig(token, version(3))
		want(t, writer.Refresh("remote_config", token), http.StatusOK)
		edge.await(token, `"v":3`)

		wantTheSameReplies(t, writer, reader, token+"_private")

		// One node sets the copy aside, and the other takes the bump back.
		origin.SetConfig(token, version(4))
		shield(t, reader, "version bump", 0)
		writer.AwaitConfig(token, version(4))
		reader.AwaitConfig(token, version(4))
		shield(t, reader, "version rollback", 0)
		nodes.awaitConfig(token, version(3))

		origin.SetConfig(token, "")
		want(t, writer.Refresh("remote_config", token), http.StatusOK)
		nodes.awaitGone(token)

		origin.Set("team", "phc_a", teamWithKey("phs_"+token))
		want(t, writer.Refresh("team", "phc_a"), http.StatusOK)
		reader.Await("the new key", func() bool { return pollFlags(reader, "phs_"+token).Status == http.StatusOK })
		slices.Reverse(nodes)
	}

	// The upgrade of the node itself, with nothing behind it.
	origin.SetConfig("phc_kept", version(1))
	want(t, released.Refresh("remote_config", "phc_kept"), http.StatusOK)
	released.Stop()
	origin.Override(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusBadGateway) })
	released.Binary = testcaddy.Binary(t)
	released.Configure(testcaddy.Config{Shield: origin.Source()})
	released.Start()
	want(t, released.Config("phc_kept"), http.StatusOK, version(1))
}

// wantTheSameReplies compares every form of a config that has private members.
func wantTheSameReplies(t *testing.T, writer, reader *testcaddy.Node, token string) {
	t.Helper()
	config := strings.Replace(project(token, "https://shop.example").Config, "🙂", strings.Repeat("long ", 1000), 1)
	want(t, writer.Publish(token, config), http.StatusOK)
	for _, path := range []string{"/array/" + token + "/config", "/array/" + token + "/config.js"} {
		for site, recording := range map[string]string{"https://shop.example": recordingOn, "https://other.example": recordingOff} {
			written := want(t, writer.Get(path, "Origin", site), http.StatusOK, recording)
			if read := reader.Get(path, "Origin", site); read.Body != written.Body || read.Header.Get("ETag") != written.Header.Get("ETag") {
				t.Errorf("%s for %s is %v on one node and %v on the other", path, site, written, read)
			}
		}
	}
}
