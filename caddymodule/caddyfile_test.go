package caddymodule

import (
	"cmp"
	"encoding/json"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	_ "github.com/caddyserver/caddy/v2/modules/standard"

	"github.com/configshield/configshield/upkeep"
)

func adapt(caddyfile string) (*caddy.Config, error) {
	data, _, err := caddyconfig.GetAdapter("caddyfile").Adapt([]byte(caddyfile), nil)
	if err != nil {
		return nil, err
	}
	config := new(caddy.Config)
	return config, json.Unmarshal(data, config)
}

// validate is "caddy validate".
func validate(t *testing.T, caddyfile string) error {
	t.Setenv("XDG_DATA_HOME", t.TempDir())
	config, err := adapt(caddyfile)
	if err != nil {
		return err
	}
	return caddy.Validate(config)
}

// caddyfileOf puts the shield's first line on line 3, and with a one-line
// shield the site's first on line 7.
func caddyfileOf(shield, site string) string {
	return "{\nconfig_shield {\n" + shield + "\n}\n}\n:8080 {\n" + site + "\n}\n"
}

func shieldOf(t *testing.T, lines string) *Shield {
	t.Helper()
	config, err := adapt(caddyfileOf(lines, ""))
	if err != nil {
		t.Fatal(err)
	}
	var app App
	if err := json.Unmarshal(config.AppsRaw[appName], &app); err != nil {
		t.Fatal(err)
	}
	return app.Shields[defaultShield]
}

func TestMistakeNamesItsLineAndWhatWasExpected(t *testing.T) {
	for _, tt := range []struct{ shield, site, line, hint string }{
		{"memroy 1MiB", "", ":3", "memory"},
		{"memory lots", "", ":3", "256MiB"},
		{"memory", "", ":3", "memory <size>"},
		{"memory 1MiB\nmemory 2MiB", "", ":4", "twice"},
		{"memory 1MiB {\nx\n}", "", ":3", "takes no block"},
		{"revalidate 60", "", ":3", "30s"},
		{"revalidate -1s", "", ":3", "above zero"},
		{"unknown_rate 0", "", ":3", "above zero"},
		{"source ftp x", "", ":3", "dir, http, postgres"},
		{"source", "", ":3", "<where>"},
		{"source dir", "", ":3", "source dir <path>"},
		{"source dir x {\ntimeout soon\n}", "", ":4", "30s"},
		{"source dir x {\ntimeout 1s\ntimeout 2s\n}", "", ":5", "twice"},
		{"source dir x {\nheader a b\n}", "", ":4", "timeout"},
		{"redis redis://x {\nsentinel main\n}", "", ":4", "<master> <addr>..."},
		{"document a/b", "", ":3", "letters"},
		{"document a\ndocument a", "", ":4", "twice"},
		{"purge fastly", "", ":3", "cloudflare"},
		{"purge cloudflare {\nby prefix\n}", "", ":4", "tag or url"},
		{"purge cloudflare", "", ":2", "zone and api_token"},
		{"upkeep {\nverify_sample 10\n}", "", ":4", "0.25"},
		{"source postgres x {\nquery themes x\n}", "", ":2", "document themes"},
		{"", "remote_config a b", ":7", "remote_config [<shield>]"},
		{"", "remote_config {\nttl 1m\n}", ":8", "browser_ttl"},
		{"", "shield_document team", ":7", "declared document"},
		{"", "shield_document flags_with_cohorts", ":7", "declared document"},
		{"", "shield_api", ":7", "token <secret>"},
	} {
		_, err := adapt(caddyfileOf(tt.shield, tt.site))
		if err == nil || !strings.Contains(err.Error(), "Caddyfile"+tt.line) || !strings.Contains(err.Error(), tt.hint) {
			t.Errorf("%q %q: got %v, want line %s and %q", tt.shield, tt.site, err, tt.line, tt.hint)
		}
	}
}

