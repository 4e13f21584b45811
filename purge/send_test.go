package purge_test

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/cachetag"
	"github.com/configshield/configshield/internal/testing/standin/cloudflare"
	"github.com/configshield/configshield/purge"
)

// simulate runs a test on a fake clock, where a sleep takes no time.
func simulate(t *testing.T, plan purge.Plan, test func(t *testing.T, r *harness)) {
	t.Helper()
	t.Parallel()
	synctest.Test(t, func(t *testing.T) { test(t, newHarness(t, plan)) })
}

func TestPurgeWaitsForTheChangeAndIsRepeatedOnce(t *testing.T) {
	simulate(t, purge.Free, func(t *testing.T, r *harness) {
		n := r.start()
		wantState := func(p []purge.Purge, state string) {
			t.Helper()
			if len(p) != 1 || p[0].State != state || p[0].Key != "a" {
				t.Fatalf("got %+v, want one purge that is %s", p, state)
			}
		}
		done := n.begin("a")
		time.Sleep(time.Minute)
		if s := n.Summary(); len(r.cf.Calls()) != 0 || len(r.files()) != 1 || s.OldestSeconds != 60 {
			t.Fatalf("before the change: %d calls, files %v, %+v", len(r.cf.Calls()), r.files(), s)
		}
		wantState(n.Status(t.Context()).Pending, "changing")

		changed := time.Now()
		done()
		done()
		time.Sleep(time.Second)
		wantState(n.Status(t.Context()).Pending, "repeating")
		if len(r.files()) != 1 {
			t.Fatal("the purge left the outbox before its repeat")
		}

		time.Sleep(time.Hour)
		want := []time.Time{changed.Add(100 * time.Millisecond), changed.Add(5100 * time.Millisecond)}
		if diff := cmp.Diff(want, r.purges("a")); diff != "" {
			t.Error(diff)
		}
		s := n.Status(t.Context())
		wantState(s.Recent, "done")
		if s.Depth != 0 || len(r.files()) != 0 || !s.Recent[0].Sent.Equal(want[0]) || s.Counters != (purge.Counters{Recorded: 1, Completed: 1, Calls: 2, Purged: 2}) {
			t.Errorf("at the end: %+v, files %v", s, r.files())
		}
	})
}

func TestWhatAChangePurges(t *testing.T) {
	urls := func(paths ...string) (all []string) {
		for _, domain := range []string{"https://a.test", "http://b.test:8080"} {
			for _, path := range paths {
				all = append(all, domain+path, domain+path+"/")
			}
		}
		return all
	}
	routes := []string{"/remote_config/K", "/array/K/config", "/array/K/config.js"}
	for _, tt := range []struct {
		by            purge.Method
		document, key string
		want          []string
	}{
		{purge.ByTag, "remote_config", "K", []string{tag("K")}},
		{purge.ByTag, "", "K", []string{tag("K")}},
		{purge.ByTag, "theme", "", []string{cachetag.Document(shield, "theme")}},
		{purge.ByTag, "", "", []string{cachetag.Shield(shield)}},
		{purge.ByURL, "remote_config", "K", append(urls(routes...), tag("K"))},
		{purge.ByURL, "", "K", append(urls(routes...), tag("K"))},
		{purge.ByURL, "theme", "K", []string{tag("K")}},
		{purge.ByURL, "theme", "", []string{cachetag.Document(shield, "theme")}},
		{purge.ByURL, "", "", []string{cachetag.Shield(shield)}},
	} {
		t.Run(fmt.Sprint(tt.by, ",", tt.document, ",", tt.key), func(t *testing.T) {
			simulate(t, purge.Free, func(t *testing.T, r *harness) {
				r.opts.Cloudflare.By, r.opts.Cloudflare.Domains = tt.by, []string{"A.test", "http://b.test:8080/"}
				done, err := r.start().Record(t.Context(), hypercache.Change{Document: tt.document, Key: tt.key})
				if err != nil {
					t.Fatal(err)
				}
				done()
				time.Sleep(time.Second)
				var got []string
				for _, c := range r.cf.Calls() {
					got = append(got, c.Tags...)
					for _, f := range c.Files {
						got = append(got, f.URL)
					}
				}
				if diff := cmp.Diff(slices.Sorted(slices.Values(tt.want)), slices.Sorted(slices.Values(got))); diff != "" {
					t.Error(diff)
				}
				r.wantNoCallFailed()
			})
		})
	}
}

