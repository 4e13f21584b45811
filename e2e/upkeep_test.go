package e2e

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/configshield/configshield/internal/testing/standin/posthog"
	"github.com/configshield/configshield/internal/testing/testcaddy"
	"github.com/configshield/configshield/internal/testing/testenv"
	"github.com/configshield/configshield/internal/wire"
)

// A database is PostgreSQL with the example's schema.
type database struct {
	*testenv.Postgres
	t    *testing.T
	conn *pgx.Conn
}

func startDatabase(t *testing.T) database {
	t.Helper()
	server := testenv.StartPostgres(t)
	conn, err := pgx.Connect(t.Context(), server.DSN)
	check(t, err)
	t.Cleanup(func() { _ = conn.Close(context.Background()) })
	schema, err := os.ReadFile(filepath.Join(testenv.Root(t), "examples", "postgres", "schema.sql"))
	check(t, err)
	db := database{server, t, conn}
	db.exec(string(schema))
	return db
}

func (db database) exec(sql string, args ...any) {
	db.t.Helper()
	_, err := db.conn.Exec(db.t.Context(), sql, args...)
	check(db.t, err)
}

// unannounced runs sql without the triggers, so that no node hears of it.
func (db database) unannounced(sql string) {
	db.t.Helper()
	db.exec("BEGIN; SET LOCAL session_replication_role = replica; " + sql + "; COMMIT")
}

// addTeams adds phc_1 to phc_<count>, with the ids 1001 onwards and version 1.
func (db database) addTeams(count int) {
	db.t.Helper()
	db.unannounced(fmt.Sprintf(`INSERT INTO teams (id, name, api_token) SELECT 1000 + i, 'Team', 'phc_' || i FROM generate_series(1, %d) AS i;
		INSERT INTO remote_configs SELECT id, '{"v": 1}' FROM teams WHERE id > 1000`, count))
}

// start runs the example's Caddyfile, edited as by [example], until it listens.
func (db database) start(oldNew ...string) *testcaddy.Node {
	db.t.Helper()
	listeners := func() (count int) {
		check(db.t, db.conn.QueryRow(db.t.Context(), `SELECT count(*) FROM pg_stat_activity WHERE query ILIKE 'listen %'`).Scan(&count))
		return count
	}
	n, before := example(db.t, "postgres", oldNew...), listeners()
	n.Env = []string{"DATABASE_URL=" + db.DSN}
	n.Start()
	n.Await("the node to listen", func() bool { return listeners() > before })
	return n
}

// startWith is start with more lines in the shield's block. Nothing is found
// by revalidation.
func (db database) startWith(lines string) *testcaddy.Node {
	db.t.Helper()
	return db.start("config_shield {", "config_shield {\nrevalidate 1h\n"+lines)
}

func TestCommitIsLiveAndARollbackNever(t *testing.T) {
	t.Parallel()
	db, redis := startDatabase(t), testenv.StartRedis(t)
	db.addTeams(2)
	cdn, purges := startCDN(t)
	nodes := fleet{db.startWith(testcaddy.Redis(redis.URL) + purges), db.startWith(testcaddy.Redis(redis.URL) + purges)}
	edge, stream := startEdge(t, cdn, nodes[0]), nodes[1].Events("phc_1")
	wantEvent(t, stream, version(1))
	edge.await("phc_1", version(1))

	db.exec(`BEGIN; UPDATE remote_configs SET config = '{"v": 99}' WHERE team_id = 1001`)
	want(t, nodes[0].Refresh("remote_config", "phc_1"), http.StatusOK, `"changed":false`)
	db.exec(`ROLLBACK`)
	db.exec(`UPDATE remote_configs SET config = '{"v": 2}' WHERE team_id = 1001`)
	wantEvent(t, stream, version(2))
	nodes.awaitConfig("phc_1", version(2))
	edge.await("phc_1", version(2))

	nodes.awaitGone("phc_reset")
	db.exec(`UPDATE teams SET api_token = 'phc_reset' WHERE id = 1001`)
	nodes.awaitGone("phc_1")
	nodes.awaitConfig("phc_reset", version(2))

	nodes.awaitConfig("phc_2", version(1))
	db.unannounced(`UPDATE remote_configs SET config = '{"v": 3}' WHERE team_id = 1002`)
	db.Stop()
	want(t, nodes[0].Config("phc_2"), http.StatusOK, version(1))
	db.Start()
	nodes.awaitConfig("phc_2", version(3))
}

