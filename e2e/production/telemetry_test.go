package production

import (
	"encoding/hex"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	tracepb "go.opentelemetry.io/proto/otlp/trace/v1"
	"google.golang.org/protobuf/proto"

	"github.com/configshield/configshield/internal/testing/standin/cloudflare"
	"github.com/configshield/configshield/internal/testing/testcaddy"
	"github.com/configshield/configshield/internal/testing/testenv"
)

func wantSeries(t *testing.T, metrics string, series ...string) {
	t.Helper()
	for _, line := range series {
		if !strings.Contains(metrics, "\n"+line+"\n") {
			name, _, _ := strings.Cut(line, "{")
			have := slices.DeleteFunc(strings.Split(metrics, "\n"), func(l string) bool { return !strings.HasPrefix(l, name) || strings.HasSuffix(l, " 0") })
			t.Errorf("want %s, have:\n%s", line, strings.Join(have, "\n"))
		}
	}
}

func TestMetricsOfTwoShieldsSurviveReloadsAndHoldNoToken(t *testing.T) {
	t.Parallel()
	origin := testcaddy.StartOrigin(t)
	origin.SetConfig("phc_private", body(1))
	config := testcaddy.Config{
		Shield: origin.Source(),
		Global: "metrics\nconfig_shield other {\n" + origin.Source() + "}",
		Site:   "remote_config\nmetrics /metrics\nhandle_path /other/* {\nremote_config other\n}",
	}
	n := testcaddy.Start(t, config)
	reads := func(shield, result string, count int) string {
		return fmt.Sprintf(`configshield_reads_total{document="remote_config",result=%q,shield=%q} %d`, result, shield, count)
	}
	etag := n.Config("phc_private").Header.Get("ETag")
	n.Get("/other/remote_config/phc_private")
	n.Config("phc_private_unknown")

	for round, shield := range []string{config.Shield, config.Shield + "memory 64MiB\n", config.Shield + "posthog_metrics\n"} {
		if strings.Contains(scrape(t, n), "posthog_") {
			t.Error("PostHog's names are there without the setting")
		}
		config.Shield = shield
		reload(t, n, config)
		n.Config("phc_private")
		n.Config("phc_private", "If-None-Match", etag)
		n.Get("/other/remote_config/phc_private")
		wantSeries(t, scrape(t, n),
			reads("default", "hit_source", 1), reads("default", "missing", 1), reads("default", "hit_memory", 2*(round+1)),
			reads("other", "hit_source", 1), reads("other", "hit_memory", round+1),
			`configshield_not_modified_total{document="remote_config",shield="default"} `+strconv.Itoa(round+1),
			`configshield_source_duration_seconds_count{document="remote_config",result="found",shield="default"} 1`,
			`configshield_memory_limit_bytes{shield="default"} `+[]string{"2.68435456e+08", "6.7108864e+07", "2.68435456e+08"}[round])
	}

	publish(t, n, "phc_private", body(2))
	metrics := scrape(t, n)
	wantSeries(t, metrics,
		`posthog_hypercache_get_from_cache{namespace="array",result="hit_db",shield="default",value="config.json"} 1`,
		`posthog_remote_config_via_cache{result="hit_memory",shield="default"} 6`,
		`configshield_changes_total{cause="publish",document="remote_config",shield="default"} 1`)
	for _, name := range []string{"posthog_hypercache_sync", "posthog_hypercache_sync_duration_seconds_count"} {
		if !strings.Contains(metrics, "\n"+name+`{namespace="array",result="success",shield="default",value="config.json"}`) {
			t.Errorf("%s is missing", name)
		}
	}
	for line := range strings.Lines(metrics) {
		if strings.Contains(line, "phc_") || strings.HasPrefix(line, "posthog_") && strings.Contains(line, `"other"`) {
			t.Errorf("unwanted: %s", line)
		}
	}

	// Neither a reload that fails nor one that removes a shield harms the other's.
	if n.Reload(testcaddy.Config{Shield: config.Shield + "memory 1MiB", Site: "remote_config absent"}) == nil {
		t.Fatal("a bad config was loaded")
	}
	// Until the next good one, Caddy's admin endpoint has the failed config's registry.
	wantSeries(t, n.Get("/metrics").Body, reads("default", "hit_memory", 6), reads("other", "hit_memory", 3))
	reload(t, n, testcaddy.Config{Shield: config.Shield})
	metrics = scrape(t, n)
	wantSeries(t, metrics, reads("default", "hit_memory", 6))
	if strings.Contains(metrics, `shield="other"`) {
		t.Error("a removed shield still has metrics")
	}
}

// A collector takes OTLP over HTTP.
type collector struct {
	url   string
	mu    sync.Mutex
	spans []*tracepb.Span
}

func startCollector(t *testing.T) *collector {
	c := new(collector)
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		data, err := io.ReadAll(r.Body)
		var traces tracepb.TracesData // on the wire, the same as an export request
		if err != nil || r.URL.Path != "/v1/traces" || proto.Unmarshal(data, &traces) != nil {
			t.Errorf("the collector cannot read %s (%v)", r.URL, err)
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		for _, resource := range traces.GetResourceSpans() {
			for _, scope := range resource.GetScopeSpans() {
				c.spans = append(c.spans, scope.GetSpans()...)
			}
		}
	}))
	t.Cleanup(server.Close)
	c.url = server.URL
	return c
}

