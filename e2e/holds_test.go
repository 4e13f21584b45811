package e2e

import (
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/configshield/configshield/internal/testing/standin/posthog"
	"github.com/configshield/configshield/internal/testing/testcaddy"
	"github.com/configshield/configshield/internal/testing/testenv"
	"github.com/configshield/configshield/internal/wire"
)

// says runs a command that must succeed and print each of parts.
func says(t *testing.T, n *testcaddy.Node, input, command string, parts ...string) string {
	t.Helper()
	output, exit := n.Run(input, append([]string{"shield"}, strings.Fields(command)...)...)
	for _, part := range append(parts, "") {
		if exit != 0 || !strings.Contains(output, part) {
			t.Fatalf("%s: exit %d, want %q in:\n%s", command, exit, part, output)
		}
	}
	return output
}

func TestRunbooksStepsUndoABadConfig(t *testing.T) {
	t.Parallel()
	runbook, err := os.ReadFile(filepath.Join(testenv.Root(t), "docs", "reference", "runbook.md"))
	check(t, err)
	firstPage := strings.Split(string(runbook), "\n## ")[1]
	var steps []string
	for _, line := range regexp.MustCompile(`(?m)^ *caddy shield ([^#\n]*)`).FindAllStringSubmatch(firstPage, -1) {
		steps = append(steps, strings.ReplaceAll(line[1], "<token>", "phc_a"))
	}

	origin := testcaddy.StartOrigin(t)
	cdn, purges := startCDN(t)
	nodes := startFleet(t, 2, testenv.StartRedis(t), testcaddy.Config{Shield: origin.Source() + "revalidate 1h" + purges, Site: keptForADay})
	edge := startEdge(t, cdn, nodes[1])
	change := func(token string, v int, parts ...string) {
		origin.SetConfig(token, version(v))
		want(t, nodes[0].Refresh("remote_config", token), http.StatusOK, parts...)
	}
	for v := range 2 {
		for _, token := range []string{"phc_a", "phc_b"} {
			change(token, v+1)
			edge.await(token, version(v+1))
		}
	}
	step := func(command string, parts ...string) {
		t.Helper()
		if len(steps) == 0 || !strings.HasPrefix(steps[0], command) {
			t.Fatalf("want %s next in the runbook, not %q", command, steps)
		}
		says(t, nodes[1], "", steps[0], parts...)
		steps = steps[1:]
	}

	step("freeze", "Frozen until")
	change("phc_b", 3, `"held_by":"freeze"`)
	says(t, nodes[0], "", "status", "frozen until")
	testenv.Eventually(t, "the other node's changes", func() bool {
		return strings.Contains(nodes[1].Control(http.MethodGet, "changes", "").Body, "phc_b")
	})
	step("changes", "remote_config/phc_a", "remote_config/phc_b")
	step("history", "refresh")
	step("diff", "v: 1 -> 2")
	step("revert remote_config", "changed", "until the source has something new")
	edge.await("phc_a", version(1))
	step("revert --since 30m --dry-run", "Would revert 1 document", "remote_config/phc_b")
	nodes.awaitConfig("phc_b", version(2))
	step("revert --since 30m", "Reverted 1 document")
	edge.await("phc_b", version(1))

	origin.SetConfig("phc_b", version(4))
	step("unfreeze", "Nothing is frozen")
	edge.await("phc_b", version(4))
	change("phc_a", 2, `"held_by":"revert"`)
	nodes.awaitConfig("phc_a", version(1))
	if len(steps) > 0 {
		t.Errorf("not tried: %q", steps)
	}
}

