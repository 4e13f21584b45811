package reply

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"runtime"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"go.uber.org/goleak"

	"github.com/configshield/configshield/internal/testing/testenv"
)

// sample returns JSON of about n bytes that compresses as a config does.
func sample(n int) []byte {
	words := strings.Fields("session recording survey question feature flag capture endpoint sample rate enabled network")
	random := rand.New(rand.NewPCG(1, 2))
	word := func() string { return words[random.IntN(len(words))] }
	out := []byte("[")
	for len(out) < n {
		out = fmt.Appendf(out, `{"id":"%08x","%s":"%s %s %s","%s":%d},`, random.Uint32(), word(), word(), word(), word(), word(), random.IntN(1000))
	}
	return append(out, "0]"...)
}

func newBody(mediaType Type, plain []byte) *Body {
	b := new(Body)
	if err := b.Open(mediaType, Pack(nil, plain)); err != nil {
		panic(err)
	}
	return b
}

// askForAll makes every form.
func askForAll(b *Body) {
	for _, name := range codingNames {
		serve(b, nil, http.MethodGet, accepting(name[0]))
	}
}

func serve(b *Body, c *Compressor, method string, header http.Header) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	b.Serve(w, &http.Request{Method: method, Header: header}, c)
	return w
}

func accepting(lines ...string) http.Header { return http.Header{"Accept-Encoding": lines} }

func decoded(tb testing.TB, w *httptest.ResponseRecorder) []byte {
	tb.Helper()
	if got, want := w.Header().Get("Content-Length"), strconv.Itoa(w.Body.Len()); got != want {
		tb.Errorf("Content-Length is %s for %s bytes", got, want)
	}
	var r io.Reader = bytes.NewReader(w.Body.Bytes())
	var err error
	switch encoding := w.Header().Get("Content-Encoding"); encoding {
	case "":
	case "br":
		r = brotli.NewReader(r)
	case "gzip":
		r, err = gzip.NewReader(r)
	case "zstd":
		// The limit is that of browsers.
		var d *zstd.Decoder
		if d, err = zstd.NewReader(r, zstd.WithDecoderMaxWindow(8<<20), zstd.WithDecoderConcurrency(1)); err == nil {
			defer d.Close()
		}
		r = d
	default:
		tb.Fatalf("Content-Encoding is %q", encoding)
	}
	if err != nil {
		tb.Fatal(err)
	}
	plain, err := io.ReadAll(r)
	if err != nil {
		tb.Fatal(err)
	}
	return plain
}

func TestEveryEncodingHoldsTheSameContentAndETag(t *testing.T) {
	for _, size := range []int{500, 2000, maxSmall, maxSmall + 1, chunk, 2 * chunk, 2*chunk + 1, 300_000, 3 << 20} {
		plain := sample(size)[:size]
		sum := sha256.Sum256(plain)
		b := newBody(JSON, plain)
		for _, encoding := range []string{"", "br", "zstd", "gzip"} {
			w := serve(b, nil, http.MethodGet, accepting(encoding))
			if got := w.Header().Get("Content-Encoding"); got != encoding || !bytes.Equal(decoded(t, w), plain) {
				t.Errorf("%d bytes as %q: came as %q, or changed", size, encoding, got)
			}
			if got, want := w.Header().Get("ETag"), fmt.Sprintf(`W/"%x"`, sum[:8]); got != want {
				t.Errorf("ETag is %s, want %s", got, want)
			}
		}
	}
}

func TestTheClientsWeightsChooseTheEncoding(t *testing.T) {
	b := newBody(JSON, sample(500))
	askForAll(b)
	for header, want := range map[string]coding{
		"":                           identity,
		"identity":                   identity,
		"deflate, compress":          identity,
		"gzip, deflate":              gzipCoding,
		"gzip, deflate, br":          brotliCoding,
		"gzip, deflate, br, zstd":    brotliCoding,
		"gzip, zstd":                 zstdCoding,
		"GZIP":                       gzipCoding,
		"*":                          brotliCoding,
		"*, br;q=0":                  zstdCoding,
		"*;q=0":                      identity,
		"*;q=0, gzip;q=0.001":        gzipCoding,
		"br;q=0":                     identity,
		"br;Q=0.000":                 identity,
		"br;q=0, gzip":               gzipCoding,
		"br, br;q=0":                 identity,
		" br ; q = 0.4 ,\tgzip;q=.5": gzipCoding,
		"br;q=0.9, gzip;q=1.0":       gzipCoding,
		"br;level=3;q=0":             identity,
		"gzip;q=0.5, identity":       identity,
		"gzip;q=0.5":                 gzipCoding,
		"identity;q=0":               identity,
		"br;q=high, zstd;q=-1":       identity,
		"brotli, gzipped":            identity,
		"gzip;q=0.2\nbr;q=0.3":       brotliCoding,
	} {
		if got := b.choose(strings.Split(header, "\n")); got != want {
			t.Errorf("%q gets %s, want %s", header, codingNames[got], codingNames[want])
		}
	}
}

