//go:build linux

package faults

import (
	"bufio"
	"flag"
	"fmt"
	"io"
	"net"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/configshield/configshield/internal/testing/testcaddy"
	"github.com/configshield/configshield/internal/testing/testenv"
	"github.com/configshield/configshield/internal/wire"
)

var floodSize = flag.Int64("tokens", 20_000, "how many distinct unknown tokens a flood has")

const (
	unknownRate = 100
	// floodMemory is small, so that the absent keys of a short flood outweigh it.
	floodMemory = 4 * mib
	// heapGrowth leaves room for the buffers of the connections that a flood
	// opens to Redis, S3 and the origin, but not for an entry for each token.
	heapGrowth = 6 * mib
)

// A caller is one connection to a node, cheaper than net/http's so that the
// node gets most of the machine.
type caller struct {
	conn    net.Conn
	replies *bufio.Reader
}

func dial(tb testing.TB, url string) *caller {
	conn, err := net.Dial("tcp", strings.TrimPrefix(url, "http://"))
	check(tb, err)
	tb.Cleanup(func() { _ = conn.Close() })
	return &caller{conn, bufio.NewReader(conn)}
}

// status asks for a token's config. It is 0 if there was no whole reply.
func (c *caller) status(token string) int {
	_ = c.conn.SetDeadline(time.Now().Add(time.Minute))
	if _, err := io.WriteString(c.conn, "GET /remote_config/"+token+" HTTP/1.1\r\nHost: shield\r\n\r\n"); err != nil {
		return 0
	}
	resp, err := http.ReadResponse(c.replies, nil)
	if err != nil || resp.Body.Close() != nil {
		return 0
	}
	return resp.StatusCode
}

// unknownToken has the length of a real one.
func unknownToken(i int64) string { return fmt.Sprintf("phc_%043d", i) }

func isRefusal(status int) bool {
	return status == http.StatusNotFound || status == http.StatusServiceUnavailable
}

// flood asks for floodSize unknown tokens. It calls meanwhile steps times,
// evenly through the flood, which goes on during each call.
func flood(t *testing.T, n *testcaddy.Node, steps int, meanwhile func(step int)) {
	var next atomic.Int64
	var callers sync.WaitGroup
	defer callers.Wait()
	defer next.Store(*floodSize)
	start, reached := time.Now(), make(chan struct{}, steps)
	for range 16 {
		c := dial(t, n.URL)
		callers.Go(func() {
			for i := next.Add(1); i <= *floodSize; i = next.Add(1) {
				if i*int64(steps)%*floodSize < int64(steps) {
					reached <- struct{}{}
				}
				if status := c.status(unknownToken(i)); !isRefusal(status) && !t.Failed() {
					t.Errorf("an unknown token got %d", status)
				}
			}
		})
	}
	for step := range steps {
		<-reached
		meanwhile(step)
	}
	callers.Wait()
	t.Logf("%d tokens in %v", *floodSize, time.Since(start).Round(time.Millisecond))
}

func teamBody(token string) string {
	return fmt.Sprintf(`{"pad":%q,"team":%q}`, strings.Repeat("config ", 300), token)
}

func wantTeam(tb testing.TB, n *testcaddy.Node, token, tier string) {
	tb.Helper()
	if reply := n.Config(token); reply.Body != teamBody(token) || reply.Tier() != tier {
		tb.Fatalf("%s: %v from %q, want its config from %s", token, reply, reply.Tier(), tier)
	}
}

// wantMemoryBounded returns a check that the flood left nothing behind but
// absent keys in their own share of memory.
func wantMemoryBounded(t *testing.T, n *testcaddy.Node) (after func()) {
	before := heap(t, n)
	return func() {
		live := heap(t, n)
		memory := ask[wire.Stats](t, n, "stats").Memory
		t.Logf("the heap grew by %d KiB; peak RSS %d MiB; %d absent keys in memory", (live-before)/kib, peakRSS(t, n)/mib, memory.Misses)
		if live-before > heapGrowth || memory.Bytes > memory.Limit || memory.Evictions > 0 {
			t.Errorf("the heap grew by %d bytes, and memory is %+v", live-before, memory)
		}
	}
}