func TestPinOutlivesRefreshesRestartsAndAFlushAndIsShown(t *testing.T) {
	t.Parallel()
	origin, redis := testcaddy.StartOrigin(t), testenv.StartRedis(t)
	origin.SetConfig("phc_a", version(1))
	nodes := startFleet(t, 2, redis, testcaddy.Config{Shield: origin.Source() + "revalidate 1s"})
	nodes.awaitConfig("phc_a", version(1))
	says(t, nodes[0], version(7), "publish remote_config phc_a", "lasts 5 minutes")
	says(t, nodes[0], version(8), "publish remote_config phc_a --pin 1d --author ci -m hotfix", "pinned until")
	origin.SetConfig("phc_a", version(2))
	says(t, nodes[1], "", "refresh remote_config phc_a", "unchanged", "pinned until")

	for _, n := range nodes {
		n.Stop()
	}
	check(t, redis.Client.FlushAll(t.Context()).Err())
	for _, n := range nodes {
		n.Start()
		want(t, n.Refresh("remote_config", "phc_a"), http.StatusOK, `"held_by":"pin"`)
		want(t, n.Config("phc_a"), http.StatusOK, version(8))
	}
	says(t, nodes[1], "", "status", "PINNED", "remote_config/phc_a")
	want(t, nodes[1].Control(http.MethodGet, "health", ""), http.StatusOK, `"part":"pin"`)
	want(t, nodes[1].Do(http.MethodGet, "http://"+nodes[1].Admin+"/metrics", ""), http.StatusOK, `configshield_pins{shield="default"} 1`)
	nodes[1].Await("the history from the other node's disk", func() bool {
		copies := decode[wire.History](t, nodes[1].Control(http.MethodGet, "documents/remote_config/phc_a/history", "").Body).History
		return len(copies) == 2 && copies[0].Author == "ci" && copies[0].Message == "hotfix"
	})

	says(t, nodes[1], "", "unpin remote_config phc_a", "changed", "follows the source")
	nodes.awaitConfig("phc_a", version(2))
}

func TestABadReleaseOfTheSDKIsReverted(t *testing.T) {
	t.Parallel()
	origin := posthog.Start(t)
	origin.Release("1.0.0", arrayJS("good()"))
	n := testcaddy.Start(t, testcaddy.Config{Shield: "source posthog " + origin.URL, Site: "sdk_assets"})
	want(t, n.Get("/static/array.js"), http.StatusOK, "good()")
	origin.Release("1.0.1", arrayJS("bad()"))
	says(t, n, "", "refresh sdk_asset array.js", "changed")

	says(t, n, "", "revert --since 1h --document sdk_asset", "Reverted 1 document")
	says(t, n, "", "refresh sdk_asset array.js", "unchanged")
	want(t, n.Get("/static/array.js"), http.StatusOK, "good()")
	origin.Release("1.0.2", arrayJS("mended()"))
	says(t, n, "", "refresh sdk_asset array.js")
	want(t, n.Get("/static/array.js"), http.StatusOK, "mended()")
}

func TestHoldsThatCannotBeHadAreRefusedByName(t *testing.T) {
	t.Parallel()
	n := testcaddy.Start(t, testcaddy.Config{Shield: "document remote_config {\nhistory 1\n}\ndocument banner {\nhistory 0\n}"})
	for v := range 3 {
		want(t, n.Publish("phc_a", version(v)), http.StatusOK)
		want(t, n.Control(http.MethodPut, "documents/banner/a", version(v)), http.StatusOK)
	}
	for command, cause := range map[string]string{
		"history team phc_a":                            "grants access",
		"freeze --document team":                        "grants access",
		"freeze --for 0s":                               "above zero",
		"freeze --for 31d":                              "up to 720h",
		"freeze --document nothing":                     "not declared",
		"revert banner a":                               "no earlier copy",
		"revert remote_config phc_a --to 0123":          `ETag "0123"`,
		"revert remote_config phc_a --pin soon":         "a duration",
		"revert remote_config phc_a --dry-run":          "go with --since",
		"revert --since 1h":                             "more often since then than history keeps",
		"revert --since 1h remote_config phc_a":         "either",
		"unpin remote_config phc_a":                     "neither pinned nor held",
		"clear banner a -m " + strings.Repeat("a", 501): "up to 500",
	} {
		if output, exit := n.Run("", append([]string{"shield"}, strings.Fields(command)...)...); exit == 0 || !strings.Contains(output, cause) {
			t.Errorf("%.50s: exit %d: %s", command, exit, output)
		}
	}
	want(t, n.Config("phc_a"), http.StatusOK, version(2))
}
