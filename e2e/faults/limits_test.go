//go:build linux

package faults

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"context"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"io"
	"math/rand/v2"
	"net/http"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/configshield/configshield/internal/envelope"
	"github.com/configshield/configshield/internal/testing/standin/posthog"
	"github.com/configshield/configshield/internal/testing/testcaddy"
	"github.com/configshield/configshield/internal/testing/testenv"
)

const (
	// A bomb unpacks to far more than a capped node may grow by.
	bombSize = 1000 * mib
	rssCap   = 160 * mib
	// raceCost is less than the race detector multiplies memory by, which it
	// would do to an unpacked bomb too.
	raceCost = 3

	configRoute = "documents/remote_config/phc_a"
	goodConfig  = `{"v":"good"}`
)

// startCapped starts a node that takes documents of up to 2 MiB, and fails the
// test if its peak memory grows by more than rssCap. A limit on the address
// space would do for a plain binary, but the race detector cannot run under one.
func startCapped(t *testing.T, shield string) *testcaddy.Node {
	n := testcaddy.Start(t, testcaddy.Config{Shield: shield + "\nmax_document 2MiB"})
	before := peakRSS(t, n)
	t.Cleanup(func() {
		grown := peakRSS(t, n) - before
		t.Logf("peak RSS grew by %d MiB", grown/mib)
		limit := int64(rssCap)
		if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
			limit *= raceCost
		}
		if grown > limit {
			t.Errorf("that is over %d MiB", limit/mib)
		}
	})
	return n
}

// sized returns a canonical config of exactly size bytes.
func sized(size int) string { return `{"a":"` + strings.Repeat("x", size-8) + `"}` }

// nested returns a config that is depth levels deep.
func nested(depth int) string {
	return `{"a":` + strings.Repeat("[", depth-1) + strings.Repeat("]", depth-1) + "}"
}

func gzipped(text string) string {
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	_, _ = io.WriteString(w, text) // a buffer cannot fail
	_ = w.Close()
	return packed.String()
}

// gzipBomb is valid JSON: an empty object after bombSize spaces.
func gzipBomb() string {
	return strings.Repeat(gzipped(strings.Repeat(" ", mib)), bombSize/mib) + gzipped("{}")
}

func TestDefaultLimitOnDocumentSizeIsExact(t *testing.T) {
	n := testcaddy.Start(t, testcaddy.Config{})
	want(t, n.Control(http.MethodPut, configRoute, gzipped(sized(16*mib+1)), "Content-Encoding", "gzip"),
		http.StatusRequestEntityTooLarge, "max_document", "16 MiB")
	want(t, n.Control(http.MethodPut, configRoute, sized(16*mib)), http.StatusOK)
	n.Stop()
	n.Start()
	if reply := n.Config("phc_a"); reply.Body != sized(16*mib) {
		t.Errorf("after a restart: %v", reply)
	}
}

func TestPublishPastALimitIsRefusedByName(t *testing.T) {
	n := startCapped(t, "")
	want(t, n.Control(http.MethodPut, configRoute, nested(512)), http.StatusOK)
	want(t, n.Control(http.MethodPut, configRoute, goodConfig), http.StatusOK)
	want(t, n.Control(http.MethodPut, configRoute, nested(513)), http.StatusBadRequest, "nested more than 512 levels")
	want(t, n.Control(http.MethodPut, configRoute, strings.Repeat("[", 2*mib)), http.StatusBadRequest, "nested more than 512 levels")
	want(t, n.Control(http.MethodPut, configRoute, gzipBomb(), "Content-Encoding", "gzip"), http.StatusRequestEntityTooLarge, "max_document")
	want(t, n.Config("phc_a"), http.StatusOK, goodConfig)
}

