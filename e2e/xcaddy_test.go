package e2e

import (
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/configshield/configshield/internal/testing/testcaddy"
	"github.com/configshield/configshield/internal/testing/testenv"
)

func TestXcaddyScriptBuildsAShieldWithAnOutsideSourceFromAnyFolder(t *testing.T) {
	testenv.Tool(t, "xcaddy")
	binary := filepath.Join(t.TempDir(), "caddy")
	outside := "example.com/configshield-jsonfile@v0.0.0=" + filepath.Join(testenv.Root(t), "examples", "source-module")
	cmd := exec.CommandContext(t.Context(), filepath.Join(testenv.Root(t), "xcaddy.sh"), "--with", outside, "--output", binary)
	cmd.Dir = t.TempDir()
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	t.Setenv("CONFIGSHIELD_CADDY", binary)
	n := testcaddy.Start(t, testcaddy.Config{})
	want(t, n.Control(http.MethodPut, "documents/remote_config/phc_a", `{"v": 1}`), http.StatusOK)
	want(t, n.Config("phc_a"), http.StatusOK, `{"v":1}`)

	file := filepath.Join(t.TempDir(), "all.json")
	writeFile(t, file, `{"remote_config": {"phc_a": {"v": 1}, "phc_b": {"v": 1}}}`)
	config := testcaddy.Config{Shield: "revalidate 1h\nsource jsonfile {env.FILE} {\npoll 50ms\ntimeout 10s\n}"}
	n = testcaddy.Start(t, config, "FILE="+file)
	shield(t, n, "warm --document remote_config", 0, "Warmed 2 of 2")
	want(t, n.Config("phc_a"), http.StatusOK, version(1))
	want(t, n.Config("phc_c"), http.StatusNotFound)
	shield(t, n, "doctor", 0, "its own check")
	check(t, n.Reload(config))
	writeFile(t, file, `{"remote_config": {"phc_a": {"v": 22}}}`)
	n.AwaitConfig("phc_a", version(22))
	writeFile(t, file, `{}`)
	shield(t, n, "doctor", 1, "holds no document")
}

// "go install" refuses a module with either, and xcaddy ignores them.
func TestModuleHasNoReplaceOrExclude(t *testing.T) {
	mod, err := os.ReadFile(filepath.Join(testenv.Root(t), "go.mod"))
	check(t, err)
	if line := regexp.MustCompile(`(?m)^(replace|exclude)\b.*`).Find(mod); line != nil {
		t.Errorf("go.mod has %s", line)
	}
}
