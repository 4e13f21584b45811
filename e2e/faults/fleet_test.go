//go:build linux

package faults

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/configshield/configshield/internal/testing/standin/cloudflare"
	"github.com/configshield/configshield/internal/testing/testcaddy"
	"github.com/configshield/configshield/internal/testing/testenv"
)

const (
	fleetSize = 3
	// Each fault changes two groups of documents, and the next takes others, so
	// that a late purge or refresh of one does not make good the loss of another's.
	groupCount = 6
	// maxComplaints keeps one fault from filling the log.
	maxComplaints = 20
)

// A fleet is three nodes, all that is behind them, and a CDN in front of each.
type fleet struct {
	t    *testing.T
	rand *rand.Rand

	nodes [fleetSize]*node
	// origin is nil where documents are only published.
	origin     *testcaddy.Origin
	redis      *testenv.Redis
	s3         *testenv.S3
	cloudflare *cloudflare.StandIn
	proxies    map[string]*proxy
	// link carries the last node's calls to Redis, and no other's.
	link   *proxy
	config testcaddy.Config

	groups    [groupCount][]*document
	documents []*document

	reads, dropped, writes, unacknowledged, complaints atomic.Int64
}

type node struct {
	*testcaddy.Node
	index int
	edge  string
	// up is locked while the node is not running.
	up sync.RWMutex
	// reloads is odd while the node is being reloaded.
	reloads atomic.Int64
}

func startFleet(t *testing.T, withSource bool) *fleet {
	f := &fleet{
		t: t, rand: rand.New(rand.NewPCG(*seed, 0)),
		redis: testenv.StartRedis(t), s3: testenv.StartS3(t), cloudflare: cloudflare.Start(t, cloudflare.Options{Plan: "enterprise"}),
	}
	// The long run has the default deadlines. In the short one a loaded machine
	// must not add faults of its own to those that are being made.
	redisTimeout, s3Timeout := 250*time.Millisecond, 2*time.Second
	if *length == 0 {
		redisTimeout, s3Timeout = time.Second, 3*time.Second
	}
	api := strings.TrimSuffix(strings.TrimPrefix(f.cloudflare.BaseURL, "http://"), cloudflare.APIPath)
	f.proxies = map[string]*proxy{
		"Redis":      startProxy(t, f.redis.Addr, redisTimeout*5/4),
		"S3":         startProxy(t, f.s3.Addr, time.Second),
		"Cloudflare": startProxy(t, api, 2*time.Second),
	}
	f.config = testcaddy.Config{
		Shield: fmt.Sprintf(`revalidate 1h
			document %s {
				revalidate 1s
			}
			redis {env.REDIS_URL} {
				timeout %s
			}
			s3 %s {
				endpoint http://%s
				region %s
				access_key %s
				secret_key %s
				timeout %s
			}
			purge cloudflare {
				zone %s
				api_token %s
				plan enterprise
				base_url http://%s
			}
			`, polled, redisTimeout,
			f.s3.Bucket, f.proxies["S3"].addr, f.s3.Region, f.s3.AccessKey, f.s3.SecretKey, s3Timeout,
			cloudflare.Zone, cloudflare.Token, f.proxies["Cloudflare"].addr+cloudflare.APIPath),
		// The CDN outlasts the test, so only a purge changes what it serves.
		Site: "remote_config {\ncdn_ttl 24h\n}\nshield_document /" + polled + "/* " + polled + " {\ncdn_ttl 24h\n}",
	}
	if withSource {
		f.origin = testcaddy.StartOrigin(t)
		f.proxies["source"] = startProxy(t, strings.TrimPrefix(f.origin.URL, "http://"), 2*time.Second)
		f.config.Shield += "source http http://" + f.proxies["source"].addr + "\n"
	}
	f.link = startProxy(t, f.proxies["Redis"].addr, 0)
	for i := range f.nodes {
		redis := f.proxies["Redis"]
		if i == fleetSize-1 {
			redis = f.link
		}
		n := &node{Node: testcaddy.New(t, f.config, fmt.Sprintf("REDIS_URL=redis://%s?pool_size=%d", redis.addr, redisPool)), index: i}
		n.edge = f.cloudflare.StartEdge(t, n.URL)
		n.start(t)
		f.nodes[i] = n
	}
	for g := range f.groups {
		for i, kind := range []string{"remote_config", "remote_config", "remote_config", polled} {
			f.groups[g] = append(f.groups[g], &document{kind: kind, key: fmt.Sprintf("phc_%d_%d", g, i)})
		}
		f.documents = append(f.documents, f.groups[g]...)
	}

	f.mustWrite(f.documents, f.nodes[:])
	for _, n := range f.nodes {
		for _, d := range f.documents {
			n.awaitPath(t, d.path(), d.body(1))
		}
	}
	return f
}

