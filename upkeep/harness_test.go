package upkeep_test

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"maps"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/hypercache/disktier"
	"github.com/configshield/configshield/hypercache/redistier"
	"github.com/configshield/configshield/hypercache/s3tier"
	"github.com/configshield/configshield/internal/testing/testenv"
	"github.com/configshield/configshield/upkeep"
)

const (
	prefix = "configshield:test:"
	// patience keeps a loaded machine from looking like an outage.
	patience = 30 * time.Second
)

var errDown = errors.New("connection refused")

type doc struct{ N int }

func body(n int) []byte { return fmt.Appendf(nil, `{"N":%d}`, n) }

func team(i int) string { return fmt.Sprintf("phc_%d", i) }

// origin is a source with two kinds: config, which it lists in no fixed order,
// and site, which it cannot list.
type origin struct {
	mu      sync.Mutex
	bodies  map[string][]byte
	fetches map[string]int
	// fail, if set, can fail a fetch. It runs under mu.
	fail    func(key string) error
	listErr error
}

func newOrigin(teams int) *origin {
	o := &origin{bodies: map[string][]byte{}, fetches: map[string]int{}}
	for i := range teams {
		o.bodies[team(i)] = body(1)
	}
	return o
}

func (o *origin) edit(fn func()) {
	o.mu.Lock()
	defer o.mu.Unlock()
	fn()
}

func (o *origin) set(key string, body []byte) { o.edit(func() { o.bodies[key] = body }) }

func (o *origin) failWith(err error) { o.edit(func() { o.fail = func(string) error { return err } }) }

// take returns the fetches by key since it was last called.
func (o *origin) take() (fetches map[string]int) {
	o.edit(func() { fetches, o.fetches = o.fetches, map[string]int{} })
	return fetches
}

func (o *origin) Fetch(_ context.Context, req hypercache.Request) (hypercache.Response, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.fetches[req.Key]++
	if o.fail != nil {
		if err := o.fail(req.Key); err != nil {
			return hypercache.Response{}, err
		}
	}
	if o.bodies[req.Key] == nil {
		return hypercache.Response{}, hypercache.ErrNotFound
	}
	return hypercache.Response{Body: o.bodies[req.Key]}, nil
}

func (o *origin) Keys(_ context.Context, document string) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		var bodies map[string][]byte
		var err error
		o.edit(func() { bodies, err = maps.Clone(o.bodies), o.listErr })
		if document != "config" {
			err = errors.ErrUnsupported
		}
		if err != nil {
			yield("", err)
			return
		}
		for key, body := range bodies {
			if body != nil && !yield(key, nil) {
				return
			}
		}
	}
}

// A setup describes a node. Nodes started from one setup form a fleet.
type setup struct {
	cache hypercache.Options
	opts  upkeep.Options
	ttl   time.Duration
}

func from(source hypercache.Source) setup { return setup{cache: hypercache.Options{Source: source}} }

func (s setup) withRedis(tb testing.TB, opts redistier.Options) setup {
	opts.Timeout = patience
	client, err := redistier.NewClient(opts)
	must(tb, err)
	tb.Cleanup(func() { _ = client.Close() })
	s.cache.Redis, s.opts.Redis, s.opts.Prefix = redistier.New(client, prefix), client, prefix
	return s
}

func (s setup) withNewRedis(tb testing.TB) (setup, *testenv.Redis) {
	server := testenv.StartRedis(tb)
	return s.withRedis(tb, redistier.Options{URL: server.URL}), server
}

func bucket(tb testing.TB, server *testenv.S3, prefix string) *s3tier.Tier {
	tier, err := s3tier.New(s3tier.Options{
		Endpoint: server.Endpoint, Bucket: server.Bucket, Region: server.Region,
		AccessKey: server.AccessKey, SecretKey: server.SecretKey, Prefix: prefix,
	})
	must(tb, err)
	tb.Cleanup(tier.Close)
	return tier
}

func (s setup) withDisk(dir string) setup {
	s.cache.Disk, s.opts.StateDir = disktier.New(dir+"/cache", 0), dir
	return s
}