func TestFloodIsRationedAndKnownTeamsAreServedThroughout(t *testing.T) {
	const teams = 40
	origin, redis, s3 := testcaddy.StartOrigin(t), testenv.StartRedis(t), testenv.StartS3(t)
	n := testcaddy.Start(t, testcaddy.Config{
		Shield: origin.Source() + testcaddy.Redis(redis.URL+"?pool_size=8") + testcaddy.S3(s3) + fmt.Sprintf("revalidate 1h\nmemory %d", floodMemory),
	})
	tiers := []string{"memory", "redis", "disk"}
	team := func(tier string, i int) string { return fmt.Sprint("phc_", tier, i) }
	for i := range teams {
		for _, tier := range tiers {
			token := team(tier, i)
			origin.SetConfig(token, teamBody(token))
			want(t, n.Control(http.MethodPost, "documents/remote_config/"+token+"/refresh", ""), http.StatusOK)
			if tier != "memory" {
				evict(t, n, token)
			}
		}
	}
	stored := func(dir, tier string) []string {
		return slices.DeleteFunc(filesIn(dir), func(path string) bool { return !holds(path, "/phc_"+tier) })
	}
	disk := filepath.Join(n.StateDir(), "cache", "live")
	removeAll(t, teams, stored(disk, "redis"))
	removeAll(t, 2*teams, slices.Concat(stored(s3.Dir, "redis"), stored(s3.Dir, "disk")))
	// Last, or the node could restore them from S3.
	for i := range teams {
		check(t, redis.Client.Del(t.Context(), redisKeyOf(t, redis, team("disk", i))).Err())
	}

	memoryBounded := wantMemoryBounded(t, n)
	start, fetches, keys := time.Now(), origin.Requests(), redis.Client.DBSize(t.Context()).Val()
	flood(t, n, teams, func(i int) {
		for _, tier := range tiers {
			wantTeam(t, n, team(tier, i), tier)
		}
	})
	for i := range teams {
		wantTeam(t, n, team("memory", i), "memory")
	}

	// The budget starts with a second's worth, and each team from the disk is confirmed once.
	fetches, keys = origin.Requests()-fetches, redis.Client.DBSize(t.Context()).Val()-keys
	seconds := time.Since(start).Seconds()
	t.Logf("the origin got %d requests in %.1fs; Redis has %d more keys", fetches, seconds, keys)
	if limit := int(unknownRate*(seconds+1)) + teams; fetches > limit || fetches < unknownRate {
		t.Errorf("the origin got %d requests, want %d to %d", fetches, unknownRate, limit)
	}
	if limit := int64(min(fetches, 10_000+int(seconds)) + 3*teams); keys > limit {
		t.Errorf("Redis has %d more keys, over %d", keys, limit)
	}
	if left := slices.Concat(stored(n.StateDir(), "0"), stored(s3.Dir, "0")); len(left) > 0 {
		t.Errorf("%d unknown tokens were stored, as in %s", len(left), left[0])
	}
	memoryBounded()
}

// With nothing behind Redis to protect there is no ration, so every token of
// the flood reaches memory.
func TestFloodWithNoSourceEvictsNoTeamAndStoresNothing(t *testing.T) {
	const teams = 100
	redis := testenv.StartRedis(t)
	n := testcaddy.Start(t, testcaddy.Config{Shield: testcaddy.Redis(redis.URL+"?pool_size=8") + fmt.Sprintf("memory %d", floodMemory)})
	team := func(i int) string { return fmt.Sprint("phc_team", i) }
	for i := range teams {
		want(t, n.Control(http.MethodPut, "documents/remote_config/"+team(i), teamBody(team(i))), http.StatusOK)
	}
	memoryBounded := wantMemoryBounded(t, n)
	flood(t, n, teams, func(i int) { wantTeam(t, n, team(i), "memory") })
	keys := redis.Client.Keys(t.Context(), redisPrefix+"live/*").Val()
	if files := filesIn(filepath.Join(n.StateDir(), "cache")); len(keys) != teams || len(files) != teams {
		t.Errorf("%d teams take %d keys in Redis and %d files", teams, len(keys), len(files))
	}
	memoryBounded()
}

