package load

import (
	"bytes"
	"compress/gzip"
	"net"
	"net/http"
	"net/http/httptest"
	"path"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/configshield/configshield/bench/internal/corpus"
)

func gzipped(plain []byte) []byte {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	_, _ = w.Write(plain)
	_ = w.Close()
	return out.Bytes()
}

func serveConfigs(w http.ResponseWriter, r *http.Request) {
	team, _ := corpus.Parse(path.Base(r.URL.Path))
	body, etag := team.Config(0), `"`+strconv.Itoa(team.ID)+`"`
	for _, name := range browserNeeds {
		w.Header().Set(name, "x")
	}
	w.Header().Set("ETag", etag)
	if r.Header.Get("If-None-Match") == etag {
		w.WriteHeader(http.StatusNotModified)
		return
	}
	if r.Header.Get("Accept-Encoding") != "" {
		body = gzipped(body)
		w.Header().Set("Content-Encoding", "gzip")
	}
	w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	_, _ = w.Write(body)
}

func TestEveryProtocolCountsWhatAServerSends(t *testing.T) {
	for _, c := range []struct {
		alpn string
		once bool
	}{{"", false}, {"http/1.1", false}, {"h2", false}, {"h2", true}} {
		var opened atomic.Int64
		server := httptest.NewUnstartedServer(http.HandlerFunc(serveConfigs))
		server.Config.ConnState = func(_ net.Conn, state http.ConnState) {
			if state == http.StateNew {
				opened.Add(1)
			}
		}
		endpoint := Endpoint{Addr: server.Listener.Addr().String(), Once: c.once}
		if server.EnableHTTP2 = c.alpn == "h2"; c.alpn != "" {
			server.StartTLS()
			endpoint.TLS = server.Client().Transport.(*http.Transport).TLSClientConfig.Clone()
			endpoint.TLS.ServerName, endpoint.TLS.NextProtos = "127.0.0.1", []string{c.alpn}
		} else {
			server.Start()
		}
		defer server.Close()
		pool, err := endpoint.DialPool(2)
		if err != nil {
			t.Fatal(err)
		}
		defer pool.Close()

		catalog, want := NewCatalog(corpus.Large, 3), map[Ask]int{}
		for id := range catalog.Len() {
			config := corpus.Team{Size: corpus.Large, ID: id}.Config(0)
			want[Plain] += len(config)
			want[Compressed] += len(gzipped(config))
		}
		for _, ask := range []Ask{Plain, Compressed, Conditional} {
			var got Tally
			if err := pool.Run(t.Context(), catalog, ask, Each(catalog.Len()), &got); err != nil {
				t.Fatalf("%+v, %v: %v", c, ask, err)
			}
			if len(got.Latencies) != catalog.Len() || got.BodyBytes != int64(want[ask]) || got.WireBytes <= got.BodyBytes {
				t.Errorf("%+v, %v: got %+v, want %d bytes of bodies", c, ask, got, want[ask])
			}
		}
		// A kept connection may not have been accepted yet, if the other did all the work.
		if got := opened.Load(); c.once && got != 9 || !c.once && got > 2 {
			t.Errorf("%+v: 9 requests on a pool of 2 opened %d connections", c, got)
		}
	}
}

func TestAWrongAnswerFailsEvenAfterARightOne(t *testing.T) {
	const all = 1<<len(browserNeeds) - 1
	catalog := NewCatalog(corpus.Small, 2)
	right, other := corpus.Team{Size: corpus.Small}.Config(0), corpus.Team{Size: corpus.Small, ID: 1}.Config(0)
	for ask, resp := range map[Ask]Response{Plain: {Status: 200, Body: right}, Compressed: {Status: 200, Encoding: "gzip", Body: gzipped(right)}} {
		for i, name := range browserNeeds {
			if resp.Has = all &^ (1 << i); catalog.Check(0, ask, &resp) == nil {
				t.Errorf("a reply without %s passed", name)
			}
		}
		resp.Has = all
		if err := catalog.Check(0, ask, &resp); err != nil {
			t.Fatal(err)
		}
	}
	for name, c := range map[string]struct {
		ask  Ask
		resp Response
	}{
		"an error":              {Plain, Response{Status: 503, Body: right}},
		"another team":          {Plain, Response{Status: 200, Body: other}},
		"a cut body":            {Plain, Response{Status: 200, Body: right[:100]}},
		"compressed, unasked":   {Plain, Response{Status: 200, Encoding: "gzip", Body: gzipped(right)}},
		"not compressed":        {Compressed, Response{Status: 200, Body: right}},
		"another team, packed":  {Compressed, Response{Status: 200, Encoding: "gzip", Body: gzipped(other)}},
		"a mislabelled coding":  {Compressed, Response{Status: 200, Encoding: "br", Body: gzipped(right)}},
		"an ignored validator":  {Conditional, Response{Status: 200, Body: right}},
		"a 304 for another":     {Conditional, Response{Status: 304, ETag: `"1"`}},
		"a 304 that has a body": {Conditional, Response{Status: 304, Body: right}},
	} {
		if c.resp.Has = all; catalog.Check(0, c.ask, &c.resp) == nil {
			t.Errorf("%s passed", name)
		}
	}
}

func TestAnAnswerFromAnotherTierFails(t *testing.T) {
	catalog := NewCatalog(corpus.Small, 1)
	catalog.Tier = "redis"
	for status, right := range map[string]bool{"x; hit; detail=redis": true, "x; hit; detail=redis; stale": false, "x; hit; detail=disk": false, "": false} {
		resp := Response{Status: 200, Body: corpus.Team{Size: corpus.Small}.Config(0), Has: 1<<len(browserNeeds) - 1, CacheStatus: status}
		if err := catalog.Check(0, Plain, &resp); (err == nil) != right {
			t.Errorf("%q: %v", status, err)
		}
	}
}

func TestPercentilesAreSamplesByRank(t *testing.T) {
	var d Durations
	for i := range 200 {
		d = append(d, time.Duration(200-i))
	}
	for p, want := range map[float64]time.Duration{0: 1, 50: 100, 99: 198, 100: 200} {
		if got := d.Percentile(p); got != want {
			t.Errorf("p%v is %d, want %d", p, got, want)
		}
	}
}