func TestVersionIsRolledOutBackAndCompletedOnTwoNodes(t *testing.T) {
	t.Parallel()
	const teams = 30
	db, redis, s3 := startDatabase(t), testenv.StartRedis(t), testenv.StartS3(t)
	db.addTeams(teams + 2)
	cdn, purges := startCDN(t)
	lines := testcaddy.Redis(redis.URL) + testcaddy.S3(s3) + purges
	nodes := fleet{db.startWith(lines), db.startWith(lines)}
	awaitSubscribers(t, redis, 2)
	// awaitMoved waits until both nodes serve version 2 for the same teams.
	awaitMoved := func(enough func(count int) bool) (moved []int) {
		t.Helper()
		testenv.Eventually(t, "the nodes to agree", func() bool {
			var seen [2][]int
			for i, n := range nodes {
				for id := 1; id <= teams; id++ {
					if want(t, n.Config(fmt.Sprint("phc_", id)), http.StatusOK).Body == version(2) {
						seen[i] = append(seen[i], id)
					}
				}
			}
			moved = seen[0]
			return slices.Equal(seen[0], seen[1]) && enough(len(moved))
		})
		return moved
	}
	none, all := func(count int) bool { return count == 0 }, func(count int) bool { return count == teams }
	awaitMoved(none)
	published, deleted := fmt.Sprint("phc_", teams+1), fmt.Sprint("phc_", teams+2)
	nodes.awaitConfig(published, version(1))
	nodes.awaitConfig(deleted, version(1))
	everything, _ := tags(t, nodes[0].Config("phc_1"))
	edge := startEdge(t, cdn, nodes[1])
	step := func(n *testcaddy.Node, args string, parts ...string) {
		t.Helper()
		began := time.Now()
		shield(t, n, "version "+args, 0, parts...)
		awaitPurge(t, cdn, everything, began)
	}

	db.unannounced(`UPDATE remote_configs SET config = '{"v": 2}'`)
	step(nodes[0], "bump --percent 30", "Version 2", "30%")
	some := awaitMoved(func(count int) bool { return count > 0 })
	step(nodes[1], "rollout 70", "70%")
	more := awaitMoved(func(count int) bool { return count > teams/2 })
	if len(some) > teams/2 || len(more) == teams || slices.ContainsFunc(some, func(id int) bool { return !slices.Contains(more, id) }) {
		t.Errorf("30%% moved %v, and 70%% moved %v", some, more)
	}
	step(nodes[0], "rollout 100 --warm", "Warmed")
	edge.await("phc_1", version(2))
	want(t, nodes[0].Publish(published, version(7)), http.StatusOK)
	db.exec(`DELETE FROM teams WHERE api_token = $1`, deleted)
	nodes.awaitGone(deleted)
	shield(t, nodes[0], "cleanup", 0, "Removed 0")

	step(nodes[1], "rollback", "rolled back")
	awaitMoved(none)
	edge.await("phc_1", version(1))
	for _, n := range nodes {
		want(t, n.Config(published), http.StatusOK, version(7))
		want(t, n.Config(deleted), http.StatusNotFound)
	}

	step(nodes[0], "bump --percent 10", "Version 3")
	step(nodes[1], "complete", "Version 3; no bump is open")
	awaitMoved(all)
	edge.await("phc_1", version(2))
	shield(t, nodes[0], "version rollback", 1, "no bump is open")

	retired := func() [2]int {
		objects := slices.DeleteFunc(files(t, s3.Dir), func(path string) bool { return !strings.Contains(path, "/default/v1/") })
		return [2]int{len(redis.Client.Keys(t.Context(), "*v1/*").Val()), len(objects)}
	}
	before := retired()
	shield(t, nodes[0], "cleanup --dry-run", 0, "would remove", "redis", "s3")
	if before[0] < teams || before[1] < teams || retired() != before {
		t.Fatalf("old copies in Redis and S3: %v before a dry run, and %v after", before, retired())
	}
	shield(t, nodes[0], "cleanup", 0)
	if left := retired(); left != [2]int{} {
		t.Errorf("old copies left in Redis and S3: %v", left)
	}

	check(t, redis.Client.FlushAll(t.Context()).Err())
	late := db.startWith(lines)
	shield(t, late, "version", 0, "Version 3")
	want(t, late.Config("phc_1"), http.StatusOK, version(2))
}