func TestEndlessRequestBodyIsRefusedByName(t *testing.T) {
	n := startCapped(t, "")
	chunk := fmt.Sprintf("%x\r\n%s\r\n", 64*kib, strings.Repeat(" ", 64*kib))
	for _, c := range []struct{ method, route, limit string }{
		{http.MethodPut, configRoute, "max_document is 2.0 MiB"},
		{http.MethodPost, "purge_cache", "2.0 MiB"},
		{http.MethodPost, "warm", "16 MiB"},
	} {
		for _, framing := range []string{"Transfer-Encoding: chunked", fmt.Sprint("Content-Length: ", bombSize)} {
			admin := dial(t, "http://"+n.Admin)
			check(t, admin.conn.SetDeadline(time.Now().Add(time.Minute)))
			sent := make(chan struct{})
			go func() {
				defer close(sent)
				_, err := fmt.Fprintf(admin.conn, "%s /config_shield/default/%s HTTP/1.1\r\nHost: %s\r\n%s\r\n\r\n", c.method, c.route, n.Admin, framing)
				for i := 0; err == nil && i < bombSize/len(chunk); i++ {
					_, err = io.WriteString(admin.conn, chunk)
				}
			}()
			resp, err := http.ReadResponse(admin.replies, nil)
			check(t, err)
			body, _ := io.ReadAll(resp.Body)
			_, _ = resp.Body.Close(), admin.conn.Close()
			<-sent
			want(t, testcaddy.Reply{Status: resp.StatusCode, Body: string(body)}, http.StatusRequestEntityTooLarge, c.limit)
		}
	}
}

func TestSourcePastALimitIsRefusedByNameAndTheGoodDocumentStays(t *testing.T) {
	origin := testcaddy.StartOrigin(t)
	origin.SetConfig("phc_a", goodConfig)
	n := startCapped(t, origin.Source())
	want(t, n.Config("phc_a"), http.StatusOK)
	for _, c := range []struct {
		encoding, body string
		repeat         int
		limit          string
	}{
		{"", sized(2*mib + 1), 1, "max_document"},
		{"", strings.Repeat(" ", mib), bombSize / mib, "max_document"},
		{"gzip", gzipBomb(), 1, "max_document"},
		{"", nested(513), 1, "nested more than 512 levels"},
	} {
		origin.Override(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Encoding", c.encoding)
			for range c.repeat {
				if _, err := io.WriteString(w, c.body); err != nil {
					return
				}
			}
		})
		want(t, n.Control(http.MethodPost, configRoute+"/refresh", ""), http.StatusBadGateway, c.limit)
		want(t, n.Config("phc_a"), http.StatusOK, goodConfig)
		want(t, n.Config("phc_unseen"), http.StatusServiceUnavailable)
	}
}

// zstdFrame returns a frame of size spaces that claims to hold claimed bytes.
func zstdFrame(claimed, size int) []byte {
	const block, runLength = 128 * kib, 1 << 1
	frame := binary.LittleEndian.AppendUint32([]byte{0x28, 0xb5, 0x2f, 0xfd, 0xa0}, uint32(claimed))
	for ; size > 0; size -= block {
		header := block<<3 | runLength
		if size <= block {
			header |= 1
		}
		frame = append(frame, byte(header), byte(header>>8), byte(header>>16), ' ')
	}
	return frame
}

// packedEnvelope returns a stored value whose checksums are right.
func packedEnvelope(packed []byte) []byte {
	const fixedSize = 76
	now := time.Now().UnixMicro()
	value := envelope.Encode(&envelope.Record{Head: envelope.Head{Revision: uint64(now), Checked: now}, Body: make([]byte, 4*kib)})
	value = append(value[:fixedSize], packed...)
	binary.BigEndian.PutUint32(value[envelope.HeadSize:], crc32.Checksum(value[envelope.HeadSize+4:], crc32.MakeTable(crc32.Castagnoli)))
	return value
}

