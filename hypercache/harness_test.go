package hypercache_test

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/hypercache/disktier"
	"github.com/configshield/configshield/hypercache/redistier"
	"github.com/configshield/configshield/hypercache/s3tier"
	"github.com/configshield/configshield/internal/testing/testenv"
)

var errDown = errors.New("down")

// origin is a source that a test controls.
type origin struct {
	mu      sync.Mutex
	docs    map[string]string
	fetches map[string]int
	absent  error
	failure error
	gate    chan struct{}
}

// newOrigin takes keys and bodies in turn.
func newOrigin(pairs ...string) *origin {
	o := &origin{docs: map[string]string{}, fetches: map[string]int{}, absent: hypercache.ErrNotFound}
	for pair := range slices.Chunk(pairs, 2) {
		o.docs[pair[0]] = pair[1]
	}
	return o
}

func (o *origin) Fetch(_ context.Context, req hypercache.Request) (hypercache.Response, error) {
	o.mu.Lock()
	body, found := o.docs[req.Key]
	absent, failure, gate := o.absent, o.failure, o.gate
	o.gate = nil
	o.fetches[req.Key]++
	o.fetches[""]++
	o.mu.Unlock()
	if gate != nil {
		<-gate
	}
	switch {
	case failure != nil:
		return hypercache.Response{}, failure
	case !found:
		return hypercache.Response{}, absent
	case req.Validator == body:
		return hypercache.Response{}, hypercache.ErrNotModified
	}
	return hypercache.Response{Body: []byte(body), Validator: body}, nil
}

func (o *origin) edit(change func()) {
	o.mu.Lock()
	defer o.mu.Unlock()
	change()
}

func (o *origin) set(key, body string) { o.edit(func() { o.docs[key] = body }) }
func (o *origin) remove(key string)    { o.edit(func() { delete(o.docs, key) }) }
func (o *origin) fail(err error)       { o.edit(func() { o.failure = err }) }

// count returns the fetches of key, or of all keys for "".
func (o *origin) count(key string) (n int) {
	o.edit(func() { n = o.fetches[key] })
	return n
}

// stall makes the next fetch read its answer and then wait, deaf to its context.
func (o *origin) stall(t testing.TB) (release func()) {
	gate := make(chan struct{})
	o.edit(func() { o.gate = gate })
	release = sync.OnceFunc(func() { close(gate) })
	t.Cleanup(release)
	return release
}

// purges records what a store asks to have purged.
type purges struct {
	mu      sync.Mutex
	done    []hypercache.Change
	failure error
	// onRecord runs when the intent is recorded.
	onRecord func()
}

func (p *purges) Record(_ context.Context, change hypercache.Change) (func(), error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.onRecord != nil {
		p.onRecord()
	}
	return func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.done = append(p.done, change)
	}, p.failure
}

func (p *purges) count() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.done)
}

func (p *purges) fail(err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.failure = err
}

// textKind holds any text that does not begin with "<".
func textKind() hypercache.Kind[string] {
	return hypercache.Kind[string]{
		Name: "doc",
		Normalize: func(_ string, body []byte) ([]byte, error) {
			if strings.HasPrefix(string(body), "<") {
				return nil, errors.New("looks like HTML")
			}
			return body, nil
		},
		Decode: func(_ string, body []byte) (string, error) { return string(body), nil },
		Size:   func(s string) int { return len(s) },
	}
}

// A node is a started store with one kind.
type node struct {
	*hypercache.Cache[string]
	t     testing.TB
	store *hypercache.Store
}

func start(t testing.TB, opts hypercache.Options) node { return startKind(t, opts, textKind()) }

func startKind(t testing.TB, opts hypercache.Options, kind hypercache.Kind[string]) node {
	t.Helper()
	if opts.Logger == nil {
		opts.Logger = slog.New(slog.DiscardHandler)
	}
	store, err := hypercache.New(opts)
	if err != nil {
		t.Fatal(err)
	}
	cache, err := hypercache.Register(store, kind)
	if err != nil {
		t.Fatal(err)
	}
	store.Start()
	t.Cleanup(store.Close)
	return node{cache, t, store}
}

// read returns the document, or "404", "503" or another error's text.
func (n node) read(key string) string {
	value, err := n.Get(n.t.Context(), key)
	switch {
	case errors.Is(err, hypercache.ErrNotFound):
		return "404"
	case errors.Is(err, hypercache.ErrUnavailable):
		return "503"
	case err != nil:
		return err.Error()
	}
	return value
}

func (n node) want(key, want string) {
	n.t.Helper()
	if got := n.read(key); got != want {
		n.t.Fatalf("%s is %.80q, want %.80q", key, got, want)
	}
}

func (n node) wantFrom(key, want string, from hypercache.Level) {
	n.t.Helper()
	if got, info, err := n.GetWithSource(n.t.Context(), key); got != want || info.From != from || err != nil {
		n.t.Fatalf("%s is %.80q from %v, %v; want %.80q from %v", key, got, info.From, err, want, from)
	}
}

func (n node) eventually(key, want string) {
	n.t.Helper()
	testenv.Eventually(n.t, key+" to be "+want, func() bool { return n.read(key) == want })
}

func (n node) set(key, body string) hypercache.Outcome {
	n.t.Helper()
	return must(n.Set(n.t.Context(), key, []byte(body)))(n.t)
}

func (n node) refresh(key string) hypercache.Outcome {
	n.t.Helper()
	return must(n.Refresh(n.t.Context(), key))(n.t)
}

func (n node) copyIn(tier, key string) hypercache.Copy {
	copies := must(n.Inspect(n.t.Context(), key))(n.t)
	return copies[slices.IndexFunc(copies, func(c hypercache.Copy) bool { return c.Tier == tier })]
}

func must[T any](value T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return value
	}
}

func disk(t testing.TB) *disktier.Tier { return disktier.New(t.TempDir(), 0) }

// patient is a deadline that a loaded machine does not miss.
const patient = 10 * time.Second

func redisTier(t testing.TB, server *testenv.Redis, prefix string) *redistier.Tier {
	client := must(redistier.NewClient(redistier.Options{URL: server.URL, Timeout: patient}))(t)
	t.Cleanup(func() { _ = client.Close() })
	return redistier.New(client, prefix)
}

func s3Tier(t testing.TB, s3 *testenv.S3) *s3tier.Tier {
	tier := must(s3tier.New(s3tier.Options{
		Endpoint: s3.Endpoint, Bucket: s3.Bucket, Region: s3.Region, AccessKey: s3.AccessKey, SecretKey: s3.SecretKey, Prefix: "p/",
	}))(t)
	t.Cleanup(tier.Close)
	return tier
}

// A fleet is what its nodes share. Each part is optional.
type fleet struct {
	t      testing.TB
	origin *origin
	redis  *testenv.Redis
	s3     *testenv.S3
	purges purges
}

func (f *fleet) options() hypercache.Options {
	opts := hypercache.Options{
		Disk: disk(f.t), Purger: &f.purges, Revalidate: time.Hour,
		RedisTimeout: patient, S3Timeout: patient, SourceTimeout: 6 * patient,
	}
	if f.origin != nil {
		opts.Source = f.origin
	}
	if f.redis != nil {
		opts.Redis = redisTier(f.t, f.redis, "p:")
	}
	if f.s3 != nil {
		opts.S3 = s3Tier(f.t, f.s3)
	}
	return opts
}

func (f *fleet) node() node { return start(f.t, f.options()) }