// awaitPath waits until the node serves body at path.
func (n *node) awaitPath(tb testing.TB, path, body string) {
	tb.Helper()
	testenv.Eventually(tb, path+" to be served", func() bool { return n.Get(path).Body == body })
}

// start runs the node without root's right to write where it may not.
func (n *node) start(tb testing.TB) {
	cmd := n.Command("run", "--config", n.Caddyfile())
	if os.Geteuid() == 0 {
		cmd.Path = testenv.Tool(tb, "setpriv")
		cmd.Args = slices.Concat([]string{"setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"}, cmd.Args)
	}
	n.StartCommand(cmd)
}

func (f *fleet) complain(format string, args ...any) {
	f.t.Helper()
	if f.complaints.Add(1) <= maxComplaints {
		f.t.Errorf(format, args...)
	}
}

// get asks again if a reload drops the connection before any handler has seen
// it. Caddy does that to connections that are new when it closes the old
// listener, with or without a shield; the CDN then makes up an empty 502.
func (f *fleet) get(n *node, url string) (reply testcaddy.Reply) {
	for range 4 {
		before := n.reloads.Load()
		reply = n.Do(http.MethodGet, url, "")
		unanswered := reply.Status == 0 || reply.Status == http.StatusBadGateway && reply.Body == ""
		if !unanswered || before%2 == 0 && n.reloads.Load() == before {
			break
		}
		f.dropped.Add(1)
	}
	return reply
}

// read asks a node for a document, judges the reply, and returns its version.
// A node that is down is not asked, and has version 0.
func (f *fleet) read(n *node, d *document) int64 {
	if !n.up.TryRLock() {
		return 0
	}
	defer n.up.RUnlock()
	floor := d.floors[n.index].Load()
	reply := f.get(n, n.URL+d.path())
	f.reads.Add(1)
	version, err := d.versionOf(reply)
	switch {
	case err != nil:
		f.complain("node %d, %s: %v", n.index, d.key, err)
	case version < floor:
		f.complain("node %d, %s: went back from version %d to %d, from %s", n.index, d.key, floor, version, reply.Tier())
	}
	raise(&d.floors[n.index], version)
	return version
}

// readEdge is read through the CDN, which may be behind but never wrong.
func (f *fleet) readEdge(n *node, d *document) int64 {
	if !n.up.TryRLock() {
		return 0
	}
	defer n.up.RUnlock()
	version, err := d.versionOf(f.get(n, n.edge+d.path()))
	if err != nil {
		f.complain("the CDN of node %d, %s: %v", n.index, d.key, err)
	}
	return version
}

// load reads every document in turn from each node and its CDN until stop.
func (f *fleet) load(every time.Duration) (stop func()) {
	ctx, cancel := context.WithCancel(f.t.Context())
	var readers sync.WaitGroup
	reader := func(n *node, every time.Duration, read func(*node, *document) int64) {
		ticker := time.NewTicker(every)
		defer ticker.Stop()
		for i := 0; ctx.Err() == nil; i++ {
			read(n, f.documents[i%len(f.documents)])
			<-ticker.C
		}
	}
	for _, n := range f.nodes {
		readers.Go(func() { reader(n, every, f.read) })
		readers.Go(func() { reader(n, 3*every, f.readEdge) })
	}
	return func() {
		cancel()
		readers.Wait()
	}
}

