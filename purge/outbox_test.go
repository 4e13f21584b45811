package purge_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/cachetag"
	"github.com/configshield/configshield/internal/testing/standin/cloudflare"
	"github.com/configshield/configshield/purge"
)

// restore gives later outboxes a copy of a state directory, which no live
// outbox holds: what a new process finds after a kill.
func (r *harness) restore(from string) {
	r.t.Helper()
	r.opts.StateDir = r.t.TempDir()
	if err := os.CopyFS(r.opts.StateDir, os.DirFS(from)); err != nil {
		r.t.Fatal(err)
	}
}

func (r *harness) plant(name, content string) {
	r.t.Helper()
	dir := filepath.Join(r.opts.StateDir, "outbox", cachetag.Shield(shield))
	if err := errors.Join(os.MkdirAll(dir, 0o700), os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600)); err != nil {
		r.t.Fatal(err)
	}
}

func TestAPurgeSurvivesACrashBeforeOrAfterItsChange(t *testing.T) {
	simulate(t, purge.Free, func(t *testing.T, r *harness) {
		dead := r.build()
		dead.begin("before")
		dead.change("after")
		r.restore(r.opts.StateDir)
		r.start()
		time.Sleep(6 * time.Second)
		r.wantPurged(2, "before", "after")
		if files := r.files(); len(files) != 0 {
			t.Errorf("left behind: %v", files)
		}
	})
}

func TestAReloadLosesNothingAndSendsNothingEarly(t *testing.T) {
	simulate(t, purge.Free, func(t *testing.T, r *harness) {
		r.cf.Freeze()
		old := r.start()
		old.change("waiting")
		done := old.begin("changing")
		next := r.start()
		time.Sleep(5 * time.Second)
		next.wantDepth(0)

		old.stop()
		r.cf.Recover()
		old.change("late")
		time.Sleep(2 * time.Second)
		r.wantPurged(1, "waiting", "late")
		if len(r.purges("changing")) != 0 {
			t.Fatal("a purge went out before its change")
		}
		done()
		time.Sleep(10 * time.Second)
		r.wantPurged(2, "waiting", "late", "changing")
		if files := r.files(); len(files) != 0 {
			t.Errorf("left behind: %v", files)
		}
	})
}

func TestAHundredReloadsLoseNothing(t *testing.T) {
	simulate(t, purge.Free, func(t *testing.T, r *harness) {
		n, keys := r.start(), teams("t", 100)
		for i, key := range keys {
			done := n.begin(key)
			next := r.start()
			time.Sleep(time.Duration(i%7) * 100 * time.Millisecond)
			n.stop()
			done()
			n = next
		}
		time.Sleep(2 * time.Minute)
		r.wantPurged(2, keys...)
		n.wantDepth(0)
	})
}

func TestShieldsThatShareAStateDirectoryKeepTheirOwnPurges(t *testing.T) {
	simulate(t, purge.Free, func(t *testing.T, r *harness) {
		n := r.start()
		n.stop()
		n.change("a")
		r.opts.Shield = "other"
		r.start()
		time.Sleep(time.Minute)
		if len(r.cf.Calls()) != 0 || len(r.files()) != 1 {
			t.Errorf("calls %v, files %v", r.cf.Calls(), r.files())
		}
	})
}

func TestAWipedStateDirectoryIsWrittenAgain(t *testing.T) {
	simulate(t, purge.Free, func(t *testing.T, r *harness) {
		r.start().begin("a")
		synctest.Wait() // or the outbox may write the file again while its folder is being removed
		if err := os.RemoveAll(r.opts.StateDir); err != nil {
			t.Fatal(err)
		}
		time.Sleep(10 * time.Second)
		if files := r.files(); len(files) != 1 {
			t.Errorf("files: %v", files)
		}
	})
}

func TestAnIntentThatCannotBeStoredIsRefused(t *testing.T) {
	r := newHarness(t, purge.Free)
	r.plant("file", "")
	r.opts.StateDir = r.files()[0]
	n := r.build()
	if _, err := n.Record(t.Context(), hypercache.Change{}); !errors.Is(err, hypercache.ErrUnavailable) {
		t.Errorf("Record says %v", err)
	}
	if err := n.Check(t.Context()); err == nil || !strings.Contains(err.Error(), "state_dir") {
		t.Errorf("the check says %v", err)
	}
	n.wantDepth(0)
}

// samplesPurged reports whether all that the samples in testdata name is purged.
func (r *harness) samplesPurged() bool {
	for _, item := range []string{tag("phc_one"), tag("phc_two"), cachetag.Document(shield, "theme"), "release:7", "https://a.test/x?a=1&b=2"} {
		if len(r.cf.Purged(item)) == 0 {
			return false
		}
	}
	return true
}

func TestFilesOfFormatOneStillOpen(t *testing.T) {
	simulate(t, purge.Free, func(t *testing.T, r *harness) {
		r.restore("testdata/v1/state_dir")
		r.start()
		time.Sleep(time.Minute)
		if !r.samplesPurged() || len(r.cf.Purged(cachetag.Shield(shield))) != 0 || len(r.files()) != 0 {
			t.Errorf("calls %v, files %v", r.cf.Calls(), r.files())
		}
	})
}

func TestAnUnreadableIntentPurgesEverything(t *testing.T) {
	for name, content := range map[string]string{
		"empty": "", "torn": `{"version":1,"chan`, "hollow": `{"version":1}`, "later": `{"version":2,"tags":["x"]}`,
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, purge.Free, func(t *testing.T, r *harness) {
				r.plant("1-A.json", content)
				r.plant("2-B.partial", "{")
				r.start()
				time.Sleep(time.Minute)
				if len(r.cf.Purged(cachetag.Shield(shield))) != 2 || len(r.files()) != 0 || !strings.Contains(r.log.String(), "damaged") {
					t.Errorf("calls %v, files %v, log %s", r.cf.Calls(), r.files(), r.log)
				}
			})
		})
	}
}

func TestWhatACrashLeftOfAWriteIsRemovedButAWriteUnderWayIsNot(t *testing.T) {
	simulate(t, purge.Free, func(t *testing.T, r *harness) {
		r.plant(".tmp-1", "{")
		if err := os.Chtimes(filepath.Join(r.opts.StateDir, "outbox", cachetag.Shield(shield), ".tmp-1"), time.Now(), time.Now()); err != nil {
			t.Fatal(err)
		}
		r.start()
		time.Sleep(30 * time.Second)
		if len(r.files()) != 1 {
			t.Errorf("too early: files %v", r.files())
		}
		time.Sleep(time.Minute)
		if len(r.files()) != 0 || len(r.cf.Calls()) != 0 {
			t.Errorf("calls %v, files %v", r.cf.Calls(), r.files())
		}
	})
}

func TestAFullOutboxCollapsesIntoOnePurgeOfEverything(t *testing.T) {
	simulate(t, purge.Free, func(t *testing.T, r *harness) {
		r.cf.Fail(cloudflare.Fault{Status: 503})
		r.plant("1-A.json", `{"version":1,"recorded":"2000-01-01T00:00:00Z","changes":[{"key":"`+strings.Join(teams("t", 9990), `"},{"key":"`)+`"}]}`)
		n := r.start()
		time.Sleep(time.Second)
		n.request(purge.Request{Tags: []string{"foreign"}})
		done := n.begin("changing")
		n.change(teams("u", 9)...)
		n.change("last")
		time.Sleep(time.Second)
		if s := n.Summary(); s.Depth != 4 || len(r.files()) != 4 || s.Counters.Collapsed != 10 || s.OldestSeconds != 2 {
			t.Fatalf("%+v, files %v", s, r.files())
		}

		r.cf.Recover()
		time.Sleep(time.Minute)
		done()
		time.Sleep(time.Minute)
		r.wantPurged(2, "changing", "last")
		if len(r.cf.Purged(cachetag.Shield(shield))) != 2 || len(r.cf.Purged("foreign")) != 2 || n.Summary().Counters.Purged != 8 {
			t.Errorf("calls: %v", r.cf.Calls())
		}
	})
}

func TestRequestsPastTheBoundAreRefusedAndChangesAreNot(t *testing.T) {
	simulate(t, purge.Pro, func(t *testing.T, r *harness) {
		n := r.build()
		for i := range 10 {
			n.request(purge.Request{Tags: teams(fmt.Sprint(i, "-"), 1000)})
		}
		one := purge.Request{Tags: []string{"more"}}
		if _, err := n.RecordRequest(t.Context(), one); !errors.Is(err, hypercache.ErrUnavailable) {
			t.Errorf("got %v", err)
		}
		n.change("a")
		n.run()
		time.Sleep(time.Minute)
		n.wantDepth(0)
		n.request(one)
	})
}

func TestStatusListsAreBounded(t *testing.T) {
	simulate(t, purge.Free, func(t *testing.T, r *harness) {
		n := r.start()
		if got := asJSON(t, n.Status(t.Context())); !strings.Contains(got, `"pending":[],"recent":[]`) {
			t.Errorf("when empty: %s", got)
		}
		for _, key := range teams("t", 150) {
			n.change(key)
			time.Sleep(time.Millisecond)
		}
		time.Sleep(time.Second)
		if s := n.Status(t.Context()); s.Depth != 150 || len(s.Pending) != 100 || len(s.Recent) != 100 || s.Pending[0].Key != "t0" {
			t.Errorf("depth %d, %d pending, %d recent", s.Depth, len(s.Pending), len(s.Recent))
		}
	})
}

func TestBadRequestsAreRefusedWithTheirCause(t *testing.T) {
	n := newHarness(t, purge.Free).build()
	for _, tt := range []struct {
		req  purge.Request
		want string
	}{
		{purge.Request{}, "not 0"},
		{purge.Request{Tags: teams("t", 1001)}, "not 1001"},
		{purge.Request{Tags: []string{"ok", "a b"}}, "tag 2"},
		{purge.Request{Tags: []string{"a,b"}}, "tag 1"},
		{purge.Request{Tags: []string{""}}, "tag 1"},
		{purge.Request{Tags: []string{strings.Repeat("x", 1025)}}, "tag 1"},
		{purge.Request{URLs: []string{"/path"}}, "URL 1"},
		{purge.Request{URLs: []string{"https://user:secret@a.test/"}}, "URL 1"},
		{purge.Request{URLs: []string{"https://a.test/\xff"}}, "URL 1"},
	} {
		if _, err := n.RecordRequest(t.Context(), tt.req); !errors.Is(err, purge.ErrInvalidRequest) || !strings.Contains(err.Error(), tt.want) {
			t.Errorf("got %v, want %q", err, tt.want)
		}
	}
	n.wantDepth(0)
}

func TestBadSettingsAreRefusedWithTheirCause(t *testing.T) {
	for want, spoil := range map[string]func(*purge.Options){
		"zone's ID":     func(o *purge.Options) { o.Cloudflare.Zone = "example.com" },
		"is empty":      func(o *purge.Options) { o.Cloudflare.Token = "\n" },
		"Bearer":        func(o *purge.Options) { o.Cloudflare.Token = "Bearer secret" },
		"tag or url":    func(o *purge.Options) { o.Cloudflare.By = "prefix" },
		"plan must":     func(o *purge.Options) { o.Cloudflare.Plan = "gold" },
		"needs domains": func(o *purge.Options) { o.Cloudflare.By = purge.ByURL },
		"domain 2":      func(o *purge.Options) { o.Cloudflare.Domains = []string{"a.test", "*.a.test"} },
		"base_url must": func(o *purge.Options) { o.Cloudflare.BaseURL = "https://user:secret@api.test" },
		"loop":          func(o *purge.Options) { o.Cloudflare.BaseURL = "https://a.test/config_shield/default/" },
		"state_dir":     func(o *purge.Options) { o.StateDir = "" },
	} {
		opts := newHarness(t, purge.Free).opts
		spoil(&opts)
		if _, err := purge.New(opts); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