func TestMistakeFoundLaterNamesItsCause(t *testing.T) {
	t.Setenv("BAD", "soon")
	for _, tt := range []struct{ shield, site, hint string }{
		{"revalidate {env.BAD}", "", `revalidate: want a duration`},
		{"redis {env.UNSET}", "", "{env.UNSET} is empty"},
		{"source dir {env.UNSET}", "", "empty"},
		{"flags_redis redis://127.0.0.1:1", "", "redis"},
		{"prefix a{b}", "", "prefix"},
		{"", "remote_config other", "only: default"},
		{"", "shield_document theme", "document theme"},
		{"", "shield_api {\ntoken {env.UNSET}\n}", "token is required"},
		{"", "shield_api {\ntoken " + goodToken + "\nallow {env.UNSET}\n}", "allow: {env.UNSET} is empty"},
		{"", "shield_api {\ntoken " + goodToken + "\nallow office\n}", "allow: invalid IP address"},
	} {
		if err := validate(t, caddyfileOf(tt.shield, tt.site)); err == nil || !strings.Contains(err.Error(), tt.hint) {
			t.Errorf("%q %q: got %v, want %q", tt.shield, tt.site, err, tt.hint)
		}
	}
}

// fieldsSetBy says, for each field of the config types, whether some block sets it.
func fieldsSetBy(t *testing.T, caddyfiles ...string) map[string]bool {
	set := map[string]bool{}
	var walk func(path string, v reflect.Value)
	walk = func(path string, v reflect.Value) {
		switch v = reflect.Indirect(v); {
		case !v.IsValid():
		case v.Kind() == reflect.Struct:
			for field, value := range v.Fields() {
				walk(v.Type().Name()+"."+field.Name, value)
			}
			set[path] = true
		case v.Kind() == reflect.Map && v.Type().Elem().Kind() == reflect.Pointer:
			for _, value := range v.Seq2() {
				walk(path, value)
			}
		default:
			set[path] = set[path] || !v.IsZero()
		}
	}
	for _, lines := range caddyfiles {
		walk("Shield", reflect.ValueOf(shieldOf(t, lines)))
	}
	return set
}

const everyLine = `source http https://user:hunter2@origin.example?key=hunter2 {
		timeout 1s
		header X-Key hunter2
	}
	from_env
	memory 1MiB
	state_dir /state
	state_limit 1GiB
	redis rediss://:hunter2@redis.example {
		timeout 1s
		ca_file ca.pem
		cluster a:1 b:1
	}
	flags_redis redis://:hunter2@flags.example {
		sentinel main a:1 b:1
		sentinel_username u
		sentinel_password hunter2
	}
	s3 bucket {
		endpoint https://s3.example
		region r
		access_key hunter2
		secret_key {env.SECRET}
		timeout 1s
	}
	prefix p
	revalidate {env.REVALIDATE}
	max_document 1MB
	unknown_rate 1
	refill_rate 1
	max_streams 1
	max_sites 1
	posthog_metrics
	document theme {
		ttl 7d
		miss_ttl 1h
		revalidate 1m
		history 5
		path /themes/{key}.json
	}
	purge cloudflare {
		zone z
		api_token hunter2
		domains a.example b.example
		by url
		plan pro
		base_url https://api.example
	}
	upkeep {
		rate 1
		job_rate 1
		concurrency 1
		time_limit 1m
		refresh_every off
		refresh_threshold 1h
		refresh_limit 1
		prune_every 1h
		verify_every 1h
		verify_sample 1
		grace 1m
		hot_keys 1
		save_every 1m
		ready_share 0.5
		ready_timeout 1s
		list_every 1m
	}`

var otherSources = []string{
	"source dir data",
	"source posthog https://a.example {\nassets https://b.example\nredis redis://a\nflags_redis redis://b\ns3 bucket\nfrom_env\n}",
	"source postgres \"password=hunter2\" {\nquery team \"SELECT '{}'\"\nkeys team x\nlisten changes\n}",
}