// BenchmarkHitsInAFlood measures hits on 16 connections: alone, beside a flood
// on others, and beside as many others that ask for hits too. Each connection
// asks as fast as it is answered, and the kernel shares the cores out. The
// three take turns, so that all see the same machine.
func BenchmarkHitsInAFlood(b *testing.B) {
	const hitters, turn = 16, 500 * time.Millisecond
	for _, others := range []int{4, 8, 16} {
		b.Run(fmt.Sprint("connections=", others), func(b *testing.B) {
			origin, redis, s3 := testcaddy.StartOrigin(b), testenv.StartRedis(b), testenv.StartS3(b)
			origin.SetConfig("phc_hot", teamBody("phc_hot"))
			// The budget fills during all three turns and is spent in one.
			n := testcaddy.Start(b, testcaddy.Config{
				Shield: origin.Source() + testcaddy.Redis(redis.URL) + testcaddy.S3(s3) + fmt.Sprint("unknown_rate ", unknownRate/3),
			})
			callers := make([]*caller, hitters+others)
			for i := range callers {
				callers[i] = dial(b, n.URL)
			}
			var tokens, alone, inFlood, inCrowd, crowd atomic.Int64
			hit := func(count *atomic.Int64) func(*caller) bool {
				return func(c *caller) bool { count.Add(1); return c.status("phc_hot") == http.StatusOK }
			}
			run := func(hits *atomic.Int64, other func(*caller) bool) {
				var running sync.WaitGroup
				end := time.Now().Add(turn)
				for i, c := range callers {
					ask := other
					if i < hitters {
						ask = hit(hits)
					}
					running.Go(func() {
						for ask != nil && time.Now().Before(end) {
							if !ask(c) {
								b.Error("a request got the wrong status")
								return
							}
						}
					})
				}
				running.Wait()
			}
			for b.Loop() {
				run(&alone, nil)
				run(&inFlood, func(c *caller) bool { return isRefusal(c.status(unknownToken(tokens.Add(1)))) })
				run(&inCrowd, hit(&crowd))
			}
			seconds := float64(b.N) * turn.Seconds()
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(float64(alone.Load())/seconds, "hits/s")
			b.ReportMetric(float64(tokens.Load())/seconds, "tokens/s")
			b.ReportMetric(float64(inFlood.Load())/float64(alone.Load()), "of-alone")
			b.ReportMetric(float64(inFlood.Load())/float64(inCrowd.Load()), "of-crowded")
		})
	}
}

// BenchmarkFrozenRedis compares two nodes, turn by turn: one whose Redis works,
// and one whose Redis is frozen and whose breaker has opened. A miss is a team
// that only the origin has.
func BenchmarkFrozenRedis(b *testing.B) {
	origin := testcaddy.StartOrigin(b)
	origin.Override(func(w http.ResponseWriter, r *http.Request) { _, _ = io.WriteString(w, teamBody(r.URL.Path)) })
	type side struct {
		*caller
		hits, misses []time.Duration
	}
	var well, ill side
	for _, s := range []*side{&well, &ill} {
		redis := testenv.StartRedis(b)
		n := testcaddy.Start(b, testcaddy.Config{Shield: origin.Source() + "redis " + redis.URL})
		want(b, n.Config("phc_hot"), http.StatusOK)
		if s.caller = dial(b, n.URL); s == &ill {
			redis.Freeze()
			n.Await("the breaker to open", func() bool { return ask[wire.Stats](b, n, "stats").Dependencies[0].State == "down" })
		}
	}
	timed := func(c *caller, token string) time.Duration {
		start := time.Now()
		if status := c.status(token); status != http.StatusOK {
			b.Fatalf("%s got %d", token, status)
		}
		return time.Since(start)
	}
	for i := int64(0); b.Loop(); i++ {
		for _, s := range []*side{&well, &ill} {
			s.misses = append(s.misses, timed(s.caller, unknownToken(i)))
			s.hits = append(s.hits, timed(s.caller, "phc_hot"))
		}
	}
	millis := func(times []time.Duration, percentile int) float64 {
		slices.Sort(times)
		return times[len(times)*percentile/100].Seconds() * 1000
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(millis(ill.hits, 50)/millis(well.hits, 50), "hit-p50-ratio")
	b.ReportMetric(millis(ill.misses, 50)-millis(well.misses, 50), "miss-p50-lost-ms")
	b.ReportMetric(millis(ill.misses, 99)-millis(well.misses, 99), "miss-p99-lost-ms")
}
