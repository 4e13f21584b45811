package e2e

import (
	"io/fs"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/configshield/configshield/internal/testing/standin/posthog"
	"github.com/configshield/configshield/internal/testing/testcaddy"
	"github.com/configshield/configshield/internal/testing/testenv"
)

// writeFiles fills a folder, by path.
func writeFiles(t *testing.T, root string, files map[string]string) string {
	t.Helper()
	for name, content := range files {
		path := filepath.Join(root, name)
		check(t, os.MkdirAll(filepath.Dir(path), 0o700))
		check(t, os.WriteFile(path, []byte(content), 0o600))
	}
	return root
}

// exported runs an export, and returns its folder and its files by path.
func exported(t *testing.T, n *testcaddy.Node, flags string) (root string, files map[string]string) {
	t.Helper()
	root, files = filepath.Join(t.TempDir(), "backup"), map[string]string{}
	shield(t, n, "export "+root+flags, 0)
	check(t, fs.WalkDir(os.DirFS(root), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		content, err := os.ReadFile(filepath.Join(root, name))
		files[name] = string(content)
		return err
	}))
	return root, files
}

func TestExportThenImportLosesNothing(t *testing.T) {
	t.Parallel()
	redis, s3 := testenv.StartRedis(t), testenv.StartS3(t)
	tiers := testcaddy.Redis(redis.URL) + testcaddy.S3(s3)
	const private = `{"sessionRecording":{"domains":["https://a.example"]},"siteAppsJS":["f()"]}`

	// Only this node's disk has the first, only S3 the second and only Redis the third.
	n := testcaddy.Start(t, testcaddy.Config{})
	want(t, n.Publish("phc_ab", version(1)), http.StatusOK)
	n.Stop()
	other := testcaddy.Start(t, testcaddy.Config{Shield: testcaddy.S3(s3)})
	want(t, other.Publish("phc_AB", private), http.StatusOK)
	check(t, other.Reload(testcaddy.Config{Shield: testcaddy.Redis(redis.URL)}))
	want(t, other.Control(http.MethodPut, "documents/team/phc_ab", `{"api_token":"phc_ab","id":7,"secret_api_token":"phs_x"}`), http.StatusOK)
	want(t, other.Control(http.MethodPut, "documents/flags/7", `{"flags":[{"id":1}]}`), http.StatusOK)
	want(t, other.Publish("phc_gone", version(1)), http.StatusOK)
	shield(t, other, "clear remote_config phc_gone", 0)
	other.Stop()
	n.Configure(testcaddy.Config{Shield: tiers})
	n.Start()

	if keys := shield(t, n, "list remote_config", 0); keys != "phc_AB\nphc_ab\n" {
		t.Errorf("list printed %q", keys)
	}
	if body := shield(t, n, "get remote_config phc_AB", 0); body != private {
		t.Errorf("get printed %q", body)
	}
	shield(t, n, "get remote_config phc_AB --json", 0, `"content":`+private, `"etag":"W/`)
	shield(t, n, "get remote_config phc_gone", 1, "No document")
	backup, files := exported(t, n, "")
	if len(files) != 4 || files["remote_config/phc_AB.json"] != private {
		t.Fatalf("the export has %q", files)
	}
	shield(t, n, "export "+backup, 1, "not empty")

	// The node keeps its own copies when it moves, which must not pass for the new Redis's.
	redis.Stop()
	short := filepath.Join(t.TempDir(), "short")
	shield(t, n, "export "+short, 1, "redis", "not complete")
	shield(t, n, "import "+short, 1, "did not finish")
	moved := testcaddy.Config{Shield: testcaddy.Redis(testenv.StartRedis(t).URL)}
	check(t, n.Reload(moved))
	shield(t, n, "import "+backup, 0, "Imported 4 documents", "0 changed")
	shield(t, n, "import "+backup, 0, "4 unchanged")
	if _, again := exported(t, testcaddy.Start(t, moved), " --json"); !maps.Equal(again, files) {
		t.Errorf("the new Redis has %q, want %q", again, files)
	}
}

func TestScriptsAreExportedAndImportedByteForByte(t *testing.T) {
	t.Parallel()
	const script = "\uFEFFf('\xe9\x1b')\r\n"
	config := testcaddy.Config{Shield: "source posthog " + posthog.Start(t).URL, Site: "sdk_assets"}
	from, to := testcaddy.Start(t, config), testcaddy.Start(t, config)
	want(t, from.Control(http.MethodPut, "documents/sdk_asset/1.2.3~a.js", script), http.StatusOK)
	backup, _ := exported(t, from, "")
	shield(t, to, "import "+backup, 0, "1 added")
	if served, got := to.Get("/static/1.2.3/a.js").Body, shield(t, to, "get sdk_asset 1.2.3~a.js", 0); served != script || got != script {
		t.Errorf("the script is served as %q, and printed as %q", served, got)
	}
	writeFiles(t, backup, map[string]string{"sdk_asset/1.2.3~a.js.json": "g('\x1b[2J')"})
	if out := shield(t, to, "import --dry-run "+backup, 0, "9 bytes"); strings.Contains(out, "\x1b") {
		t.Errorf("the diff has a control character: %q", out)
	}
}

