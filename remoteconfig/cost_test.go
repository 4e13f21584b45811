package remoteconfig

import (
	"fmt"
	"net/http"
	"runtime"
	"testing"
	"testing/synctest"
	"time"

	"github.com/configshield/configshield/internal/reply"
)

// discard is a ResponseWriter that costs nothing once its map has grown.
type discard struct{ header http.Header }

func (w *discard) Header() http.Header         { return w.header }
func (w *discard) WriteHeader(int)             {}
func (w *discard) Write(p []byte) (int, error) { return len(p), nil }

// wrapped is discard behind middleware.
type wrapped struct{ discard }

func (w *wrapped) Unwrap() http.ResponseWriter { return &w.discard }

// padded returns a config with about 2 kB of surveys added.
func padded(config string) string {
	surveys := []byte(`{"surveys":[`)
	for i := range 20 {
		surveys = fmt.Appendf(surveys, `{"id":"%x","name":"Survey %d","questions":[{"question":"How was step %d?"}],"type":"popover"},`, uint64(i+1)*0x9e3779b97f4a7c15, i, i*i)
	}
	return string(surveys) + "null]," + config[1:]
}

// eachHit calls measure with a function that makes one memory hit.
func eachHit(tb testing.TB, measure func(name string, hit func(http.ResponseWriter))) {
	eachRequest(tb, func(name string, h *Handler, r *http.Request) {
		hit := func(w http.ResponseWriter) {
			clear(w.Header())
			if status := h.Serve(w, r); status != http.StatusOK && status != http.StatusNotModified {
				tb.Errorf("%s: status %d", name, status)
			}
		}
		hit(&discard{http.Header{}})
		measure(name, hit)
	})
}

// eachRequest calls use with a request for each kind of reply.
func eachRequest(tb testing.TB, use func(name string, h *Handler, r *http.Request)) {
	browser := []string{
		"Accept-Encoding: gzip, deflate, br, zstd", "Referer: https://a.example/", siteA,
		"User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/156.0.0.0 Safari/537.36",
	}
	const open = `{"heatmaps":true}`
	for _, c := range []struct {
		name, config, target string
		headers              []string
	}{
		{"plain", open, "/remote_config/t", nil},
		{"browser", open, "/array/t/config", browser},
		{"script", open, "/array/t/config.js", browser},
		{"304", open, "/array/t/config", []string{`If-None-Match: "a", *`}},
		{"allowed", restricted(`"https://b.example","https://*.example"`), "/array/t/config", browser},
		{"denied", restricted(`"https://b.example"`), "/array/t/config", browser},
		{"learnt", unlisted, "/array/t/config", browser},
		{"learnt-denied", unlisted, "/array/t/config", []string{siteB}},
	} {
		s := newShield(tb, padded(c.config), Options{LearnSites: true})
		s.put("site/t~a.example", "true")
		use(c.name, s.configs.Handler(HandlerOptions{Compressor: reply.NewCompressor()}), request(http.MethodGet, c.target, c.headers...))
	}
}

func TestAHitAllocatesNothing(t *testing.T) {
	eachHit(t, func(name string, hit func(http.ResponseWriter)) {
		bare, behind := &discard{http.Header{}}, &wrapped{discard{http.Header{}}}
		if n := testing.AllocsPerRun(1000, func() { hit(bare) }); n > 0 {
			t.Errorf("%s: %v allocations", name, n)
		}
		for header, values := range bare.header {
			if header != http.CanonicalHeaderKey(header) || cap(values) != len(values) {
				t.Errorf("%s: middleware would miss %s, or append into shared memory", name, header)
			}
		}
		if n := testing.AllocsPerRun(1000, func() { hit(behind) }); n > 1 {
			t.Errorf("%s: %v allocations behind middleware", name, n)
		}
	})
}

func TestAConfigCountsTheHeapThatItHolds(t *testing.T) {
	liveHeap := func() int {
		// The second collection empties the pools.
		runtime.GC()
		runtime.GC()
		var stats runtime.MemStats
		runtime.ReadMemStats(&stats)
		return int(stats.HeapAlloc)
	}
	for _, stored := range []string{`{}`, padded(`{"z":1}`), padded(restricted(`"https://a.example/path","https://*.b.example"`))} {
		body, err := normalizeConfig("t", []byte(stored))
		if err != nil {
			t.Fatal(err)
		}
		packed, err := packConfig("t", body)
		if err != nil {
			t.Fatal(err)
		}
		for name, use := range map[string]func(*config){"unused": func(*config) {}, "in every form": askForAll} {
			first, _ := newConfig("default", "t", packed) // the encoders' static tables are made once
			use(first)
			// Enough that the few kB of a new thread make no difference.
			configs := make([]*config, max(200, 500_000/first.size()))
			before := liveHeap()
			for i := range configs {
				configs[i], _ = newConfig("default", "t", packed)
				use(configs[i])
			}
			if held := (liveHeap() - before) / len(configs); held > first.size()*11/10 || held < first.size()*8/10 {
				t.Errorf("a config of %d bytes, %s, holds %d and claims %d", len(body), name, held, first.size())
			}
			runtime.KeepAlive(configs)
		}
	}
}

// askForAll makes every variant of c in every coding.
func askForAll(c *config) {
	for v := range variant(variants) {
		if v&asDenied != 0 && c.restriction == nil {
			continue
		}
		body, _ := c.reply("t", v)
		for _, coding := range []string{"identity", "gzip", "zstd"} {
			body.Serve(&discard{http.Header{}}, request(http.MethodGet, "/", "Accept-Encoding: "+coding), nil)
		}
	}
}

func TestFormsCountAgainstMemoryWhileTheyAreWanted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newShield(t, padded(restricted(`"https://a.example"`)), Options{})
		held := func() int64 {
			synctest.Wait()
			return s.store.Status().MemoryBytes
		}
		s.get("/array/t/config", siteA, "Accept-Encoding: br")
		alone := held()
		s.get("/array/t/config.js", siteA, "Accept-Encoding: br")
		withScript := held()
		s.get("/array/t/config", siteB)
		if all := held(); withScript < alone+500 || all < withScript+2500 {
			t.Fatalf("memory held %d, then %d and %d bytes", alone, withScript, all)
		}
		for range 6 {
			time.Sleep(30 * time.Second)
			s.get("/array/t/config.js", siteA, "Accept-Encoding: br")
		}
		if got := held(); got != withScript {
			t.Errorf("%d bytes while only the script is wanted, want %d", got, withScript)
		}
		time.Sleep(3 * time.Minute)
		if got := held(); got > alone+64 {
			t.Errorf("%d bytes once nobody asks, want %d", got, alone)
		}
	})
}

func BenchmarkHit(b *testing.B) {
	eachHit(b, func(name string, hit func(http.ResponseWriter)) {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			w := &discard{http.Header{}}
			for b.Loop() {
				hit(w)
			}
		})
	})
}

// BenchmarkDecode is the work that a hit in Redis adds to its round trip.
func BenchmarkDecode(b *testing.B) {
	for _, c := range [][2]string{{"open", `{"z":1}`}, {"restricted", restricted(`"https://a.example"`)}} {
		body, err := normalizeConfig("t", []byte(padded(c[1])))
		if err == nil {
			body, err = packConfig("t", body)
		}
		if err != nil {
			b.Fatal(err)
		}
		b.Run(c[0], func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				if _, err := newConfig("default", "t", body); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