func TestAnEncodingThatDoesNotShrinkIsNotOffered(t *testing.T) {
	noise := make([]byte, 1000)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	for _, plain := range [][]byte{nil, []byte("{}"), noise} {
		w := serve(newBody(JSON, plain), nil, http.MethodGet, accepting("br, zstd, gzip"))
		if w.Header().Get("Content-Encoding") != "" || !bytes.Equal(decoded(t, w), plain) {
			t.Errorf("%d bytes came with %v", len(plain), w.Header())
		}
	}
}

func TestAnyFormOfTheETagGets304(t *testing.T) {
	b := newBody(JSON, sample(500))
	strong := strings.TrimPrefix(b.ETag(), "W/")
	for header, want := range map[string]int{
		b.ETag():                304,
		strong:                  304,
		"*":                     304,
		`"a", ` + strong:        304,
		"\"a\"\n" + b.ETag():    304,
		"":                      200,
		`W/"0000000000000000"`:  200,
		strong[:10] + `", "b"`:  200,
		strings.ToUpper(strong): 200,
	} {
		w := serve(b, nil, http.MethodGet, http.Header{"If-None-Match": strings.Split(header, "\n")})
		if w.Code != want || (w.Body.Len() == 0) != (want == 304) ||
			w.Header().Get("ETag") != b.ETag() || w.Header().Get("Vary") != "Accept-Encoding" {
			t.Errorf("%q gets %d with %d bytes and %v, want %d", header, w.Code, w.Body.Len(), w.Header(), want)
		}
	}
	r := &http.Request{Header: http.Header{"If-None-Match": {b.ETag()}}}
	if status := b.ServeWhole(httptest.NewRecorder(), r, nil); status != http.StatusOK {
		t.Errorf("ServeWhole answers %d", status)
	}
}

func TestHeadHasTheHeadersOfGet(t *testing.T) {
	b := newBody(JavaScript, sample(500))
	get, head := serve(b, nil, http.MethodGet, accepting("gzip")), serve(b, nil, http.MethodHead, accepting("gzip"))
	if head.Body.Len() != 0 || fmt.Sprint(head.Header()) != fmt.Sprint(get.Header()) {
		t.Errorf("HEAD has %d bytes and %v; GET has %v", head.Body.Len(), head.Header(), get.Header())
	}
}

// rewriter edits header values in place, as Caddy's header directive does.
type rewriter struct{ http.ResponseWriter }