func TestRequestedTagsAndURLsGoOutAsTheyAre(t *testing.T) {
	simulate(t, purge.Free, func(t *testing.T, r *harness) {
		n := r.start()
		req := purge.Request{Tags: teams("Tag:", 250), URLs: []string{"https://a.test/x?a=1&b=<2>"}}
		n.request(req)
		time.Sleep(time.Minute)
		for _, item := range slices.Concat(req.Tags, req.URLs) {
			if got := len(r.cf.Purged(item)); got != 2 {
				t.Fatalf("%s was purged %d times", item, got)
			}
		}
		r.wantNoCallFailed()
		n.wantDepth(0)
	})
}

// edgeGet returns a function that reads through the stand-in's edge from an
// origin that serves the current version to every team.
func edgeGet(r *harness, version *atomic.Int64) func(target, origin string) string {
	edge := r.cf.Edge("http://origin.test", cloudflare.InMemory(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		w.Header().Set("Cache-Tag", cachetag.Header(shield, "remote_config", strings.TrimPrefix(req.URL.Path, "/remote_config/")))
		fmt.Fprint(w, version.Load())
	})))
	return func(target, origin string) string {
		w, req := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "https://a.test/remote_config/"+target, nil)
		req.Header.Set("Origin", origin)
		edge.ServeHTTP(w, req)
		return w.Body.String()
	}
}

func TestPurgeByTagRemovesEveryCopyOfOneTeamOnly(t *testing.T) {
	simulate(t, purge.Free, func(t *testing.T, r *harness) {
		var version atomic.Int64
		get := edgeGet(r, &version)
		read := func() string {
			return get("abc", "") + get("abc?ver=1", "") + get("abc", "https://site.test") + get("ABC", "") + get("abcd", "")
		}
		read()
		version.Store(1)
		r.start().change("abc")
		time.Sleep(time.Second)
		if got := read(); got != "11100" {
			t.Errorf("versions are %s, want 11100", got)
		}
	})
}

func TestSecondPurgeRemovesARefillFromANodeThatHadNotHeard(t *testing.T) {
	simulate(t, purge.Free, func(t *testing.T, r *harness) {
		var version atomic.Int64
		get := edgeGet(r, &version)
		r.start().change("a")
		time.Sleep(time.Second)
		get("a", "")
		version.Store(1)
		before := get("a", "")
		time.Sleep(5 * time.Second)
		if after := get("a", ""); before != "0" || after != "1" {
			t.Errorf("the edge had version %s before the repeat and %s after it", before, after)
		}
	})
}

func TestOneBusyTeamCostsFewPurges(t *testing.T) {
	simulate(t, purge.Free, func(t *testing.T, r *harness) {
		n := r.start()
		for range 100 {
			time.Sleep(10 * time.Millisecond)
			n.change("a")
		}
		last := time.Now()
		time.Sleep(time.Minute)
		if got := r.purges("a"); len(got) != 3 || !got[1].After(last) || got[1].Sub(last) > time.Second {
			t.Errorf("the last change was at %v and the purges at %v", last, got)
		}
		n.wantDepth(0)
	})
}

func TestATeamThatNeverStopsChangingIsStillPurged(t *testing.T) {
	simulate(t, purge.Pro, func(t *testing.T, r *harness) {
		n := r.start()
		for range 400 {
			time.Sleep(50 * time.Millisecond)
			n.change("a")
		}
		if s := n.Summary(); s.OldestSeconds > 8 || len(r.purges("a")) < 19 {
			t.Errorf("%d purges in 20 s, and %+v", len(r.purges("a")), s)
		}
	})
}

func TestAChangeDuringACallIsNotCoveredByIt(t *testing.T) {
	simulate(t, purge.Free, func(t *testing.T, r *harness) {
		n := r.start()
		r.cf.Freeze()
		n.change("a")
		time.Sleep(time.Second)
		n.change("a")
		time.Sleep(time.Second)
		r.cf.Recover()
		time.Sleep(time.Minute)
		if got := len(r.purges("a")); got != 3 {
			t.Errorf("got %d purges, want the one under way and two more", got)
		}
	})
}

