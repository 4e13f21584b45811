package e2e

import (
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/configshield/configshield/internal/testing/testcaddy"
	"github.com/configshield/configshield/internal/testing/testenv"
	"github.com/configshield/configshield/internal/wire"
)

// awaitNoPurges waits until each node knows what the CDN holds, and all purges are over.
func awaitNoPurges(t *testing.T, nodes ...*testcaddy.Node) {
	t.Helper()
	for _, n := range nodes {
		n.Await("its record of what the CDN holds", func() bool { return sharedRecord(n) != "" })
	}
	for _, n := range nodes {
		n.Await("the outbox to be empty", func() bool { return state[wire.Purges](t, n, "purges").Depth == 0 })
	}
}

func sharedRecord(n *testcaddy.Node) string {
	record, _ := os.ReadFile(n.CDNRecord())
	return string(record)
}

const deniedSite = deniesTests + "route {\nrespond @denied 403\nremote_config\n}"

func (e edge) awaitStatus(path string, status int) {
	e.t.Helper()
	e.node.Await("the edge to answer "+http.StatusText(status), func() bool { return e.get(path).Status == status })
}

func TestCDNIsPurgedWhenALoneNodeDoesNotKnowOrNoLongerAllowsWhatItHolds(t *testing.T) {
	t.Parallel()
	cdn, purges := startCDN(t)
	files := writeFiles(t, t.TempDir(), map[string]string{"remote_config/phc_a.json": version(1)})
	config := testcaddy.Config{Shield: "source dir " + files + purges}
	n := testcaddy.Start(t, config)
	edge := startEdge(t, cdn, n)
	fill := func(body string) {
		awaitNoPurges(t, n)
		edge.await("phc_a", body)
	}
	fill(version(1))

	// A plain restart, and a rule for other paths. The other team's purge shows that the outbox has been at work.
	n.Stop()
	n.Start()
	check(t, n.Reload(testcaddy.Config{Shield: config.Shield, Site: "remote_config\nrespond /admin/* 403"}))
	want(t, n.Publish("phc_other", version(1)), http.StatusOK)
	awaitNoPurges(t, n)
	edge.wantUntouched("phc_a")

	// Changed files on a new disk.
	n.Stop()
	check(t, os.RemoveAll(n.StateDir()))
	writeFiles(t, files, map[string]string{"remote_config/phc_a.json": version(2)})
	n.Start()
	fill(version(2))

	// A change while there was no purge block.
	check(t, n.Reload(testcaddy.Config{Shield: "source dir " + files}))
	writeFiles(t, files, map[string]string{"remote_config/phc_a.json": version(3)})
	n.AwaitConfig("phc_a", version(3))
	check(t, n.Reload(config))
	fill(version(3))

	// A guard, by a reload and by a restart.
	check(t, n.Reload(testcaddy.Config{Shield: config.Shield, Site: deniedSite}))
	edge.awaitStatus("/remote_config/phc_a", http.StatusForbidden)
	check(t, n.Reload(config))
	fill(version(3))
	n.Stop()
	n.Configure(testcaddy.Config{Shield: config.Shield, Site: "@one path /remote_config/phc_a* /array/phc_a*\nroute {\nrespond @one 403\nremote_config\n}"})
	n.Start()
	edge.awaitStatus("/remote_config/phc_a", http.StatusForbidden)
}

func TestFleetPurgesOnceAfterItsLastNodeHasAddedAGuard(t *testing.T) {
	t.Parallel()
	cdn, purges := startCDN(t)
	redis := testenv.StartRedis(t)
	config := testcaddy.Config{Shield: purges + testcaddy.Redis(redis.URL)}
	nodes := fleet{testcaddy.New(t, config), testcaddy.New(t, config), testcaddy.New(t, config)}
	for _, n := range nodes {
		check(t, os.Remove(n.CDNRecord()))
		n.Start()
	}
	awaitNoPurges(t, nodes...)
	if count := nodes.recorded(t); count != 1 {
		t.Errorf("a new fleet has recorded %d purges", count)
	}
	want(t, nodes[0].Publish("phc_a", version(1)), http.StatusOK)
	awaitNoPurges(t, nodes...)
	edge := startEdge(t, cdn, nodes[2])
	edge.await("phc_a", version(1))

	// A node is replaced by one with a new disk, and another restarts.
	nodes[0].Stop()
	check(t, os.RemoveAll(nodes[0].StateDir()))
	nodes[0].Start()
	nodes[1].Stop()
	nodes[1].Start()
	awaitNoPurges(t, nodes...)
	before := nodes.recorded(t)

	config.Site = deniedSite
	for _, n := range nodes {
		edge.wantUntouched("phc_a")
		check(t, n.Reload(config))
	}
	edge.awaitStatus("/remote_config/phc_a", http.StatusForbidden)
	for _, n := range nodes {
		n.Await("the old settings to be forgotten", func() bool { return strings.TrimSpace(sharedRecord(n)) == "" })
	}
	if count := nodes.recorded(t) - before; count != 1 {
		t.Errorf("the fleet has recorded %d purges", count)
	}
}
