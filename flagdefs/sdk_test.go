package flagdefs

import (
	"bufio"
	"cmp"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/hypercache/disktier"
	standin "github.com/configshield/configshield/internal/testing/standin/posthog"
	"github.com/configshield/configshield/internal/testing/testenv"
)

// startNode runs the real posthog-node. poll returns a status and a flag's value.
func startNode(t *testing.T, host string) (poll func() string) {
	cmd := exec.Command(testenv.Tool(t, "node"), "testdata/poll.cjs", host, "phc_shop", "phs_shop")
	cmd.Env = []string{"NODE_PATH=" + testenv.NodeModules(t)}
	input, inputErr := cmd.StdinPipe()
	output, sink, outputErr := os.Pipe()
	if err := cmp.Or(inputErr, outputErr); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = output.Close() })
	cmd.Stdout = sink
	testenv.StartProcess(t, cmd)
	_ = sink.Close()

	lines := bufio.NewScanner(output)
	return func() string {
		t.Helper()
		_, _ = io.WriteString(input, "\n") // a dead process shows below
		for lines.Scan() {
			if result, found := strings.CutPrefix(lines.Text(), "poll "); found {
				return result
			}
		}
		t.Fatal("posthog-node exited")
		return ""
	}
}

func TestPostHogNodeEvaluatesThroughQuotaOutageAndRestart(t *testing.T) {
	project, dir := shop(), t.TempDir()
	origin := standin.Start(t, project)
	var node atomic.Pointer[shield]
	start := func() {
		node.Store(before(t, origin, hypercache.Options{Disk: disktier.New(dir, 1<<20)}, briefVerdicts()))
	}
	start()
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if node.Load().Serve(w, r) == 0 {
			t.Errorf("the SDK asked for %s", r.URL)
		}
	}))
	t.Cleanup(server.Close)
	want := func(when, got, want string) {
		t.Helper()
		if got != want {
			t.Fatalf("%s: got %q, want %q", when, got, want)
		}
	}

	poll := startNode(t, server.URL)
	want("after booting", poll(), "304 true")

	project.OverQuota = true
	origin.Set(project)
	node.Load().await(402)
	want("over quota", poll(), "402 undefined")

	// Another client with the same key sees the recovery first, and the shield
	// restarts with PostHog down before this one polls again.
	project.OverQuota = false
	origin.Set(project)
	node.Load().await(200)
	origin.Stop()
	node.Load().store.Close()
	start()
	want("after the quota was raised", poll(), "200 true")
	want("at the next poll", poll(), "304 true")
	want("in a new process", startNode(t, server.URL)(), "304 true")
}
