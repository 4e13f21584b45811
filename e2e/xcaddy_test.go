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

func TestXcaddyScriptBuildsAShieldFromAnyFolder(t *testing.T) {
	testenv.Tool(t, "xcaddy")
	binary := filepath.Join(t.TempDir(), "caddy")
	cmd := exec.CommandContext(t.Context(), filepath.Join(testenv.Root(t), "xcaddy.sh"), "--output", binary)
	cmd.Dir = t.TempDir()
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	t.Setenv("CONFIGSHIELD_CADDY", binary)
	n := testcaddy.Start(t, testcaddy.Config{})
	want(t, n.Control(http.MethodPut, "documents/remote_config/phc_a", `{"v": 1}`), http.StatusOK)
	want(t, n.Config("phc_a"), http.StatusOK, `{"v":1}`)
}

// "go install" refuses a module with either, and xcaddy ignores them.
func TestModuleHasNoReplaceOrExclude(t *testing.T) {
	mod, err := os.ReadFile(filepath.Join(testenv.Root(t), "go.mod"))
	check(t, err)
	if line := regexp.MustCompile(`(?m)^(replace|exclude)\b.*`).Find(mod); line != nil {
		t.Errorf("go.mod has %s", line)
	}
}