func TestEveryJSONFieldHasALine(t *testing.T) {
	// Apart, since stored documents carry the others' source IDs.
	files := []string{"direct :8081", "source_id a", "document a {\nschema a\n}", "source http x {\nca_file a\n}\ns3 bucket {\nca_file a\n}", "source posthog x {\nca_file a\n}"}
	for field, set := range fieldsSetBy(t, slices.Concat(otherSources, files, []string{everyLine})...) {
		if !set && field != "Source.Module" { // that one has tests of its own
			t.Errorf("no line sets %s", field)
		}
	}
}

func resolvedShieldOf(t *testing.T, lines string) *Shield {
	t.Helper()
	s, err := shieldOf(t, lines).resolve("default")
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func TestPlaceholdersAreReplacedAndSecretsNotShown(t *testing.T) {
	t.Setenv("SECRET", "hunter2")
	t.Setenv("REVALIDATE", "2d")
	s := resolvedShieldOf(t, everyLine)
	in := &instance{settings: s}
	if s.S3.options("", 0).SecretKey != "hunter2" || in.cacheOptions().Revalidate != 48*time.Hour ||
		s.Source.HTTP.options(s.documentPaths()).Paths["theme"] != "/themes/{key}.json" || in.upkeepOptions().RefreshEvery != upkeep.Off {
		t.Errorf("%+v", s)
	}
	postgres := resolvedShieldOf(t, otherSources[2])
	if opts := postgres.Source.Postgres.options(nil); opts.Queries["team"] != "SELECT '{}'" {
		t.Errorf("%+v", opts)
	}
	first, err1 := redactedJSON(s)
	second, err2 := redactedJSON(postgres)
	if shown := string(first) + string(second); cmp.Or(err1, err2) != nil || strings.Contains(shown, "hunter2") || !strings.Contains(shown, "redis.example") {
		t.Error(shown, err1, err2)
	}
	t.Setenv("SECRET", "rotated")
	if poolKey("default", resolvedShieldOf(t, everyLine)) == poolKey("default", s) {
		t.Error("a reload would keep the shield with the old secret")
	}
}

func TestSourceIDIsTheOneThatStoredDocumentsCarry(t *testing.T) {
	for _, name := range []string{"REDIS_URL", "FLAGS_REDIS_URL", "OBJECT_STORAGE_ENABLED"} {
		t.Setenv(name, "")
	}
	const noPaths = "44136fa355b3678a1146ad16f7e8649e94fb4fc21fe77e8310c060f61caaff8a"
	for lines, want := range map[string]string{
		"":              "",
		otherSources[0]: "45593481a3c44d9f0f66375ece054cecbef163bb367c01f44b83e68955721b3b" + noPaths,
		otherSources[1]: "7a0c4a98bc619466a2c51007ad6638bb705ce7a5b73abfd1451a79fe62f970a8" + noPaths,
		otherSources[2]: "b2e63f291e22e724836432f1f310777cca720391ec4fae7a3cd470157b05ee28" + noPaths,
		everyLine: "2561bc4a7b5dbf6fe7f34a77d2f30c910fc980c1c30c7b0bd9a3aca638a93da6" +
			"a1323879c2287bcf3f9fa859a3378799af310d6059fa5ffb04e86d976046fd31",
	} {
		if got := (&instance{settings: resolvedShieldOf(t, lines)}).cacheOptions().FormerSourceID; got != want {
			t.Errorf("%q: got %s, want %s", lines, got, want)
		}
	}
}

func TestSourceIDIgnoresOnlyHowASourceIsReached(t *testing.T) {
	const query = " {\nquery team x\n"
	for pair, same := range map[[2]string]bool{
		{"source http https://a", "source http https://a {\ntimeout 1m\nca_file a.pem\n}"}:                                                    true,
		{"source http https://u:old@a", "source http https://u:new@a"}:                                                                        true,
		{"source postgres postgres://u:old@a/db" + query + "}", "source postgres postgres://u:new@a/db" + query + "listen c\nkeys team y\n}"}: true,
		{"source postgres \"host=a password=old\"" + query + "}", "source postgres \"host=a password='n w'\"" + query + "}"}:                  true,
		{"source posthog https://a {\nredis redis://:old@r\n}", "source posthog https://a {\nredis redis://:new@r {\ntimeout 1s\n}\n}"}:       true,
		{"source http https://eu\nsource_id live", "source http https://us\nsource_id live"}:                                                  true,

		{"source http https://a", "source http https://b"}:                                                        false,
		{"source http https://staging:p@a", "source http https://live:p@a"}:                                       false,
		{"source http https://a?env=staging", "source http https://a?env=live"}:                                   false,
		{"source http https://a {\nheader timeout 1\n}", "source http https://a {\nheader timeout 2\n}"}:          false,
		{"source postgres postgres://a/staging" + query + "}", "source postgres postgres://a/live" + query + "}"}: false,
		{"source dir a\nsource_id staging", "source dir a\nsource_id live"}:                                       false,
		{"source dir a", ""}: false,
	} {
		if a, b := resolvedShieldOf(t, pair[0]).sourceID(), resolvedShieldOf(t, pair[1]).sourceID(); (a == b) != same {
			t.Errorf("%q: the IDs are %s and %s", pair, a, b)
		}
	}
}

func TestJSONTakesNumbersAsCaddyDoes(t *testing.T) {
	var s Shield
	if err := json.Unmarshal([]byte(`{"memory": 1024, "revalidate": 2000000000, "unknown_rate": 5}`), &s); err != nil {
		t.Fatal(err)
	}
	resolved, err := s.resolve("default")
	if err != nil {
		t.Fatal(err)
	}
	if c := (&instance{settings: resolved}).cacheOptions(); c.Memory != 1024 || c.Revalidate != 2*time.Second || c.UnknownRate != 5 {
		t.Errorf("%+v", c)
	}
}

func TestEveryExampleIsValid(t *testing.T) {
	examples := []string{"../Caddyfile"}
	err := filepath.WalkDir("../examples", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && strings.Contains(entry.Name(), "Caddyfile") {
			examples = append(examples, path)
		}
		return err
	})
	if err != nil || len(examples) < 2 {
		t.Fatal(examples, err)
	}
	variable := regexp.MustCompile(`\{(?:env\.|\$)(\w+)\}`)
	for _, path := range examples {
		caddyfile, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		for _, use := range variable.FindAllStringSubmatch(string(caddyfile), -1) {
			t.Setenv(use[1], cmp.Or(exampleEnv[use[1]], "0123456789abcdef0123456789abcdef"))
		}
		if err := validate(t, string(caddyfile)); err != nil {
			t.Errorf("%s: %v", path, err)
		}
	}
}

// exampleEnv holds those of the examples' variables that need a certain form.
var exampleEnv = map[string]string{
	"DATABASE_URL": "postgres://127.0.0.1:1/app",
	"REDIS_URL":    "redis://127.0.0.1:1",
}

func FuzzCaddyfile(f *testing.F) {
	for _, lines := range append(otherSources, everyLine) {
		f.Add(lines)
	}
	f.Fuzz(func(t *testing.T, lines string) {
		// These would read files of the fuzzer's choosing.
		if strings.Contains(lines, "import") || strings.Contains(lines, "file.") {
			t.Skip()
		}
		config, err := adapt(caddyfileOf(lines, ""))
		if err != nil || config.AppsRaw[appName] == nil {
			return
		}
		var app App
		if err := caddy.StrictUnmarshalJSON(config.AppsRaw[appName], &app); err != nil {
			t.Fatalf("the adapter wrote JSON that does not load: %v", err)
		}
		for name, s := range app.Shields {
			resolved, err := s.resolve(name)
			if err != nil {
				continue
			}
			if shown, err := redactedJSON(resolved); err != nil || !json.Valid(shown) {
				t.Fatalf("shown as %s: %v", shown, err)
			}
		}
	})
}