// write makes a new version and tells a node of it, as the document's owner
// would, and reports whether the fleet now owes that version. One document has
// one writer at a time.
func (f *fleet) write(n *node, d *document) bool {
	f.writes.Add(1)
	return f.offer(n, d, d.latest.Add(1))
}

func (f *fleet) offer(n *node, d *document, version int64) bool {
	var reply testcaddy.Reply
	if f.origin == nil {
		reply = n.Control(http.MethodPut, d.route(), d.body(version))
	} else {
		f.origin.Set(d.kind, d.key, d.body(version))
		if d.kind == polled {
			d.owed.Store(version)
			return true
		}
		reply = n.Control(http.MethodPost, d.route()+"/refresh", "")
	}
	switch reply.Status {
	case http.StatusOK:
		d.owed.Store(version)
		raise(&d.floors[n.index], version)
	case http.StatusServiceUnavailable, 0:
		f.unacknowledged.Add(1)
	default:
		f.complain("node %d, a write of %s: %v", n.index, d.key, reply)
	}
	return reply.Status == http.StatusOK
}

// writeAll writes each document once, all at a time, each through some node.
func (f *fleet) writeAll(documents []*document, through []*node) {
	var writers sync.WaitGroup
	first := f.rand.IntN(len(through))
	for i, d := range documents {
		writers.Go(func() { f.write(through[(first+i)%len(through)], d) })
	}
	writers.Wait()
}

// mustWrite is writeAll, but sends a write again until it is acknowledged.
func (f *fleet) mustWrite(documents []*document, through []*node) {
	f.writeAll(documents, through)
	for _, d := range documents {
		version := d.latest.Load()
		testenv.Eventually(f.t, "a write of "+d.key+" to be acknowledged", func() bool {
			return d.owed.Load() == version || f.offer(through[0], d, version)
		})
	}
}

// await waits until no document has a defect, and returns how long that took.
func (f *fleet) await(what string, documents []*document, defect func(*document) string) time.Duration {
	f.t.Helper()
	start, last := time.Now(), ""
	defer func() {
		if last != "" {
			f.t.Log(last)
		}
	}()
	documents = slices.Clone(documents)
	testenv.Eventually(f.t, what, func() bool {
		last = ""
		documents = slices.DeleteFunc(documents, func(d *document) bool {
			found := defect(d)
			if found != "" {
				last += fmt.Sprintf("%s, with version %d owed and %d offered: %s\n", d.key, d.owed.Load(), d.latest.Load(), found)
			}
			return found == ""
		})
		return len(documents) == 0
	})
	return time.Since(start)
}

// awaitNodes waits until all nodes serve one version, and not an earlier one
// than is owed.
func (f *fleet) awaitNodes() time.Duration {
	f.t.Helper()
	return f.await("the nodes to agree", f.documents, func(d *document) string {
		var versions []int64
		for _, n := range f.nodes {
			versions = append(versions, f.read(n, d))
		}
		if slices.Min(versions) < max(d.owed.Load(), slices.Max(versions)) {
			return fmt.Sprint("the nodes serve ", versions)
		}
		return ""
	})
}

// awaitCDN waits until every CDN serves what its node does.
func (f *fleet) awaitCDN() time.Duration {
	f.t.Helper()
	return f.await("the CDN to be purged", f.documents, func(d *document) string {
		for _, n := range f.nodes {
			if own, cached := f.read(n, d), f.readEdge(n, d); cached != own {
				return fmt.Sprintf("node %d serves %d and its CDN %d", n.index, own, cached)
			}
		}
		return ""
	})
}

// awaitTiers waits until each of these tiers, as each node sees it, has what is owed.
func (f *fleet) awaitTiers(documents []*document, nodes []*node, tiers ...string) {
	f.t.Helper()
	f.await("the tiers to catch up", documents, func(d *document) string {
		for _, n := range nodes {
			for _, tier := range tiers {
				if c := copyIn(f.t, n.Node, tier, d.route()); !d.isOwed(c.ETag) {
					return fmt.Sprintf("the %s of node %d holds: %s %s %s", tier, n.index, c.State, c.ETag, c.Error)
				}
			}
		}
		return ""
	})
}