func TestAThousandChangesStayWithinTheLimits(t *testing.T) {
	for _, tt := range []struct {
		plan         purge.Plan
		by           purge.Method
		over, within time.Duration
	}{
		{purge.Free, purge.ByTag, 0, 10 * time.Second},
		{purge.Free, purge.ByTag, 20 * time.Second, 3 * time.Minute},
		{purge.Free, purge.ByTag, 10 * time.Minute, time.Minute},
		{purge.Free, purge.ByURL, 0, 2 * time.Minute},
		{purge.Enterprise, purge.ByURL, 0, 30 * time.Second},
	} {
		t.Run(fmt.Sprint(tt.plan, ",", tt.by, ",", tt.over), func(t *testing.T) {
			simulate(t, tt.plan, func(t *testing.T, r *harness) {
				r.opts.Cloudflare.By, r.opts.Cloudflare.Domains = tt.by, []string{"a.test", "http://b.test:8080"}
				n, keys := r.start(), teams("t", 1000)
				for _, key := range keys {
					n.change(key)
					time.Sleep(tt.over / 1000)
				}
				time.Sleep(tt.within)
				n.wantDepth(0)
				r.wantNoCallFailed()
				r.wantPurged(2, keys...)
				if got := n.Summary().Counters.Purged; tt.by == purge.ByURL && got != 1000*(12+1)*2 {
					t.Errorf("purged %d URLs and tags", got)
				}
			})
		})
	}
}

func TestCallsStayUnderTheGeneralCap(t *testing.T) {
	simulate(t, purge.Enterprise, func(t *testing.T, r *harness) {
		n := r.start()
		for i := range 125 {
			n.request(purge.Request{Tags: teams(fmt.Sprint(i, "-"), 600)})
			for n.Summary().Depth > 3 {
				time.Sleep(time.Second)
			}
		}
		time.Sleep(time.Minute)
		n.wantDepth(0)
		r.wantNoCallFailed()
		if got := len(r.cf.Calls()); got < 1500 {
			t.Errorf("only %d calls were made", got)
		}
	})
}

func TestFailedPurgesStayAndAreRetried(t *testing.T) {
	for name, fail := range map[string]func(*cloudflare.StandIn){
		"429":           func(cf *cloudflare.StandIn) { cf.Fail(cloudflare.Fault{Status: 429}) },
		"500":           func(cf *cloudflare.StandIn) { cf.Fail(cloudflare.Fault{Status: 500}) },
		"success false": func(cf *cloudflare.StandIn) { cf.Fail(cloudflare.Fault{Status: 200}) },
		"frozen":        (*cloudflare.StandIn).Freeze,
	} {
		for _, count := range []int{1, 100} {
			t.Run(fmt.Sprint(name, ",", count), func(t *testing.T) {
				simulate(t, purge.Free, func(t *testing.T, r *harness) {
					fail(r.cf)
					n, keys := r.start(), teams("t", count)
					n.change(keys...)
					time.Sleep(20 * time.Minute)
					n.wantDepth(count)
					s := n.Status(t.Context())
					if p := s.Pending[0]; p.State != "retrying" || p.Attempts == 0 || p.LastError == "" || p.NextTry.IsZero() || s.Problem == "" {
						t.Errorf("the status hides the failure: %+v, %q", p, s.Problem)
					}
					if lines := strings.Count(r.log.String(), "\n"); lines > 3 || s.Counters.Calls > 130 {
						t.Errorf("the outage cost %d calls and logged:\n%s", s.Counters.Calls, r.log)
					}

					r.cf.Recover()
					time.Sleep(90 * time.Second)
					r.wantPurged(2, keys...)
					n.wantDepth(0)
					if problem := n.Summary().Problem; problem != "" {
						t.Error(problem)
					}
				})
			})
		}
	}
}

func TestAFailedRepeatIsRetried(t *testing.T) {
	simulate(t, purge.Free, func(t *testing.T, r *harness) {
		n := r.start()
		n.change("a")
		time.Sleep(time.Second)
		r.cf.Fail(cloudflare.Fault{Status: 503})
		time.Sleep(time.Minute)
		n.wantDepth(1)
		r.cf.Recover()
		time.Sleep(15 * time.Second)
		r.wantPurged(2, "a")
		n.wantDepth(0)
	})
}

