//go:build linux

package faults

import (
	"net/http"
	"testing"

	"github.com/configshield/configshield/internal/testing/testcaddy"
	"github.com/configshield/configshield/internal/testing/testenv"
)

// startAlone returns a node whose state_dir is the only home of its documents.
func startAlone(t *testing.T) (*fleet, *node, *document) {
	f, n, d := &fleet{t: t}, &node{Node: testcaddy.New(t, testcaddy.Config{})}, &document{kind: "remote_config", key: "phc_a"}
	n.start(t)
	if !f.write(n, d) {
		t.Fatal("the first publish was not acknowledged")
	}
	return f, n, d
}

func TestSingleNodeKeepsEachAcknowledgedPublishThroughKills(t *testing.T) {
	f, n, d := startAlone(t)
	for range 5 {
		before := d.owed.Load()
		stop := f.keepWriting([]*document{d}, n, 0)
		testenv.Eventually(t, "writes to be under way", func() bool { return f.read(n, d) > before+3 })
		n.Kill()
		stop()
		n.start(t)
		f.read(n, d)
	}
}

func TestSingleNodeRefusesAPublishThatItsDiskCannotKeep(t *testing.T) {
	f, n, d := startAlone(t)
	for _, set := range []func(*testing.T, bool){n.fill, n.protect} {
		set(t, true)
		want(t, n.Control(http.MethodPut, d.route(), `{}`), http.StatusServiceUnavailable, "not_durable")
		want(t, n.Control(http.MethodDelete, d.route(), ""), http.StatusServiceUnavailable, "not_durable")
		evict(t, n.Node, d.key)
		f.read(n, d)
		set(t, false)
		if !f.write(n, d) {
			t.Error("a publish after the recovery was not acknowledged")
		}
	}
}