type node struct {
	*upkeep.Keeper
	tb           testing.TB
	store        *hypercache.Store
	config, site *hypercache.Cache[doc]
}

// start returns a node whose store does no background work, so that what
// reaches the source is upkeep's doing.
func (s setup) start(tb testing.TB) *node {
	s.cache.Logger = slog.New(slog.DiscardHandler)
	s.cache.SourceTimeout, s.cache.RedisTimeout, s.cache.S3Timeout = patience, patience, patience
	store, err := hypercache.New(s.cache)
	must(tb, err)
	tb.Cleanup(store.Close)
	n := &node{tb: tb, store: store}
	timing := hypercache.Timing{TTL: s.ttl}
	n.config, err = hypercache.Register(store, hypercache.Kind[doc]{Name: "config", Timing: timing})
	must(tb, err)
	n.site, err = hypercache.Register(store, hypercache.Kind[doc]{Name: "site", Timing: timing, ValidKey: func(key string) bool { return key == "example" }})
	must(tb, err)
	n.Keeper, err = upkeep.New(store, s.cache, s.opts)
	must(tb, err)
	return n
}

func background(tb testing.TB, run func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var wg sync.WaitGroup
	wg.Go(func() { run(ctx) })
	stop = func() {
		cancel()
		wg.Wait()
	}
	tb.Cleanup(stop)
	return stop
}

func (n *node) run() (stop func()) { return background(n.tb, n.Run) }

func (n *node) wantDoc(key string, want int) {
	n.tb.Helper()
	if got, err := n.config.Get(n.tb.Context(), key); err != nil || got.N != want {
		n.tb.Fatalf("%s is %v, %v; want %d", key, got, err, want)
	}
}

func (n *node) copyIn(tier, key string) hypercache.Copy {
	n.tb.Helper()
	copies, err := n.config.Inspect(n.tb.Context(), key)
	must(n.tb, err)
	for _, c := range copies {
		if c.Tier == tier {
			return c
		}
	}
	n.tb.Fatalf("there is no tier %s", tier)
	return hypercache.Copy{}
}

// do makes a request and checks the counts, and that the last event has them.
func do[R any](tb testing.TB, method func(context.Context, R, func(upkeep.Progress)) (upkeep.Counts, error), req R, want upkeep.Counts) (findings []upkeep.Finding) {
	tb.Helper()
	var last upkeep.Progress
	got, err := method(tb.Context(), req, func(p upkeep.Progress) {
		if last = p; p.Finding != nil {
			findings = append(findings, *p.Finding)
		}
	})
	must(tb, err)
	if got != want || last.Counts != want || !last.Final {
		tb.Fatalf("%+v:\n got %+v\nwant %+v\nlast event %+v\nfindings %v", req, got, want, last, findings[:min(5, len(findings))])
	}
	return findings
}

func livePath(key string) string { return "live/cache/team_tokens/" + key + "/documents/config.json" }

func countKeys(tb testing.TB, tier hypercache.Tier, prefix string) (n int) {
	tb.Helper()
	for _, err := range tier.Keys(tb.Context(), prefix) {
		must(tb, err)
		n++
	}
	return n
}

// startCluster returns the addresses of three masters.
func startCluster(t *testing.T) (addrs []string) {
	var first *redis.Client
	var nodes []*testenv.Redis
	for i := range 3 {
		bus := testenv.Port(t)
		server := testenv.StartRedis(t, "--cluster-enabled", "yes", "--cluster-port", fmt.Sprint(bus))
		must(t, server.Client.ClusterAddSlotsRange(t.Context(), i*16384/3, (i+1)*16384/3-1).Err())
		if first == nil {
			first = server.Client
		} else {
			must(t, first.Do(t.Context(), "cluster", "meet", "127.0.0.1", server.Addr[len("127.0.0.1:"):], bus).Err())
		}
		addrs, nodes = append(addrs, server.Addr), append(nodes, server)
	}
	for _, server := range nodes {
		server.Await("the cluster to form", func() bool {
			return strings.Contains(server.Client.ClusterInfo(t.Context()).Val(), "cluster_state:ok")
		})
	}
	return addrs
}

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}