func TestRetryAfterHoldsBackEveryCall(t *testing.T) {
	simulate(t, purge.Pro, func(t *testing.T, r *harness) {
		r.cf.FailNext(cloudflare.Fault{Status: 429, RetryAfter: 5 * time.Minute})
		n := r.start()
		n.change("a")
		time.Sleep(time.Second)
		n.request(purge.Request{URLs: []string{"https://a.test/x"}})
		time.Sleep(6 * time.Minute)
		calls := r.cf.Calls()
		if gap := calls[1].Time.Sub(calls[0].Time); gap < 5*time.Minute || gap > 5*time.Minute+time.Second {
			t.Errorf("the next call came after %v", gap)
		}
		n.wantDepth(0)
	})
}

func TestAPlanSetTooHighStillPurgesEverything(t *testing.T) {
	simulate(t, purge.Free, func(t *testing.T, r *harness) {
		r.opts.Cloudflare.Plan = purge.Enterprise
		n := r.start()
		n.request(purge.Request{Tags: teams("a", 1000)})
		n.request(purge.Request{Tags: teams("b", 1000)})
		time.Sleep(5 * time.Minute)
		if s := n.Summary(); s.Depth != 0 || s.Counters.RateLimited == 0 || s.Counters.Purged != 4000 {
			t.Errorf("%+v", s)
		}
	})
}

type roundTripFunc func(*http.Request) (*http.Response, error)

func (f roundTripFunc) RoundTrip(req *http.Request) (*http.Response, error) { return f(req) }

func TestAPurgeThatCanNeverSucceedHoldsUpNoOther(t *testing.T) {
	for name, poison := range map[string]func(*harness){
		"400": func(r *harness) { r.cf.Poison(tag("t7")) },
		"500": func(r *harness) {
			api := r.opts.HTTPClient.Transport
			r.opts.HTTPClient.Transport = roundTripFunc(func(req *http.Request) (*http.Response, error) {
				body, _ := io.ReadAll(req.Body)
				if strings.Contains(string(body), tag("t7")) {
					return &http.Response{StatusCode: http.StatusInternalServerError, Body: http.NoBody}, nil
				}
				req.Body = io.NopCloser(strings.NewReader(string(body)))
				return api.RoundTrip(req)
			})
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, purge.Free, func(t *testing.T, r *harness) {
				poison(r)
				n, keys := r.start(), teams("t", 100)
				n.change(keys...)
				time.Sleep(90 * time.Second)
				r.wantPurged(2, slices.Delete(keys, 7, 8)...)

				time.Sleep(time.Hour)
				if s := n.Status(t.Context()); s.Depth != 1 || s.Stuck != 1 || s.Pending[0].Key != "t7" || s.Problem == "" {
					t.Fatalf("%+v", s.Summary)
				}
				n.change("later")
				time.Sleep(time.Second)
				r.wantPurged(1, "later")
			})
		})
	}
}

func TestADomainOutsideTheZoneHoldsUpNoOtherDomain(t *testing.T) {
	simulate(t, purge.Free, func(t *testing.T, r *harness) {
		r.opts.Cloudflare.By, r.opts.Cloudflare.Domains = purge.ByURL, []string{"a.test", "elsewhere.test"}
		n := r.start()
		if err := n.Check(t.Context()); err == nil || !strings.Contains(err.Error(), "elsewhere.test") {
			t.Errorf("the check says %v", err)
		}
		for _, key := range teams("t", 20) {
			n.change(key)
			time.Sleep(5 * time.Second)
			if len(r.cf.Purged("https://a.test/remote_config/"+key)) == 0 {
				t.Fatalf("%s was held up", key)
			}
		}
	})
}

func TestAPurgeRefusedForADayIsReplacedByOneOfEverything(t *testing.T) {
	simulate(t, purge.Free, func(t *testing.T, r *harness) {
		r.cf.Poison(tag("a"))
		n := r.start()
		n.change("a")
		time.Sleep(23 * time.Hour)
		n.wantDepth(1)
		time.Sleep(time.Hour + time.Minute)
		n.wantDepth(0)
		if got := len(r.cf.Purged(cachetag.Shield(shield))); got != 2 {
			t.Errorf("the shield's tag was purged %d times", got)
		}
	})
}

