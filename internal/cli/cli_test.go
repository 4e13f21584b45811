package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"
	"unicode"

	"github.com/spf13/cobra"

	"github.com/configshield/configshield/control"
	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/changelog"
	"github.com/configshield/configshield/internal/jsondoc"
	"github.com/configshield/configshield/internal/metrics"
	"github.com/configshield/configshield/internal/testing/standin/cloudflare"
	"github.com/configshield/configshield/internal/testing/testenv"
	"github.com/configshield/configshield/internal/wire"
	"github.com/configshield/configshield/purge"
	"github.com/configshield/configshield/upkeep"
)

// hostile would retitle a terminal, clear it, forge a line and reverse the rest.
const hostile = "\x1b]0;x\a\u009b2J\r\nforged\u202e\x7f"

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// A shell runs commands against one admin endpoint.
type shell struct {
	t       *testing.T
	address string
	// source maps a token to its config, or to an error.
	source sync.Map
}

func against(t *testing.T, h http.Handler) *shell {
	server := httptest.NewServer(h)
	t.Cleanup(server.Close)
	return &shell{t: t, address: server.Listener.Addr().String()}
}

// newShell serves a real control API, over a real store, outbox and keeper.
func newShell(t *testing.T, checks ...wire.Check) *shell {
	mux := http.NewServeMux() // as on Caddy's admin endpoint
	s := against(t, mux)
	quiet, counters := slog.New(slog.DiscardHandler), metrics.New("default")
	outbox := must(purge.New(purge.Options{Shield: "default", StateDir: t.TempDir(), Logger: quiet,
		Cloudflare: purge.Cloudflare{Zone: cloudflare.Zone, Token: cloudflare.Token, BaseURL: cloudflare.Start(t, cloudflare.Options{}).BaseURL}}))
	changes := changelog.New(changelog.Options{})
	observe := func(e hypercache.Event) {
		counters.Observe(e)
		changes.Observe(e)
	}
	cache := hypercache.Options{Purger: outbox, Observer: observe, Logger: quiet, SourceTimeout: time.Minute,
		Source: hypercache.SourceFunc(func(_ context.Context, req hypercache.Request) (hypercache.Response, error) {
			switch v, _ := s.source.Load(req.Key); v := v.(type) {
			case string:
				return hypercache.Response{Body: []byte(v)}, nil
			case error:
				return hypercache.Response{}, v
			}
			return hypercache.Response{}, hypercache.ErrNotFound
		})}
	store := must(hypercache.New(cache))
	t.Cleanup(store.Close)
	must(hypercache.Register(store, hypercache.Kind[json.RawMessage]{Name: "remote_config",
		Normalize: func(_ string, body []byte) ([]byte, error) { return jsondoc.Canonical(body) }}))
	mux.Handle(wire.Prefix, must(control.New(control.Options{Store: store, Outbox: outbox, Metrics: counters, Changes: changes,
		Upkeep: must(upkeep.New(store, cache, upkeep.Options{})),
		Doctor: func(context.Context) []wire.Check { return checks }})))
	return s
}

type result struct {
	t              *testing.T
	stdout, stderr string
	err            error
}

// run splits line at spaces.
func (s *shell) run(line, input string) result {
	cmd := &cobra.Command{Use: "shield"}
	Mount(cmd, func(admin Admin, req *http.Request) (*http.Response, error) {
		req.URL.Scheme, req.URL.Host = "http", admin.Address
		return http.DefaultTransport.RoundTrip(req)
	})
	var stdout, stderr strings.Builder
	cmd.SetArgs(append(strings.Fields(line), "--address", s.address))
	cmd.SetIn(strings.NewReader(input))
	cmd.SetOut(&stdout)
	cmd.SetErr(&stderr)
	err := cmd.ExecuteContext(s.t.Context())
	return result{s.t, stdout.String(), stderr.String(), err}
}

// ok also checks that nothing, such as a progress bar, went to standard error.
func (r result) ok(parts ...string) result {
	r.t.Helper()
	if r.err != nil || r.stderr != "" {
		r.t.Fatalf("failed with %v: %s%s", r.err, r.stdout, r.stderr)
	}
	return r.shows(parts)
}

func (r result) fails(parts ...string) {
	r.t.Helper()
	if r.err == nil {
		r.t.Fatalf("succeeded with %s", r.stdout)
	}
	r.shows(parts)
}