// held returns the tiers that hold a team's config.
func held(t *testing.T, n *testcaddy.Node, token string) (tiers []string) {
	t.Helper()
	for _, tier := range state[wire.Inspection](t, n, "documents/remote_config/"+token).Tiers {
		if tier.State == "document" {
			tiers = append(tiers, tier.Tier)
		}
	}
	return tiers
}

func TestWarmTakesKeysAnAccessLogOrEverything(t *testing.T) {
	t.Parallel()
	db := startDatabase(t)
	db.addTeams(50)
	logs := t.TempDir()
	logger := db.start("\tflag_definitions\n", fmt.Sprintf("log json {\noutput file %s/json.log\n}\nlog console {\nformat console\noutput file %[1]s/console.log\n}\n", logs))
	for _, path := range []string{"/array/phc_3/config?ip=0", "/array/phc_3/config.js", "/remote_config/phc_4/", "/remote_config/phc_nobody", "/favicon.ico"} {
		logger.Get(path)
	}
	logger.Stop()

	redis := testenv.StartRedis(t)
	n := db.startWith(testcaddy.Redis(redis.URL))
	wantWarm := func(ids ...int) {
		t.Helper()
		for id := 1; id <= 5; id++ {
			if tiers := held(t, n, fmt.Sprint("phc_", id)); slices.Contains(tiers, "redis") != slices.Contains(ids, id) {
				t.Fatalf("phc_%d is in %v; want %v warm", id, tiers, ids)
			}
		}
	}
	shield(t, n, "warm --keys phc_1,phc_2 phc_typo", 0, "phc_typo", "1 missing", "0 failed")
	wantWarm(1, 2)
	shield(t, n, "warm --top 1 --from-log "+logs+"/console.log", 0)
	wantWarm(1, 2, 3)
	shield(t, n, "warm --from-log "+logs+"/json.log", 0, "0 missing")
	wantWarm(1, 2, 3, 4)

	want(t, n.Publish("phc_1", version(7)), http.StatusOK)
	db.unannounced(`DELETE FROM teams WHERE id = 1002; UPDATE remote_configs SET config = '[]' WHERE team_id = 1003`)
	shield(t, n, "warm --invalidate-first", 1, "remote_config/phc_3", "1 failed")
	db.Stop()
	want(t, n.Config("phc_2"), http.StatusNotFound)
	for _, token := range []string{"phc_1", "phc_3", "phc_50"} {
		want(t, n.Config(token), http.StatusOK, version(1))
	}
	shield(t, n, "warm --invalidate-first --keys phc_1", 1, "phc_1", "failed")
	want(t, n.Config("phc_1"), http.StatusOK, version(1))
}

// A source need not have every built-in kind of document.
func TestKindsThatTheSourceLacksFailNoCommand(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ source, lack string }{
		"postgres": {"source postgres " + testenv.StartPostgres(t).DSN + " {\nquery remote_config \"SELECT '{}' WHERE $1 = 'phc_a'\"\n}", "query flags <sql>"},
		"posthog":  {"source posthog " + posthog.Start(t, project("phc_a", "https://shop.example")).URL, "stores"},
	} {
		t.Run(name, func(t *testing.T) {
			n := testcaddy.Start(t, testcaddy.Config{Shield: c.source})
			shield(t, n, "warm --keys phc_a,phc_typo", 0, "Warmed 1 of 2", "1 missing")
			wantTier(t, n.Config("phc_a"), "memory")
			shield(t, n, "verify --fix --keys phc_a", 0, "0 failed")
			shield(t, n, "version bump --team phc_a --warm", 0, "0 failed")
			shield(t, n, "doctor", 0)
			want(t, n.Control(http.MethodPost, "purge_cache", `{"tags": ["token:phc_a"]}`), http.StatusOK, `"messages":[]`)
			want(t, n.Control(http.MethodGet, "health", ""), http.StatusOK, `"problems":[]`)

			// Asked for by name, such a kind is an error that says what is lacking.
			shield(t, n, "warm --document flags --keys 7", 1, "flags/7", c.lack)
		})
	}
}

