package s3tier_test

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/hypercache/s3tier"
	"github.com/configshield/configshield/internal/testing/standin/s3proxy"
	"github.com/configshield/configshield/internal/testing/testenv"
	"github.com/configshield/configshield/internal/testing/tiertest"
)

func serve(t *testing.T, handler http.HandlerFunc) string {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.URL
}

func through(t *testing.T, s3 *testenv.S3, proxy http.HandlerFunc) *s3tier.Tier {
	return open(t, s3, func(o *s3tier.Options) { o.Endpoint = serve(t, proxy) })
}

func wantRemedy(t *testing.T, err error, words string) {
	t.Helper()
	if known, ok := errors.AsType[*hypercache.AbilityError](err); !ok || !strings.Contains(known.Error()+known.Remedy, words) {
		t.Errorf("got %v, want a cause or remedy with %q", err, words)
	}
}

func TestEveryCallOutlastsASlowDown(t *testing.T) {
	s3 := testenv.StartS3(t)
	var requests atomic.Int32
	tier := through(t, s3, func(w http.ResponseWriter, r *http.Request) {
		if requests.Add(1)%2 == 1 {
			s3proxy.Refuse(w, http.StatusServiceUnavailable, "SlowDown")
			return
		}
		s3proxy.To(s3).ServeHTTP(w, r)
	})
	failures := []error{tier.Put(t.Context(), "key", tiertest.Item(1, "x"))}
	for _, err := range tier.Keys(t.Context(), "") {
		failures = append(failures, err)
	}
	if err := errors.Join(append(failures, tier.Delete(t.Context(), "key"))...); err != nil || len(failures) != 2 {
		t.Errorf("%d keys, %v", len(failures)-1, err)
	}
}

func TestAWriteOutlastsAConflictButDoesNotHideOneThatStays(t *testing.T) {
	s3 := testenv.StartS3(t)
	var conflicts atomic.Int32
	tier := through(t, s3, func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodPut && conflicts.Add(-1) >= 0 {
			s3proxy.Refuse(w, http.StatusConflict, "ExistingObjectIsDirectory")
			return
		}
		s3proxy.To(s3).ServeHTTP(w, r)
	})
	conflicts.Store(2)
	if err := tier.Put(t.Context(), "key", tiertest.Item(1, "x")); err != nil {
		t.Error(err)
	}
	conflicts.Store(1000)
	wantRemedy(t, tier.Probes()[0].Try(t.Context()), "ExistingObjectIsDirectory")
}

func TestWhatCannotPassWithinTheDeadlineIsNotAskedAgain(t *testing.T) {
	for words, refuse := range map[string]http.HandlerFunc{
		"fewer requests": func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Retry-After", "120")
			s3proxy.Refuse(w, http.StatusTooManyRequests, "TooManyRequests")
		},
		"503": func(w http.ResponseWriter, _ *http.Request) {
			http.Error(w, "no upstream", http.StatusServiceUnavailable)
		},
	} {
		var requests atomic.Int32
		tier := through(t, &testenv.S3{Bucket: "configs", Region: "r", AccessKey: "a", SecretKey: "s"}, func(w http.ResponseWriter, r *http.Request) {
			requests.Add(1)
			refuse(w, r)
		})
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		_, err := tier.Get(ctx, "key")
		cancel()
		if wantRemedy(t, err, words); requests.Load() != 1 {
			t.Errorf("%s: %d requests", words, requests.Load())
		}
	}
}

func TestAWriteSurvivesTheLossOfItsConnection(t *testing.T) {
	s3 := testenv.StartS3(t)
	for key, arrives := range map[string]bool{"request-lost": false, "reply-lost": true} {
		var puts atomic.Int32
		tier := through(t, s3, func(w http.ResponseWriter, r *http.Request) {
			if r.Method != http.MethodPut || puts.Add(1) > 1 {
				s3proxy.To(s3).ServeHTTP(w, r)
				return
			}
			if arrives {
				s3proxy.To(s3).ServeHTTP(httptest.NewRecorder(), r)
			}
			panic(http.ErrAbortHandler)
		})
		item := tiertest.Item(1, "x")
		err := tier.Put(t.Context(), key, item)
		if stored, _ := tier.Get(t.Context(), key); err != nil || string(stored) != string(item.Value) {
			t.Errorf("%s: %v", key, err)
		}
	}
}

func TestTheProbeNamesRefusedWritesAndLeavesLittleBehind(t *testing.T) {
	s3 := testenv.StartS3(t)
	var denied atomic.Value
	probe := through(t, s3, func(w http.ResponseWriter, r *http.Request) {
		if r.Method == denied.Load() {
			s3proxy.Refuse(w, http.StatusForbidden, "AccessDenied")
			return
		}
		s3proxy.To(s3).ServeHTTP(w, r)
	}).Probes()[0]
	leftAfter := func(tries int) int {
		for range tries {
			if err := probe.Try(t.Context()); err != nil {
				t.Fatal(err)
			}
		}
		left, _ := filepath.Glob(filepath.Join(s3.Dir, s3.Bucket, "p", "*", "*"))
		return len(left)
	}
	if left := leftAfter(3); left != 0 {
		t.Errorf("%d objects stay", left)
	}
	denied.Store(http.MethodDelete)
	if left := leftAfter(40); left == 0 || left > 16 {
		t.Errorf("without deletes, %d objects stay", left)
	}
	denied.Store(http.MethodPut)
	wantRemedy(t, probe.Try(t.Context()), "s3:PutObject")
}