func (r result) shows(parts []string) result {
	r.t.Helper()
	for _, part := range parts {
		if !strings.Contains(r.stdout+r.stderr, part) {
			r.t.Errorf("%q is not in:\n%s%s", part, r.stdout, r.stderr)
		}
	}
	return r
}

func writeFile(t *testing.T, content string) string {
	path := filepath.Join(t.TempDir(), "input")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestADocumentIsPublishedInspectedRefreshedAndCleared(t *testing.T) {
	s := newShell(t)
	const doc = " remote_config phc_a "
	file := writeFile(t, `{"v": 1}`)
	s.run("publish"+doc, `{"v":1}`).ok("Published remote_config/phc_a: changed, ETag W/")
	s.run("publish"+doc+file, "").ok("unchanged")
	var written wire.Written
	if err := json.Unmarshal([]byte(s.run("publish"+doc+"--json --file "+file, "").ok().stdout), &written); err != nil {
		t.Fatal(err)
	}
	s.run("inspect"+doc, "").ok("memory  document  "+written.ETag, "7 B", "published")
	s.run("publish"+doc+"--if-match "+written.ETag, `{"v":2}`).ok(": changed")
	s.run("publish"+doc+"--json --if-match "+written.ETag, `{"v":3}`).fails(`{"error":"precondition_failed"`, "nothing was changed")

	s.run("status", "").ok("Shield default on ", " is ok", "1 document", "remote_config/phc_a  publish  waiting", "Version 1", "Configshield (devel)")
	s.run("status --json", "").ok(`"release":"(devel)"`)
	s.run("purges", "").ok("2 unfinished", "remote_config/phc_a  waiting")
	s.run("refresh"+doc, "").ok("no such team, so its document was removed")
	s.source.Store("phc_a", `{}`)
	s.run("refresh"+doc, "").ok("Refreshed remote_config/phc_a: changed")
	s.run("evict"+doc, "").ok("Evicted 1 document ")
	s.run("clear"+doc, "").ok("The next read asks the source")
}

func TestMistakesGetAClearMessageAndChangeNothing(t *testing.T) {
	s := newShell(t)
	for line, message := range map[string]string{
		"stauts":                                "unknown command",
		"version bumb":                          "unknown command",
		"status --shield eu":                    `no shield named "eu". This server has: default`,
		"publish remote_config":                 "usage: shield publish <document> <key>",
		"publish remote_config phc_a":           "the document is empty",
		"publish remote_config phc_a none.json": "none.json",
		"publish remote_config a --if-match=":   "--if-match is empty",
		"inspect pricing phc_a":                 `"pricing" is not declared`,
		"inspect remote_config ..":              "Invalid key",
		"clear remote_config a/b?c":             "Invalid key",
		"version bump --team=":                  "--team is empty",
		"version bump --document=":              "--document is empty",
		"version rollout":                       "give one percentage",
		"warm --keys=":                          "--keys is empty",
		"warm phc_a":                            "name keys with --keys",
		"warm --from-log -":                     "standard input",
		"version rollback":                      "no bump is open",
	} {
		s.run(line, "").fails(message)
	}
	s.run("publish remote_config phc_a", "{").fails("Invalid document")
	s.run("version", "").ok("Version 1; no bump is open")

	s.address = fmt.Sprint("127.0.0.1:", testenv.Port(t))
	s.run("status", "").fails("Is Caddy running?", s.address)
	against(t, http.NotFoundHandler()).run("warm", "").fails("built with Configshield")
}

func TestWarmTakesKeysAndLogsAndFailsIfAKeyDoes(t *testing.T) {
	s := newShell(t)
	s.source.Store("phc_a", `{}`)
	s.source.Store("phc_b", `{}`)
	s.run("warm --keys phc_a,phc_b phc_none", "").ok("phc_none", "Warmed 2 of 3 keys")
	log := writeFile(t, `{"logger":"http.log.access","msg":"handled request","request":{"method":"GET","uri":"/array/phc_b/config.js"},"status":200}`+"\n")
	s.run("warm --invalidate-first --from-log "+log, "").ok("Warmed 1 of 1 key ")
	s.source.Store("phc_b", errors.New("connection refused"))
	s.run("warm", "").fails("connection refused", "Warmed 1 of 2 keys", "1 key failed")
	s.run("cleanup --dry-run", "").ok("would remove 0")
}

func TestVerifyFailsUntilTheCacheIsRepaired(t *testing.T) {
	s := newShell(t)
	s.source.Store("phc_a", `{"v":1}`)
	s.run("warm --keys phc_a", "").ok()
	s.run("verify", "").ok("0 differing")
	s.source.Store("phc_a", `{"v":2}`)
	s.run("verify", "").ok("1 within the grace period")
	s.run("verify --grace 0s", "").fails("phc_a", "memory", "--fix repairs it")
	s.run("verify --grace 0s --json", "").fails(`"problem":"differs"`, `"final":true`)
	s.run("verify --grace 0s --fix", "").ok("1 fixed")
	s.run("verify --grace 0s", "").ok("0 differing")
}

func TestVersionStepsSayWhereTheyLeaveIt(t *testing.T) {
	s := newShell(t)
	s.source.Store("phc_a", `{}`)
	s.run("version bump --document remote_config --percent 10", "").ok("Version 2 is rolled out to 10% of remote_config")
	s.run("version rollout 50%", "").ok("50%")
	s.run("version rollback", "").ok("Version 1; no bump is open", "Version 2 was rolled back")
	s.run("version bump --team phc_a --warm", "").ok("100% of all documents of phc_a", "Warmed 1 of 1 key")
	s.run("version complete", "").ok("Version 3; no bump is open")
}

func TestDoctorFailsOnlyIfACheckDoes(t *testing.T) {
	newShell(t, wire.Check{Part: "redis", Status: "warning", Detail: "It evicts."}).run("doctor", "").ok("warning  redis  It evicts.")
	s := newShell(t, wire.Check{Part: "s3", Status: "failed", Detail: "No bucket.", Remedy: "Create it."}, wire.Check{Part: "disk", Status: "ok"})
	s.run("doctor", "").fails("To mend it: Create it.", "1 of 2 checks failed")
	s.run("doctor --json", "").fails(`"ok":false`)
}

func TestAStreamWithoutItsSummaryIsAFailure(t *testing.T) {
	for body, message := range map[string]string{
		"":                            "did not finish",
		`{"done":1}` + "\n":           "did not finish",
		`{"done":1,"final":tr`:        "did not finish",
		`{"final":true,"error":"no"}`: "cut short: no",
	} {
		s := against(t, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { must(io.WriteString(w, body)) }))
		for _, line := range []string{"warm", "verify --json", "cleanup", "version bump --warm"} {
			s.run(line, "").fails(message)
		}
	}
}