func (w rewriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

func (w rewriter) WriteHeader(status int) {
	for _, values := range w.Header() {
		values[0] += "!"
	}
	w.ResponseWriter.WriteHeader(status)
}

func TestMiddlewareCannotChangeLaterReplies(t *testing.T) {
	b := newBody(JSON, sample(500))
	first := serve(b, nil, http.MethodGet, accepting("br")).Header()
	want := fmt.Sprint(first)
	for name, values := range first {
		if cap(values) != len(values) {
			t.Errorf("an append to %s would write into shared memory", name)
		}
	}
	b.Serve(rewriter{httptest.NewRecorder()}, &http.Request{Header: accepting("br")}, nil)
	if got := fmt.Sprint(serve(b, nil, http.MethodGet, accepting("br")).Header()); got != want {
		t.Errorf("after a rewrite the headers are %s, want %s", got, want)
	}
}

func TestVaryKeepsWhatMiddlewareSet(t *testing.T) {
	for before, want := range map[string][]string{
		"Cookie":                  {"Cookie", "Accept-Encoding"},
		"Cookie, Accept-Encoding": {"Cookie, Accept-Encoding"},
	} {
		h := http.Header{"Vary": {before}}
		if Vary(h, varyEncoding); !slices.Equal(h["Vary"], want) {
			t.Errorf("Vary is %q, want %q", h["Vary"], want)
		}
	}
}

func liveHeap() int {
	// The second collection empties the pools.
	runtime.GC()
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

func TestSizeIsTheHeapThatABodyHolds(t *testing.T) {
	for name, use := range map[string]func(*Body){"unused": func(*Body) {}, "in every coding": askForAll} {
		for _, size := range []int{10, 2000} {
			packed, bodies := Pack(nil, sample(size)), make([]Body, 400)
			askForAll(newBody(JSON, sample(size))) // the encoders' static tables are made once
			before := liveHeap()
			for i := range bodies {
				if err := bodies[i].Open(JSON, packed); err != nil {
					t.Fatal(err)
				}
				use(&bodies[i])
			}
			held, claimed := (liveHeap()-before)/len(bodies), bodies[0].Size()
			if held > claimed*11/10 || held < claimed*7/10 {
				t.Errorf("a body of %d bytes, %s, holds %d and claims %d", size, name, held, claimed)
			}
			runtime.KeepAlive(bodies)
		}
	}
}

func run(t *testing.T, c *Compressor) {
	var worker sync.WaitGroup
	worker.Go(func() { c.Run(t.Context()) })
	t.Cleanup(worker.Wait)
}

func makeHot(b *Body, c *Compressor) {
	for range hotAfter + 1 {
		serve(b, c, http.MethodGet, accepting("br"))
	}
}

func TestAFormIsMadeOnceAndOnlyForAClientThatTakesNoneThatIsReady(t *testing.T) {
	b := newBody(JSON, sample(20_000))
	for _, browser := range []string{"gzip, deflate, br, zstd", "gzip, br", "*"} {
		serve(b, nil, http.MethodGet, accepting(browser))
	}
	serve(b, nil, http.MethodGet, http.Header{"If-None-Match": {b.ETag()}})
	if b.made.Load() != nil {
		t.Fatal("a form was made for a browser, or for a 304")
	}
	var askers sync.WaitGroup
	var got [8]*form
	for i := range got {
		askers.Go(func() { got[i], _ = b.form(gzipCoding) })
	}
	askers.Wait()
	serve(b, nil, http.MethodGet, accepting("zstd, gzip"))
	if want := (forms{gzipCoding: got[0]}); *b.made.Load() != want || slices.ContainsFunc(got[:], func(f *form) bool { return f != got[0] }) {
		t.Errorf("made %v and gave out %v", b.made.Load(), got)
	}
}

func TestAFormStaysWhileItIsWantedAndThenGoes(t *testing.T) {
	b := newBody(JSON, sample(2000))
	alone := b.Size()
	askForAll(b)
	gzipped := b.ready(gzipCoding)
	for range 3 {
		b.Shrink()
		serve(b, nil, http.MethodGet, accepting("gzip"))
	}
	if *b.made.Load() != (forms{gzipCoding: gzipped}) {
		t.Errorf("holds %v, want only the first gzip", b.made.Load())
	}
	if first, second := b.Shrink(), b.Shrink(); !first || second || b.Size() != alone {
		t.Errorf("wanted: %t, then %t; %d bytes, want %d", first, second, b.Size(), alone)
	}
}

func TestDamagedPackedFormIsAnErrorAndNoWrongReply(t *testing.T) {
	packed := Pack(nil, sample(2000))
	for _, damaged := range [][]byte{nil, packed[:etagSize], append(packed[:etagSize:etagSize], 9)} {
		if new(Body).Open(JSON, damaged) == nil {
			t.Errorf("opened %q", damaged)
		}
	}
	var b Body
	if err := b.Open(JSON, packed[:len(packed)/2]); err != nil {
		t.Fatal(err)
	}
	if w := serve(&b, nil, http.MethodGet, nil); w.Code != http.StatusServiceUnavailable || w.Header().Get("ETag") != "" {
		t.Errorf("got %d, %v", w.Code, w.Header())
	}
}

func TestAHotBodyGetsSmallerWhileItIsServed(t *testing.T) {
	plain := sample(20_000)
	b, c := newBody(JSON, plain), NewCompressor()
	askForAll(b)
	first, tag := *b.made.Load(), b.ETag()
	run(t, c)
	for range 2 {
		makeHot(b, c)
		testenv.Eventually(t, "a smaller body", func() bool {
			w := serve(b, c, http.MethodGet, accepting("br"))
			if !bytes.Equal(decoded(t, w), plain) || w.Header().Get("ETag") != tag {
				t.Fatal("the content changed")
			}
			return w.Body.Len() < len(b.kept.data)
		})
		if f := b.madeForm(gzipCoding); f != nil && f != first[gzipCoding] {
			t.Error("a coding that nobody asked for was compressed again")
		}
		// It cools down, and can become hot again.
		b.Shrink()
		b.Shrink()
	}
}

func TestARareBodyNeverBecomesHot(t *testing.T) {
	b, c := newBody(JSON, sample(500)), NewCompressor()
	for range 10 * hotAfter {
		serve(b, c, http.MethodGet, accepting("br"))
		b.Shrink()
	}
	if len(c.queue) != 0 {
		t.Error("it was queued")
	}
}

func TestBestCompressionLeavesNoGoroutine(t *testing.T) {
	defer debug.SetGCPercent(debug.SetGCPercent(-1)) // a finalizer would hide one
	defer goleak.VerifyNone(t, goleak.IgnoreCurrent())
	compressBest(t.Context(), brotliCoding, sample(100_000))
}

func TestOnlyHotBodiesAreQueuedAndHitsThenStopWriting(t *testing.T) {
	c := NewCompressor()
	serve(newBody(JSON, sample(500)), c, http.MethodGet, accepting("br"))
	if len(c.queue) != 0 {
		t.Fatal("one hit queued a body")
	}
	var last *Body
	for i := range maxQueued + 1 {
		last = newBody(JSON, sample(500))
		makeHot(last, c)
		makeHot(last, c)
		if want := min(i+1, maxQueued); len(c.queue) != want || last.kept.heat.hits.Load() != hotAfter {
			t.Fatalf("%d queued, want %d; %d hits counted", len(c.queue), want, last.kept.heat.hits.Load())
		}
	}
	<-c.queue
	serve(last, c, http.MethodGet, accepting("br"))
	if last.kept.heat.claim.Load() != c.id {
		t.Error("a body that found the queue full was never queued")
	}
}

func TestTheCompressorAfterAReloadTakesOverUnfinishedBodies(t *testing.T) {
	b, old, next := newBody(JSON, sample(2000)), NewCompressor(), NewCompressor()
	makeHot(b, old)
	stopped, stop := context.WithCancel(t.Context())
	stop()
	(<-old.queue).recompress(stopped)
	if b.madeForm(brotliCoding) != nil {
		t.Fatal("an interrupted body counts as finished")
	}
	run(t, next)
	serve(b, next, http.MethodGet, accepting("br"))
	testenv.Eventually(t, "the body to be finished", func() bool { return b.madeForm(brotliCoding) != nil })
}

func TestTheWorkerKeepsToAFiftiethOfACore(t *testing.T) {
	const job = 40 * time.Millisecond
	start := time.Now()
	now, rested, worked := start, time.Time{}, time.Duration(0)
	for now.Sub(start) < time.Hour {
		rested = restUntil(rested, now, job)
		now, worked = now.Add(job), worked+job
		now = now.Add(max(0, rested.Sub(now)-restCredit))
	}
	if share := worked.Seconds() / now.Sub(start).Seconds(); share < 0.019 || share > 0.0205 {
		t.Errorf("the worker's share is %.3f", share)
	}
}

func FuzzRequestHeaders(f *testing.F) {
	plain := sample(500)
	b := newBody(JSON, plain)
	f.Add("gzip, deflate, br, zstd", b.ETag())
	f.Add("*;q=0.5, BR;q=1.0001;x", `"a", W/"b",,`)
	f.Add(";q=,;;=", "*")
	f.Fuzz(func(t *testing.T, encodings, tags string) {
		w := serve(b, nil, http.MethodGet, http.Header{"Accept-Encoding": {encodings}, "If-None-Match": {tags}})
		if w.Code == http.StatusNotModified {
			if !strings.Contains(tags, "*") && !strings.Contains(tags, b.ETag()[3:19]) {
				t.Fatalf("304 for %q", tags)
			}
			return
		}
		chosen := w.Header().Get("Content-Encoding")
		if !strings.Contains(strings.ToLower(encodings), chosen) && !strings.Contains(encodings, "*") {
			t.Fatalf("%q gets %s", encodings, chosen)
		}
		if !bytes.Equal(decoded(t, w), plain) {
			t.Fatalf("%q gets other content", encodings)
		}
		if chosen != "" && serve(b, nil, http.MethodGet, accepting(encodings, chosen+";q=0")).Header().Get("Content-Encoding") == chosen {
			t.Fatalf("%q gets %s although it is refused", encodings, chosen)
		}
	})
}

func BenchmarkCompress(b *testing.B) {
	for _, size := range []int{2000, 100_000} {
		plain := sample(size)
		for c := identity + 1; c < codings; c++ {
			for level, compress := range []func() []byte{
				func() []byte { return compressFast(c, plain) },
				func() []byte { return compressBest(b.Context(), c, plain) },
			} {
				b.Run(fmt.Sprintf("%d/%s/%s", size, codingNames[c][0], []string{"fast", "best"}[level]), func(b *testing.B) {
					b.ReportAllocs()
					var out []byte
					for b.Loop() {
						out = compress()
					}
					b.ReportMetric(float64(len(out)), "bytes")
				})
			}
		}
	}
}