func TestABadTokenIsShownAndTheWorkWaitsForItsRepair(t *testing.T) {
	simulate(t, purge.Free, func(t *testing.T, r *harness) {
		r.cf.SetToken("another")
		n := r.start()
		n.change("a", "b")
		time.Sleep(time.Hour)
		if s := n.Summary(); !s.TokenRefused || !strings.Contains(s.Problem, "Cache Purge") || s.Depth != 2 {
			t.Errorf("%+v", s)
		}
		if log := r.log.String(); strings.Count(log, "\n") != 1 || !strings.Contains(log, "API token") {
			t.Errorf("want one line about the token, got:\n%s", log)
		}
		r.cf.SetToken(cloudflare.Token)
		time.Sleep(30 * time.Second)
		r.wantPurged(2, "a", "b")
		if s := n.Summary(); s.TokenRefused || s.Problem != "" {
			t.Errorf("%+v", s)
		}
	})
}

type countedBody struct {
	io.Reader
	open *atomic.Int64
}

func (b countedBody) Close() error { b.open.Add(-1); return nil }

func TestOddRepliesAreFailuresThatLeakNoBodyAndNoToken(t *testing.T) {
	envelope := func(code int) string {
		return fmt.Sprintf(`{"success":false,"errors":[{"code":%d,"message":"got %s"}]}`, code, cloudflare.Token)
	}
	for _, tt := range []struct {
		status     int
		body, want string
	}{
		{429, envelope(1), "check plan"},
		{502, "<html>", "is failing"},
		{403, envelope(1), "Cache Purge"},
		{400, envelope(6003), "Cache Purge"},
		{400, envelope(7003), "Zone ID"},
		{200, envelope(1), `"success": false`},
		{200, "<html>", "base_url"},
		{200, "{}", "base_url"},
		{200, strings.Repeat(" ", 1<<20), "base_url"},
		{302, `{"success":true}`, "HTTP 302"},
		{0, "", "did not answer"},
	} {
		t.Run(fmt.Sprint(tt.status, ",", tt.want), func(t *testing.T) {
			simulate(t, purge.Free, func(t *testing.T, r *harness) {
				var open atomic.Int64
				r.opts.HTTPClient.Transport = roundTripFunc(func(req *http.Request) (*http.Response, error) {
					if req.URL.Host != "api.test" {
						t.Error("followed a redirect")
					}
					if tt.status == 0 {
						return nil, errors.New("cannot send " + req.Header.Get("Authorization"))
					}
					open.Add(1)
					header := http.Header{"Location": {"http://other.test/"}}
					return &http.Response{StatusCode: tt.status, Header: header, Body: countedBody{strings.NewReader(tt.body), &open}}, nil
				})
				n := r.start()
				err := n.Check(t.Context())
				if err == nil || !strings.Contains(err.Error(), tt.want) {
					t.Fatalf("the check says %v, want %q", err, tt.want)
				}
				n.change("a")
				time.Sleep(time.Minute)
				n.wantDepth(1)
				if all := err.Error() + asJSON(t, n.Status(t.Context())) + r.log.String(); strings.Contains(all, cloudflare.Token) {
					t.Errorf("the token is in:\n%s", all)
				}
				n.stop()
				if open.Load() != 0 {
					t.Errorf("%d bodies are still open", open.Load())
				}
			})
		})
	}
}

func TestCheckPurgesOneHarmlessTagEvenBehindABacklog(t *testing.T) {
	simulate(t, purge.Free, func(t *testing.T, r *harness) {
		n := r.start()
		for _, name := range []string{"a", "b", "c"} {
			n.request(purge.Request{Tags: teams(name, 1000)})
		}
		time.Sleep(time.Second)
		if err := n.Check(t.Context()); err != nil || len(r.cf.Purged("configshield-doctor")) != 1 {
			t.Errorf("the check says %v", err)
		}
		if err := n.Check(t.Context()); err == nil || !strings.Contains(err.Error(), "try again in") {
			t.Errorf("with no call left, the check says %v", err)
		}
		r.wantNoCallFailed()
	})
}

func TestPurgesOverARealConnection(t *testing.T) {
	r := newHarness(t, purge.Free)
	cf := cloudflare.Start(t, cloudflare.Options{})
	r.opts.HTTPClient, r.opts.Cloudflare.BaseURL = nil, cf.BaseURL
	if err := r.build().Check(t.Context()); err != nil || len(cf.Calls()) != 1 {
		t.Fatalf("%v, after %d calls", err, len(cf.Calls()))
	}
	r.opts.Cloudflare.Zone = "other"
	if err := r.build().Check(t.Context()); err == nil || !strings.Contains(err.Error(), "Zone ID") {
		t.Fatalf("with a wrong zone, the check says %v", err)
	}
}