func TestTheServersWordsCannotDriveTheTerminal(t *testing.T) {
	s := newShell(t, wire.Check{Part: hostile, Status: "failed", Detail: hostile, Remedy: hostile})
	s.source.Store("phc_a", errors.New(hostile))
	for _, line := range []string{"refresh remote_config phc_a", "warm --keys phc_a", "status", "doctor"} {
		for _, format := range []string{"", " --json"} {
			r := s.run(line+format, "").shows([]string{"forged"})
			all := r.stdout + r.stderr
			if strings.Contains(all, "\nforged") || strings.ContainsFunc(all, func(r rune) bool { return r != '\n' && !unicode.IsGraphic(r) }) {
				t.Errorf("%s%s printed %q", line, format, all)
			}
		}
	}
	var d wire.Diagnosis
	if err := json.Unmarshal([]byte(s.run("doctor --json", "").stdout), &d); err != nil || d.Checks[0].Detail != hostile {
		t.Errorf("escaping changed the JSON: %+v, %v", d, err)
	}
}

func TestTheBarShowsProgressWithOrWithoutATotal(t *testing.T) {
	for want, counts := range map[string]upkeep.Counts{"(25/100": {Done: 25, Total: 100}, "(25/-": {Done: 25}, "(25/25": {Done: 25, Total: 20}} {
		var screen strings.Builder
		bar := newProgress(&screen, io.Discard, "Warming")
		bar.show(upkeep.Progress{Counts: upkeep.Counts{Total: counts.Total}})
		testenv.Eventually(t, "the bar to show "+want, func() bool {
			bar.show(upkeep.Progress{Counts: counts})
			return strings.Contains(screen.String(), want)
		})
	}
}