func TestAPipelinePublishesAFolderThroughShieldAPI(t *testing.T) {
	t.Parallel()
	schema := filepath.Join(writeFiles(t, t.TempDir(), map[string]string{"s.json": `{"properties":{"v":{"maximum":9}}}`}), "s.json")
	nodes := startFleet(t, 2, testenv.StartRedis(t), testcaddy.Config{
		Shield: "document remote_config {\nschema " + schema + "\n}\ndocument prices",
		Site:   "handle_path /ops/* {\nshield_api {\ntoken let-this-pipeline-in\n}\n}\nremote_config",
	})
	// The pipeline has no admin endpoint.
	pipeline, url := testcaddy.New(t, testcaddy.Config{}, "CONFIGSHIELD_TOKEN=let-this-pipeline-in"), " --url "+nodes[0].URL+"/ops"
	for _, token := range []string{"phc_same", "phc_changed", "phc_dropped"} {
		want(t, nodes[0].Publish(token, version(1)), http.StatusOK)
		nodes.awaitConfig(token, version(1))
	}
	want(t, nodes[0].Control(http.MethodPut, "documents/prices/eu", version(1)), http.StatusOK)
	_, before := exported(t, pipeline, url)

	folder := writeFiles(t, t.TempDir(), map[string]string{
		"remote_config/phc_same.json": "\uFEFF{ \"v\": 1 }\r\n", "remote_config/phc_changed.json": version(2), "remote_config/phc_new.json": version(10),
	})
	shield(t, pipeline, "import --prune "+folder+url, 1, "remote_config/phc_new.json", "$.v", "maximum", "nothing was changed")
	writeFiles(t, folder, map[string]string{"remote_config/phc_new.json": version(3)})
	shield(t, pipeline, "import --prune --dry-run "+folder+url, 0,
		"change remote_config/phc_changed\n  ~ $.v: 1 -> 2\n", "add remote_config/phc_new\n", "remove remote_config/phc_dropped\n", "1 unchanged")
	if _, after := exported(t, pipeline, url); !maps.Equal(before, after) {
		t.Fatalf("%q became %q", before, after)
	}

	shield(t, pipeline, "import --prune --author ci "+folder+url, 0, "1 added, 1 changed, 1 unchanged", "1 removed")
	nodes.awaitConfig("phc_changed", version(2))
	nodes.awaitConfig("phc_new", version(3))
	nodes.awaitGone("phc_dropped")
	shield(t, pipeline, "get prices eu"+url, 0, version(1))
	shield(t, pipeline, "history remote_config phc_changed"+url, 0, "ci")
	shield(t, pipeline, "diff remote_config phc_changed"+url, 0, "~ $.v: 1 -> 2")
	shield(t, pipeline, "diff remote_config phc_changed --json"+url, 0, `"differences":[{"path":"$.v","old":"1","new":"2"}],"more":0`)
	shield(t, pipeline, "diff remote_config phc_dropped"+url, 0, "no document", "- $: "+version(1))
	shield(t, pipeline, "diff remote_config phc_changed 0123"+url, 1, "0123")
	shield(t, pipeline, "status --shield other"+url, 1, "not as the control API does")
	pipeline.Env = []string{"CONFIGSHIELD_TOKEN=wrong"}
	shield(t, pipeline, "import "+folder+url, 1, "refused the token")
}

func TestASchemaGuardsPublishesAndTheSource(t *testing.T) {
	t.Parallel()
	root := writeFiles(t, t.TempDir(), map[string]string{"s.json": `{"type": "thing"}`, "data/prices/eu.json": version(1)})
	config := testcaddy.Config{
		Shield: "source dir " + filepath.Join(root, "data") + "\ndocument prices {\nschema " + filepath.Join(root, "s.json") + "\n}",
		Site:   "shield_document prices",
	}
	n := testcaddy.New(t, config)
	if out, exit := n.Run("", "validate", "--config", n.Caddyfile()); exit == 0 || !strings.Contains(out, "s.json") {
		t.Fatalf("a bad schema passed: %s", out)
	}
	writeFiles(t, root, map[string]string{"s.json": `{"properties":{"v":{"maximum":1}}}`})
	n.Start()
	want(t, n.Get("/eu"), http.StatusOK)

	const violation = "at $.v: maximum: got 2, want 1 (rule #/properties/v/maximum)"
	if refused := want(t, n.Control(http.MethodPut, "documents/prices/us", version(2)), http.StatusBadRequest); !strings.Contains(refused.Body, violation) {
		t.Errorf("the refusal is %v", refused)
	}
	writeFiles(t, root, map[string]string{"data/prices/eu.json": version(2)})
	want(t, n.Refresh("prices", "eu"), http.StatusBadGateway)
	n.Await("health to name the document", func() bool { return strings.Contains(n.Control(http.MethodGet, "health", "").Body, violation) })
	if got := n.Get("/eu"); got.Body != version(1) {
		t.Errorf("the last good document gave way to %v", got)
	}

	writeFiles(t, root, map[string]string{"s.json": `{`})
	if n.Reload(config) == nil {
		t.Error("a reload took a bad schema")
	}
	writeFiles(t, root, map[string]string{"s.json": `{"properties":{"v":{"maximum":2}}}`})
	check(t, n.Reload(config))
	n.Await("the new schema to let the document in", func() bool { return n.Get("/eu").Body == version(2) })
}
