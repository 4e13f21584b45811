package production

import (
	"fmt"
	"io/fs"
	"maps"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/configshield/configshield/internal/testing/standin/cloudflare"
	"github.com/configshield/configshield/internal/testing/testcaddy"
	"github.com/configshield/configshield/internal/testing/testenv"
)

func wantNone(t *testing.T, where, text string, secrets ...string) {
	t.Helper()
	for _, secret := range secrets {
		if at := strings.Index(text, secret); at >= 0 {
			t.Errorf("%s shows %s: …%s…", where, secret, text[max(0, at-300):min(len(text), at+100)])
		}
	}
}

func TestSecretsFromTheEnvironmentShowNowhere(t *testing.T) {
	t.Parallel()
	testcaddy.Binary(t)
	group := testenv.StartSentinel(t, testenv.Security{Rules: documented(t, "acl"), SentinelRules: documented(t, "acl-sentinel")})
	flags, s3, db, cdn := testenv.StartRedis(t, "--requirepass", "flags-password"), testenv.StartS3(t), testenv.StartPostgres(t), startCDN(t)
	const dbPassword, originKey = "test-db-password", "origin-key"
	if !strings.Contains(db.DSN, dbPassword) {
		t.Fatal("the database has another password")
	}
	origin := testcaddy.StartOrigin(t)
	origin.Override(func(w http.ResponseWriter, r *http.Request) {
		if key := r.Header.Get("X-Key"); key != originKey {
			http.Error(w, "unknown key "+key, http.StatusForbidden)
		} else if strings.HasSuffix(r.URL.Path, "/remote_config/phc_a") {
			fmt.Fprint(w, body(1))
		} else {
			http.NotFound(w, r)
		}
	})
	secrets := map[string]string{
		"REDIS": testenv.RedisPassword, "SENTINEL": testenv.SentinelPassword, "FLAGS": "flags-password", "S3_ID": s3.AccessKey, "S3": s3.SecretKey,
		"CDN": cloudflare.Token, "ORIGIN": originKey, "DB": dbPassword, "API": "api-secret-of-some-length",
	}
	config := testcaddy.Config{
		Shield: fmt.Sprintf(`
			source http %s {
				header X-Key {env.ORIGIN}
			}
			redis redis://%s:{env.REDIS}@127.0.0.1:1 {
				timeout 5s
				sentinel %s %s
				sentinel_username %[2]s
				sentinel_password {env.SENTINEL}
			}
			flags_redis redis://:{env.FLAGS}@%[5]s {
				timeout 5s
			}
			s3 %s {
				endpoint %s
				region %s
				access_key {env.S3_ID}
				secret_key {env.S3}
				timeout 10s
			}
			`, origin.URL, testenv.RedisUser, group.SentinelMaster, strings.Join(group.SentinelAddrs, " "), flags.Addr, s3.Bucket, s3.Endpoint, s3.Region) +
			purgeBlock(cdn, "{env.CDN}"),
		Global: "debug\nconfig_shield db {\nsource postgres " + strings.Replace(db.DSN, dbPassword, "{env.DB}", 1) +
			" {\nquery remote_config \"select '{}'::json where $1 = 'phc_a'\"\nlisten changes\n}\n}",
		Site: "log\nremote_config\nshield_api {\ntoken {env.API}\n}\nhandle_path /db/* {\nremote_config db\n}",
	}

	// A server that refuses a secret may quote it. Some are only tried once others work.
	for name, wrong := range map[string][]string{"right": nil, "wrong": {"REDIS", "FLAGS", "S3", "CDN", "ORIGIN", "DB"}, "wrong names": {"SENTINEL", "S3_ID"}} {
		t.Run(name, func(t *testing.T) {
			var env []string
			for variable, secret := range secrets {
				if slices.Contains(wrong, variable) {
					secret += "-mistyped"
				}
				env = append(env, variable+"="+secret)
			}
			check := func(where, text string) { wantNone(t, where, text, slices.Collect(maps.Values(secrets))...) }
			reply := func(where string, r testcaddy.Reply) {
				if r.Status == 0 || r.Status == http.StatusUnauthorized || wrong == nil && r.Status != http.StatusOK {
					t.Errorf("%s: %s", where, r)
				}
				check(where, fmt.Sprint(r.Header)+r.Body)
			}
			n := testcaddy.Start(t, config, env...)
			reply("a config", n.Config("phc_a"))
			reply("a config from the database", n.Get("/db/remote_config/phc_a"))
			for _, route := range []string{
				"PUT " + document("phc_b"), "POST " + document("phc_a") + "/refresh", "GET " + document("phc_a"), "POST warm", "POST verify",
				"POST cleanup", "POST doctor", "GET health", "GET ready", "GET stats", "GET config", "GET purges", "GET version", "GET nodes", "GET changes", "GET ",
			} {
				method, path, _ := strings.Cut(route, " ")
				request := map[string]string{http.MethodPut: body(2)}[method]
				reply(route, n.Do(method, n.URL+"/config_shield/default/"+path, request, "Authorization", "Bearer "+secrets["API"]))
				reply(route+" of db", n.Do(method, "http://"+n.Admin+"/config_shield/db/"+path, request))
			}
			reply("/config/", n.Do(http.MethodGet, "http://"+n.Admin+"/config/", ""))
			check("/metrics", scrape(t, n))
			for _, command := range []string{"shield status", "shield doctor", "shield purges", "adapt", "validate", "reload --force"} {
				output, exit := n.Run("", strings.Fields(command)...)
				if (exit != 0) != (wrong != nil && command == "shield doctor") {
					t.Errorf("%s exits with %d: %s", command, exit, output)
				}
				check(command, output)
			}
			n.Stop()
			check("the log", n.Log())
			err := filepath.WalkDir(n.Dir, func(path string, entry fs.DirEntry, err error) error {
				if err == nil && !entry.IsDir() {
					check(path, read(t, path))
				}
				return err
			})
			if err != nil {
				t.Error(err)
			}
		})
	}
}

func TestRedisPasswordIsRotatedWithNoFailedRequest(t *testing.T) {
	t.Parallel()
	testcaddy.Binary(t)
	redis, file := testenv.StartRedis(t), filepath.Join(t.TempDir(), "password")
	setUser := func(rules ...string) {
		if err := redis.Client.ACLSetUser(t.Context(), "shield", rules...).Err(); err != nil {
			t.Fatal(err)
		}
	}
	setUser(strings.Fields("on >old " + documented(t, "acl"))...)
	write(t, file, "old\n")
	config := testcaddy.Config{Shield: testcaddy.Redis("redis://shield:{file." + file + "}@" + redis.Addr)}
	n := testcaddy.Start(t, config)
	publish(t, n, "phc_a", body(1))
	load := startLoad(t, func(int64) (string, string) { return "phc_a", body(1) }, n)

	setUser(">new")
	write(t, file, "new\n")
	reload(t, n, config)
	setUser("<old")
	// Connections outlive the password that opened them.
	if err := redis.Client.ClientKillByFilter(t.Context(), "user", "shield").Err(); err != nil {
		t.Fatal(err)
	}
	publish(t, n, "phc_b", body(1))
	load.await(50)
}
