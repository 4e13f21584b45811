package purge_test

import (
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/cachetag"
	"github.com/configshield/configshield/internal/testing/standin/cloudflare"
	"github.com/configshield/configshield/purge"
)

const (
	shield = "default"
	prefix = "configshield:default:"
)

func TestMain(m *testing.M) {
	// The tests with Redis spend their time waiting for real seconds to pass.
	_ = flag.Set("test.parallel", "16") // only a default
	goleak.VerifyTestMain(m)
}

// A harness is a Cloudflare stand-in and the options of outboxes that call it.
type harness struct {
	t    *testing.T
	cf   *cloudflare.StandIn
	opts purge.Options
	log  *logBuffer
}

func newHarness(t *testing.T, plan purge.Plan) *harness {
	cf := cloudflare.New(cloudflare.Options{Plan: string(plan), Hosts: []string{"a.test", "b.test:8080"}})
	t.Cleanup(cf.Close)
	log := new(logBuffer)
	return &harness{t, cf, purge.Options{
		Shield:     shield,
		Prefix:     prefix,
		StateDir:   stateDir(t),
		Cloudflare: purge.Cloudflare{Zone: cloudflare.Zone, Token: cloudflare.Token, Plan: plan, BaseURL: "http://api.test" + cloudflare.APIPath},
		HTTPClient: cf.Client(),
		Logger:     slog.New(slog.NewTextHandler(log, nil)),
	}, log}
}

// stateDir is in memory where the system offers that. Each purge is synced
// twice, which no test can observe, and thousands of them take a disk a minute.
func stateDir(t *testing.T) string {
	dir, err := os.MkdirTemp("/dev/shm", "purge")
	if err != nil {
		return t.TempDir()
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

// A node is an outbox in a test.
type node struct {
	*purge.Outbox
	t    *testing.T
	stop func()
}

// build returns an outbox that does not run. To others it looks dead.
func (r *harness) build() *node {
	r.t.Helper()
	o, err := purge.New(r.opts)
	if err != nil {
		r.t.Fatal(err)
	}
	return &node{Outbox: o, t: r.t}
}

func (r *harness) start() *node { return r.build().run() }

func (n *node) run() *node {
	ctx, cancel := context.WithCancel(context.Background())
	var wg sync.WaitGroup
	wg.Go(func() { n.Run(ctx) })
	n.stop = func() { cancel(); wg.Wait() }
	n.t.Cleanup(n.stop)
	return n
}

func (n *node) begin(key string) (done func()) {
	n.t.Helper()
	done, err := n.Record(n.t.Context(), hypercache.Change{Document: "remote_config", Key: key})
	if err != nil {
		n.t.Fatal(err)
	}
	return done
}

func (n *node) change(keys ...string) {
	n.t.Helper()
	for _, key := range keys {
		n.begin(key)()
	}
}

func (n *node) request(req purge.Request) {
	n.t.Helper()
	done, err := n.RecordRequest(n.t.Context(), req)
	if err != nil {
		n.t.Fatal(err)
	}
	done()
}

func (n *node) wantDepth(want int) {
	n.t.Helper()
	if s := n.Summary(); s.Depth != want {
		n.t.Fatalf("depth is %d, want %d: %+v", s.Depth, want, s)
	}
}

func tag(key string) string { return cachetag.Key(shield, key) }

func teams(name string, n int) []string {
	keys := make([]string, n)
	for i := range keys {
		keys[i] = fmt.Sprint(name, i)
	}
	return keys
}

func (r *harness) purges(key string) []time.Time { return r.cf.Purged(tag(key)) }

// purged reports whether each team's tag has been purged at least so often.
func (r *harness) purged(times int, keys ...string) bool {
	count := make(map[string]int)
	for _, c := range r.cf.Calls() {
		for _, tag := range c.Tags {
			if c.OK {
				count[tag]++
			}
		}
	}
	for _, key := range keys {
		if count[tag(key)] < times {
			return false
		}
	}
	return true
}

func (r *harness) wantPurged(times int, keys ...string) {
	r.t.Helper()
	if !r.purged(times, keys...) {
		r.t.Fatalf("not all of %d teams were purged %d times, in %d calls", len(keys), times, len(r.cf.Calls()))
	}
}

func (r *harness) wantNoCallFailed() {
	r.t.Helper()
	for i, c := range r.cf.Calls() {
		if !c.OK {
			r.t.Fatalf("call %d got %d", i, c.Status)
		}
	}
}

func (r *harness) files() []string {
	files, err := filepath.Glob(filepath.Join(r.opts.StateDir, "outbox", "*", "*"))
	if err != nil {
		r.t.Fatal(err)
	}
	return files
}

func asJSON(t *testing.T, s purge.Status) string {
	t.Helper()
	data, err := json.Marshal(s)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}