// trace asks for a config in a trace of its own, and returns the spans under
// Caddy's span for the request.
func (c *collector) trace(t *testing.T, n *testcaddy.Node, id int, token string) (children map[string]*tracepb.Span) {
	t.Helper()
	traceID := fmt.Sprintf("%032x", id)
	n.Config(token, "Traceparent", "00-"+traceID+"-00000000000000aa-01")
	testenv.Eventually(t, "the request's span", func() bool {
		c.mu.Lock()
		defer c.mu.Unlock()
		spans := slices.DeleteFunc(slices.Clone(c.spans), func(s *tracepb.Span) bool { return hex.EncodeToString(s.GetTraceId()) != traceID })
		request := slices.IndexFunc(spans, func(s *tracepb.Span) bool { return s.GetKind() == tracepb.Span_SPAN_KIND_SERVER })
		children = map[string]*tracepb.Span{}
		for _, s := range spans {
			if request >= 0 && slices.Equal(s.GetParentSpanId(), spans[request].GetSpanId()) {
				children[strings.TrimPrefix(s.GetName(), "configshield.")] = s
			}
		}
		return request >= 0
	})
	return children
}

func TestTierAndSourceCallsAreSpansOfTheRequest(t *testing.T) {
	t.Parallel()
	testcaddy.Binary(t)
	const password, key = "redis-secret", "origin-secret"
	redis, s3, origin, c := testenv.StartRedis(t, "--requirepass", password), testenv.StartS3(t), testcaddy.StartOrigin(t), startCollector(t)
	origin.SetConfig("phc_private", body(1))
	n := testcaddy.Start(t, testcaddy.Config{
		Shield: "source http " + origin.URL + " {\nheader X-Key " + key + "\n}\n" + testcaddy.Redis("redis://:"+password+"@"+redis.Addr) + testcaddy.S3(s3),
		Site:   "tracing\nremote_config",
	}, "OTEL_EXPORTER_OTLP_ENDPOINT="+c.url, "OTEL_EXPORTER_OTLP_PROTOCOL=http/protobuf", "OTEL_BSP_SCHEDULE_DELAY=50")

	cold := c.trace(t, n, 1, "phc_private")
	for _, name := range []string{"disk.get", "redis.get", "s3.get", "redis.acquire", "source.fetch", "redis.commit", "disk.put"} {
		if span := cold[name]; span == nil || span.GetStatus().GetCode() == tracepb.Status_STATUS_CODE_ERROR {
			t.Errorf("a cold read's span %s: %v", name, span)
		}
	}
	if hit := c.trace(t, n, 2, "phc_private"); len(hit) > 0 {
		t.Errorf("a hit has spans: %v", hit)
	}

	// Errors quote URLs and keys, and so the token.
	s3.Stop()
	origin.Override(func(w http.ResponseWriter, r *http.Request) { http.Error(w, r.URL.Path+key, http.StatusBadGateway) })
	failing := c.trace(t, n, 3, "phc_private_too")
	for _, name := range []string{"s3.get", "source.fetch"} {
		if failing[name].GetStatus().GetCode() != tracepb.Status_STATUS_CODE_ERROR {
			t.Errorf("a failed call's span %s: %v", name, failing[name])
		}
	}

	n.Stop()
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, span := range c.spans {
		private := []string{password, key, s3.AccessKey, s3.SecretKey}
		if span.GetKind() != tracepb.Span_SPAN_KIND_SERVER { // Caddy's own has the request's path
			private = append(private, "phc_")
		}
		wantNone(t, "a span", span.String(), private...)
	}
}

func TestAnOutageUnderLoadLogsAFewLines(t *testing.T) {
	t.Parallel()
	testcaddy.Binary(t)
	redis, s3, origin, cdn := testenv.StartRedis(t), testenv.StartS3(t), testcaddy.StartOrigin(t), startCDN(t)
	n := testcaddy.Start(t, testcaddy.Config{
		Shield: origin.Source() + "revalidate 100ms\n" + testcaddy.Redis(redis.URL) + testcaddy.S3(s3) + purgeBlock(cdn, cloudflare.Token),
	})
	tokens := teams()
	for _, token := range tokens {
		origin.SetConfig(token, body(1))
		n.AwaitConfig(token, body(1))
	}
	load := startLoad(t, func(serial int64) (string, string) { return tokens[serial%int64(len(tokens))], body(1) }, n)
	cdn.Fail(cloudflare.Fault{Status: http.StatusServiceUnavailable})
	before := len(n.Log())
	publish(t, n, "phc_changed", body(1))

	origin.Override(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusBadGateway) })
	redis.Kill()
	s3.Kill()
	for i := range 500 {
		if r := n.Config("phc_unseen" + strconv.Itoa(i)); r.Status != http.StatusServiceUnavailable {
			t.Fatalf("an unseen team: %s", r)
		}
	}
	load.await(1000)
	origin.Override(nil)
	cdn.Recover()
	redis.Start()
	s3.Start()
	awaitHealthy(t, n)
	load.stop()

	// Caddy logs each of the test's own calls to the admin endpoint.
	log := slices.DeleteFunc(slices.Collect(strings.Lines(n.Log()[before:])), func(line string) bool { return strings.Contains(line, `"logger":"admin.api"`) })
	// The source, Redis, S3, Cloudflare and the outbox's store get four lines each.
	if len(log) > 5*4 {
		t.Errorf("the outage logged %d lines:\n%s", len(log), log)
	}
	for _, dependency := range []string{"source", "redis", "s3"} {
		for _, news := range []string{"keeps failing", "back in service"} {
			if !slices.ContainsFunc(log, func(line string) bool {
				return strings.Contains(line, news) && strings.Contains(line, `"dependency":"`+dependency+`"`)
			}) {
				t.Errorf("no line says %q of %s:\n%s", news, dependency, log)
			}
		}
	}
}