func TestStoredValueCannotUnpackPastTheLimit(t *testing.T) {
	origin, redis := testcaddy.StartOrigin(t), testenv.StartRedis(t)
	n := startCapped(t, origin.Source()+testcaddy.Redis(redis.URL))
	origin.SetConfig("phc_a", goodConfig)
	want(t, n.Config("phc_a"), http.StatusOK)
	for token, c := range map[string]struct {
		packed []byte
		cause  string
	}{
		"phc_honest": {zstdFrame(bombSize, bombSize), "max_document"},
		"phc_lying":  {zstdFrame(mib, bombSize), "corrupt"},
		"phc_frames": {bytes.Repeat(zstdFrame(mib, mib), bombSize/mib), "corrupt"},
	} {
		key := strings.Replace(redisKeyOf(t, redis, "phc_a"), "phc_a", token, 1)
		check(t, redis.Client.Set(t.Context(), key, packedEnvelope(c.packed), 0).Err())
		if got := copyIn(t, n, "redis", "documents/remote_config/"+token); !strings.Contains(got.Error, c.cause) {
			t.Errorf("%s is %s %q, want %s", token, got.State, got.Error, c.cause)
		}
		origin.SetConfig(token, goodConfig)
		want(t, n.Config(token), http.StatusOK, goodConfig)
		if got := copyIn(t, n, "redis", "documents/remote_config/"+token); got.State != "document" {
			t.Errorf("%s was not replaced: %s", token, got.Error)
		}
	}
}

const restrictedConfig = `{"sessionRecording":{"domains":["https://*.example.com"],"endpoint":"/s/"}}`

func site(i int) string { return fmt.Sprintf("https://site%d.example.com", i) }

func TestSitesPastTheLimitGetRecordingOffAndTheLogSaysWhy(t *testing.T) {
	server := posthog.Start(t, posthog.Project{Token: "phc_a", Config: restrictedConfig})
	n := startCapped(t, "source posthog "+server.URL+"\nmax_sites 10\nrevalidate 1h")
	for i := range 10 {
		want(t, n.Config("phc_a", "Origin", site(i)), http.StatusOK, `"endpoint"`)
	}
	asked := server.Count("/")
	for i := 10; i < 1000; i++ {
		reply := want(t, n.Config("phc_a", "Origin", site(i)), http.StatusOK, `"sessionRecording":false`)
		if got := reply.Header.Get("Cache-Control"); got != "no-store" {
			t.Fatalf("Cache-Control: %s", got)
		}
	}
	want(t, n.Config("phc_a", "Origin", site(0)), http.StatusOK, `"endpoint"`)
	if more := server.Count("/") - asked; more > 0 || !strings.Contains(n.Log(), "limit of learnt sites") {
		t.Errorf("PostHog got %d more requests, and the log is:\n%s", more, n.Log())
	}
}

// openStream returns the status, and the first event or the refusal.
func openStream(ctx context.Context, tb testing.TB, n *testcaddy.Node) testcaddy.Reply {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, n.URL+"/remote_config/phc_a/events", nil)
	check(tb, err)
	req.Close = true
	resp, err := http.DefaultClient.Do(req)
	check(tb, err)
	context.AfterFunc(ctx, func() { _ = resp.Body.Close() })
	lines := bufio.NewScanner(resp.Body)
	for lines.Scan() && !strings.Contains(lines.Text(), "{") {
	}
	return testcaddy.Reply{Status: resp.StatusCode, Body: lines.Text()}
}

func TestStreamsPastTheLimitAreRefusedByName(t *testing.T) {
	n := startCapped(t, "max_streams 100")
	want(t, n.Control(http.MethodPut, configRoute, goodConfig), http.StatusOK)
	ctx, hangUp := context.WithCancel(t.Context())
	defer hangUp()
	for range 100 {
		want(t, openStream(ctx, t, n), http.StatusOK, goodConfig)
	}
	for range 200 {
		want(t, openStream(ctx, t, n), http.StatusServiceUnavailable, "too_many_streams")
	}
	want(t, n.Config("phc_a"), http.StatusOK)
	hangUp()
	n.Await("a place to be free", func() bool { return openStream(t.Context(), t, n).Status == http.StatusOK })
}

// realistic returns a config of about size bytes, with many small members in
// no order, that compresses as text does.
func realistic(size int) string {
	random := rand.New(rand.NewPCG(1, 1))
	var members []string
	for length := 0; length < size; length += len(members[len(members)-1]) {
		members = append(members, fmt.Sprintf(`"flag-%x": {"rollout": %d, "name": "Experiment %d", "on": true}`, random.Uint64(), random.IntN(100), random.Uint32()))
	}
	return "{" + strings.Join(members, ",\n") + "}"
}

// BenchmarkTenTimesTheUsual does each job at a usual size and at ten times
// that, in turn. It reports the ratio of the median times, and of the bytes
// that the node allocated; 10 is linear.
func BenchmarkTenTimesTheUsual(b *testing.B) {
	// A job prepares a piece of work, which is then measured.
	type job func(size int) (work func())
	origin := testcaddy.StartOrigin(b)
	postHog := posthog.Start(b)
	n := testcaddy.Start(b, testcaddy.Config{Shield: origin.Source() + testcaddy.Redis(testenv.StartRedis(b).URL)})
	learner := testcaddy.Start(b, testcaddy.Config{Shield: "source posthog " + postHog.URL + "\nunknown_rate 100000\nrevalidate 1h"})
	serial := 0
	// fresh makes a config differ from all before it, so that no work is reused.
	fresh := func(config string) string {
		serial++
		return fmt.Sprintf(`{"serial":%d,%s`, serial, config[1:])
	}
	publish := func(body string, header ...string) func() {
		return func() { want(b, n.Control(http.MethodPut, configRoute, body, header...), http.StatusOK) }
	}
	for _, c := range []struct {
		name  string
		node  *testcaddy.Node
		usual int
		job   job
	}{
		{"publish", n, 100 * kib, func(size int) func() { return publish(fresh(realistic(size))) }},
		{"gzip-publish", n, 100 * kib, func(size int) func() { return publish(gzipped(fresh(realistic(size))), "Content-Encoding", "gzip") }},
		{"nesting", n, 50, func(depth int) func() {
			// Members out of order at every level are the worst case for sorting.
			level := `{"z":"` + strings.Repeat("x", kib) + `","a":`
			return publish(fresh(strings.Repeat(level, depth) + "0" + strings.Repeat("}", depth)))
		}},
		{"gzip-origin", n, 100 * kib, func(size int) func() {
			packed := gzipped(fresh(realistic(size)))
			origin.Override(func(w http.ResponseWriter, _ *http.Request) {
				w.Header().Set("Content-Encoding", "gzip")
				_, _ = io.WriteString(w, packed)
			})
			return func() { want(b, n.Control(http.MethodPost, configRoute+"/refresh", ""), http.StatusOK) }
		}},
		{"zstd-redis", n, 100 * kib, func(size int) func() {
			publish(fresh(realistic(size)))()
			evict(b, n, "phc_a")
			return func() { want(b, n.Config("phc_a"), http.StatusOK) }
		}},
		{"streams", n, 100, func(count int) func() {
			publish(goodConfig)()
			return func() {
				ctx, hangUp := context.WithCancel(b.Context())
				defer hangUp()
				for range count {
					want(b, openStream(ctx, b, n), http.StatusOK)
				}
			}
		}},
		{"sites", learner, 20, func(count int) func() {
			serial++
			token := fmt.Sprint("phc_", serial)
			postHog.Set(posthog.Project{Token: token, Config: restrictedConfig})
			return func() {
				for i := range count {
					want(b, learner.Config(token, "Origin", site(i)), http.StatusOK, `"endpoint"`)
				}
			}
		}},
	} {
		b.Run(c.name, func(b *testing.B) {
			var times, sizes [2][]float64
			for b.Loop() {
				for i, size := range []int{c.usual, 10 * c.usual} {
					work := c.job(size)
					before, start := allocated(b, c.node), time.Now()
					work()
					times[i] = append(times[i], time.Since(start).Seconds())
					sizes[i] = append(sizes[i], allocated(b, c.node)-before)
				}
			}
			median := func(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(median(times[1])*1000, "large-ms")
			b.ReportMetric(median(times[1])/median(times[0]), "time-ratio")
			b.ReportMetric(median(sizes[1])/median(sizes[0]), "memory-ratio")
		})
	}
}
