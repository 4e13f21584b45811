package production

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/configshield/configshield/internal/testing/standin/cloudflare"
	"github.com/configshield/configshield/internal/testing/testcaddy"
	"github.com/configshield/configshield/internal/testing/testenv"
	"github.com/configshield/configshield/internal/wire"
)

func body(version int) string { return `{"v":` + strconv.Itoa(version) + `}` }

func document(token string) string { return "documents/remote_config/" + token }

func startCDN(t *testing.T) *cloudflare.StandIn {
	return cloudflare.Start(t, cloudflare.Options{Plan: "enterprise"})
}

func purgeBlock(cdn *cloudflare.StandIn, token string) string {
	return fmt.Sprintf("purge cloudflare {\nzone %s\napi_token %s\nplan enterprise\nbase_url %s\n}\n", cloudflare.Zone, token, cdn.BaseURL)
}

// call returns the last JSON value in the reply of a route that must work.
func call[T any](t *testing.T, n *testcaddy.Node, method, route, request string) (value T) {
	t.Helper()
	r := n.Control(method, route, request)
	text := strings.TrimSpace(r.Body)
	if r.Status != http.StatusOK || json.Unmarshal([]byte(text[strings.LastIndexByte(text, '\n')+1:]), &value) != nil {
		t.Fatalf("%s %s: %s", method, route, r)
	}
	return value
}

// publish repeats a publish that answers 503, as the API asks.
func publish(t *testing.T, n *testcaddy.Node, token, config string) (written wire.Written) {
	t.Helper()
	testenv.Eventually(t, "a publish of "+token, func() bool {
		r := n.Control(http.MethodPut, document(token), config)
		if r.Status != http.StatusServiceUnavailable && (r.Status != http.StatusOK || json.Unmarshal([]byte(r.Body), &written) != nil) {
			t.Fatalf("publishing %s: %s", token, r)
		}
		return r.Status == http.StatusOK
	})
	return written
}

// etagIn returns that of one tier's copy, or "".
func etagIn(t *testing.T, n *testcaddy.Node, tier, token string) string {
	t.Helper()
	for _, c := range call[wire.Inspection](t, n, http.MethodGet, document(token), "").Tiers {
		if c.Tier == tier && c.Held != nil {
			return c.ETag
		}
	}
	return ""
}

func serves(t *testing.T, n *testcaddy.Node, token, config, tier string) {
	t.Helper()
	if r := n.Config(token); r.Body != config || r.Tier() != tier {
		t.Fatalf("%s is %s from %s, want %s from %s", token, r, r.Tier(), config, tier)
	}
}

func awaitHealthy(t *testing.T, n *testcaddy.Node) {
	t.Helper()
	testenv.Eventually(t, "the node to be healthy", func() bool {
		return call[wire.Health](t, n, http.MethodGet, "health", "").Status == "ok"
	})
}

func reload(t *testing.T, n *testcaddy.Node, config testcaddy.Config) {
	t.Helper()
	if err := n.Reload(config); err != nil {
		t.Fatal(err)
	}
}

func scrape(t *testing.T, n *testcaddy.Node) string {
	t.Helper()
	r := n.Do(http.MethodGet, "http://"+n.Admin+"/metrics", "")
	if r.Status != http.StatusOK {
		t.Fatalf("/metrics: %s", r)
	}
	return r.Body
}

func read(t *testing.T, path ...string) string {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(path...))
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func write(t *testing.T, path, text string) {
	t.Helper()
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
}

// A load is readers that go on until it is stopped.
type load struct {
	t       *testing.T
	reads   atomic.Int64
	stopped atomic.Bool
	readers sync.WaitGroup
}

// startLoad asks each node, from several goroutines, for what next names. The
// first answer that is not the wanted one fails the test.
func startLoad(t *testing.T, next func(serial int64) (token, want string), nodes ...*testcaddy.Node) *load {
	const readersPerNode = 3
	l := &load{t: t}
	for _, n := range nodes {
		for range readersPerNode {
			l.readers.Go(func() {
				for pace := time.Tick(20 * time.Millisecond); !l.stopped.Load(); <-pace {
					token, want := next(l.reads.Add(1))
					if r := n.Config(token); (r.Status != http.StatusOK || r.Body != want) && t.Context().Err() == nil {
						t.Errorf("%s is %s, want %s", token, r, want)
						return
					}
				}
			})
		}
	}
	t.Cleanup(l.stop)
	return l
}

// await waits for so many more reads.
func (l *load) await(reads int64) {
	l.t.Helper()
	reads += l.reads.Load()
	testenv.Eventually(l.t, "more reads", func() bool { return l.reads.Load() >= reads || l.t.Failed() })
}

func (l *load) stop() {
	l.stopped.Store(true)
	l.readers.Wait()
}

// browse runs a script of testdata/, which gets Chromium's path before args.
func browse(t *testing.T, script string, args ...string) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), testenv.Tool(t, "node"), append([]string{"testdata/" + script, testenv.Tool(t, "chromium")}, args...)...)
	cmd.Env = append(os.Environ(), "NODE_PATH="+testenv.NodeModules(t))
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", script, err, bytes.TrimSpace(out))
	}
}