func TestVerifyFailsUntilTheCacheAgreesWithTheDatabase(t *testing.T) {
	t.Parallel()
	db, redis := startDatabase(t), testenv.StartRedis(t)
	db.addTeams(5)
	nodes := fleet{db.startWith(testcaddy.Redis(redis.URL)), db.startWith(testcaddy.Redis(redis.URL))}
	n := nodes[0]
	for _, token := range []string{"phc_1", "phc_2", "phc_3"} {
		nodes.awaitConfig(token, version(1))
	}
	shield(t, n, "verify --grace 0s", 0, "0 differing")

	db.unannounced(`UPDATE remote_configs SET config = '{"v": 2}' WHERE team_id = 1001; DELETE FROM teams WHERE id = 1002`)
	shield(t, n, "verify --grace 1h", 0, "2 within the grace period")
	if out := shield(t, n, "verify --grace 0s", 1, "phc_1", "phc_2", "memory", "redis", "2 differing", "--fix"); strings.Contains(out, "phc_3") {
		t.Errorf("a sound team is named in\n%s", out)
	}
	want(t, n.Config("phc_1"), http.StatusOK, version(1))
	shield(t, n, "verify --grace 0s --fix", 0, "2 fixed")
	nodes.awaitConfig("phc_1", version(2))
	nodes.awaitGone("phc_2")
	shield(t, n, "verify --grace 0s", 0, "0 differing")

	db.Stop()
	shield(t, n, "verify --grace 0s --fix", 1, "failed")
	want(t, n.Config("phc_3"), http.StatusOK, version(1))
}

func TestRestartedNodeIsReadyOnceItsHottestKeysAreBack(t *testing.T) {
	t.Parallel()
	db := startDatabase(t)
	db.addTeams(20)
	n := db.startWith("upkeep {\nready_share 1\nready_timeout 1h\n}")
	for id := 1; id <= 10; id++ {
		want(t, n.Config(fmt.Sprint("phc_", id)), http.StatusOK)
	}
	n.Stop()

	// With the copies gone and the table locked, nothing can be loaded.
	check(t, os.RemoveAll(filepath.Join(n.StateDir(), "cache")))
	db.exec(`BEGIN; LOCK TABLE remote_configs`)
	n.Start()
	want(t, n.Control(http.MethodGet, "ready", ""), http.StatusServiceUnavailable)
	db.exec(`COMMIT`)
	n.Await("readiness", func() bool { return n.Control(http.MethodGet, "ready", "").Status == http.StatusOK })
	for id := 1; id <= 10; id++ {
		wantTier(t, n.Config(fmt.Sprint("phc_", id)), "memory")
	}
	wantTier(t, n.Config("phc_11"), "source")
}

func TestFloodOfMadeUpTokensStarvesNoRealTeam(t *testing.T) {
	db := startDatabase(t)
	db.addTeams(10_000)
	n := db.startWith("unknown_rate 1")
	var (
		done            atomic.Bool
		madeUp, refused atomic.Int64
		flood           sync.WaitGroup
	)
	defer flood.Wait()
	defer done.Store(true)
	for range 4 {
		flood.Go(func() {
			for !done.Load() {
				if strings.Contains(n.Config(fmt.Sprint("phc_madeup", madeUp.Add(1))).Body, "over_budget") {
					refused.Add(1)
				}
			}
		})
	}
	n.Await("the budget to be spent", func() bool { return refused.Load() > 100 })

	// The node lists the teams in the background, and gives no sign when it has.
	id := 0
	cold := func() testcaddy.Reply {
		id++
		return n.Config(fmt.Sprint("phc_", id))
	}
	inARow := 0
	n.Await("the listing", func() bool {
		if inARow++; cold().Status != http.StatusOK {
			inARow = 0
		}
		return inARow == 3
	})
	for range 50 {
		wantTier(t, cold(), "source")
	}
	db.exec(`INSERT INTO teams (id, name, api_token) VALUES (5, 'New', 'phc_new'); INSERT INTO remote_configs VALUES (5, '{"v": 1}')`)
	n.AwaitConfig("phc_new", version(1))
}
