package postgres_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"go.uber.org/goleak"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/testing/testenv"
	"github.com/configshield/configshield/source/postgres"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// everything is how a listener records the zero Change.
const everything = "/"

// A listener records what Watch announces, as "<document>/<key>".
type listener struct {
	t    *testing.T
	stop func()

	mu    sync.Mutex
	heard []string
}

func watch(t *testing.T, s *postgres.Source) *listener {
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	l := &listener{t: t, stop: func() { cancel(); running.Wait() }}
	running.Go(func() {
		s.Watch(ctx, func(c hypercache.Change) {
			l.mu.Lock()
			defer l.mu.Unlock()
			l.heard = append(l.heard, c.Document+"/"+c.Key)
		})
	})
	t.Cleanup(l.stop)
	return l
}

// until waits for a change and returns those that came before it, sorted.
func (l *listener) until(change string) (before []string) {
	l.t.Helper()
	testenv.Eventually(l.t, "the change "+change, func() bool {
		l.mu.Lock()
		defer l.mu.Unlock()
		i := slices.Index(l.heard, change)
		if i >= 0 {
			before, l.heard = slices.Sorted(slices.Values(l.heard[:i])), l.heard[i+1:]
		}
		return i >= 0
	})
	return before
}

// expect runs sql and checks that it announces want and nothing else.
// Notifications arrive in order, so one more marks the end.
func (l *listener) expect(db *database, sql string, want ...string) {
	l.t.Helper()
	db.exec(sql)
	db.exec(`NOTIFY configshield, 'end/end'`)
	slices.Sort(want)
	if got := l.until("end/end"); !slices.Equal(got, want) {
		l.t.Errorf("%s\nannounced %q, want %q", sql, got, want)
	}
}

func TestTheExampleAnnouncesEveryCommitAndNoRollback(t *testing.T) {
	db := startExample(t)
	s := open(t, db.opts)
	l := watch(t, s)
	l.until(everything)

	l.expect(db, `UPDATE remote_configs SET config = '{"v": 2}'`, "remote_config/phc_demo")
	l.expect(db, `BEGIN; UPDATE remote_configs SET config = '{"v": 3}'; ROLLBACK`)
	if body, err := get(s, "remote_config", "phc_demo"); body != `{"v": 2}` {
		t.Errorf("got %s, %v", body, err)
	}
	l.expect(db, `UPDATE flag_definitions SET definitions = '{}'`, "flags_with_cohorts/1")
	l.expect(db, `INSERT INTO teams (name, api_token) VALUES ('B', 'phc_b')`, "team/phc_b", "remote_config/phc_b")
	l.expect(db, `INSERT INTO remote_configs VALUES (2, '{}')`, "remote_config/phc_b")
	l.expect(db, `DELETE FROM remote_configs WHERE team_id = 2`, "remote_config/phc_b")
	l.expect(db, `UPDATE teams SET api_token = 'phc_new' WHERE id = 1`,
		"team/phc_demo", "remote_config/phc_demo", "team/phc_new", "remote_config/phc_new")
	if _, err := get(s, "remote_config", "phc_demo"); !errors.Is(err, hypercache.ErrNotFound) {
		t.Errorf("the old token: %v", err)
	}
	l.expect(db, `DELETE FROM teams WHERE id = 1`, "team/phc_new", "remote_config/phc_new", "flags_with_cohorts/1")
	l.expect(db, `TRUNCATE teams CASCADE`, "team/", "remote_config/", "flags_with_cohorts/")
}

func TestBadPayloadsAreIgnoredAndLoggedSparingly(t *testing.T) {
	db := startExample(t)
	var log bytes.Buffer
	db.opts.Logger = slog.New(slog.NewTextHandler(&log, nil))
	l := watch(t, open(t, db.opts))
	l.until(everything)
	l.expect(db, `SELECT pg_notify('configshield', p) FROM unnest(ARRAY[
		'{"key": "hunter2/a"}', '', '/', 'team', 'team/', '/phc_demo', 'team/../a', 'team/a']) p`, "team/a")
	l.stop()
	if n := strings.Count(log.String(), "ignored a notification"); n != 3 || strings.Contains(log.String(), "hunter2") {
		t.Errorf("log:\n%s", &log)
	}
}

func TestAChannelIsNamedExactlyAsForPgNotify(t *testing.T) {
	db := startExample(t)
	db.opts.Listen = `Config "changes"; --`
	l := watch(t, open(t, db.opts))
	l.until(everything)
	db.exec(`SELECT pg_notify('Config "changes"; --', 'team/a')`)
	l.until("team/a")
}

func TestTheListenerCatchesUpAfterEachOutage(t *testing.T) {
	db := startExample(t)
	db.Stop()
	s := open(t, db.opts)
	l := watch(t, s)
	for range 2 {
		if _, err := get(s, "team", "phc_demo"); !isOutage(err) {
			t.Errorf("with the database down: %v", err)
		}
		db.Start()
		l.until(everything)
		if _, err := get(s, "team", "phc_demo"); err != nil {
			t.Errorf("catching up: %v", err)
		}
		l.expect(db, `UPDATE remote_configs SET config = '{}'`, "remote_config/phc_demo")
		db.Stop()
	}
}

func TestAConnectionThatGoesSilentIsReplaced(t *testing.T) {
	db := startExample(t)
	addr, silence := relay(t, db.Addr)
	db.opts.DSN = strings.Replace(db.DSN, db.Addr, addr, 1)
	s := open(t, db.opts)
	l := watch(t, s)
	l.until(everything)
	if _, err := get(s, "remote_config", "phc_demo"); err != nil {
		t.Fatal(err)
	}

	silence()
	db.exec(`UPDATE remote_configs SET config = '{"v": 2}'`)
	if missed := l.until(everything); len(missed) > 0 {
		t.Fatalf("the silenced connection delivered %q", missed)
	}
	if body, err := get(s, "remote_config", "phc_demo"); body != `{"v": 2}` {
		t.Errorf("catching up: %s, %v", body, err)
	}
	l.expect(db, `UPDATE remote_configs SET config = '{}'`, "remote_config/phc_demo")
}

// relay forwards connections to target. After silence, those that are open by
// then stay open and drop all data, as behind a firewall that has forgotten them.
func relay(t *testing.T, target string) (addr string, silence func()) {
	t.Helper()
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	var era atomic.Int64
	var running sync.WaitGroup
	t.Cleanup(func() { _ = ln.Close(); running.Wait() })
	running.Go(func() {
		for {
			client, err := ln.Accept()
			if err != nil {
				return
			}
			server, err := net.Dial("tcp", target)
			if err != nil {
				_ = client.Close()
				continue
			}
			born := era.Load()
			forward := func(from, to net.Conn) {
				defer to.Close()
				_, _ = io.Copy(writerFunc(func(p []byte) (int, error) {
					if era.Load() != born {
						return len(p), nil
					}
					return to.Write(p)
				}), from)
			}
			running.Go(func() { forward(client, server) })
			running.Go(func() { forward(server, client) })
		}
	})
	return ln.Addr().String(), func() { era.Add(1) }
}

type writerFunc func(p []byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }
