package e2e

import (
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/configshield/configshield/internal/testing/testcaddy"
	"github.com/configshield/configshield/internal/testing/testenv"
)

func TestPostHogJSBootsInABrowser(t *testing.T) {
	data := t.TempDir()
	writeFile(t, filepath.Join(data, "remote_config", "phc_a.json"), `{
		"analytics": {"endpoint": "/from/the/shield/"},
		"hasFeatureFlags": false,
		"sessionRecording": {"domains": ["https://elsewhere.example"]},
		"surveys": [{"name": "</script> 🙂"}],
		"siteAppsJS": ["{ id: 'a', init: function (app) { window.siteAppRan = true; app.callback(true); return {} } }"]
	}`)
	n := testcaddy.Start(t, testcaddy.Config{Shield: "source dir " + data, Site: "remote_config\nrespond {} 200"})

	for mode, path := range map[string]string{"json": "/array/phc_a/config", "script": "/array/phc_a/config.js"} {
		cmd := exec.CommandContext(t.Context(), testenv.Tool(t, "node"), "boot.js", testenv.Tool(t, "chromium"), n.URL, mode)
		cmd.Dir = filepath.Dir(testenv.NodeModules(t))
		out, err := cmd.CombinedOutput()
		if err != nil {
			t.Fatalf("%s: %v\n%s", mode, err, out)
		}
		type boot struct {
			Endpoint, Survey, Path string
			Recording, SiteAppRan  bool
		}
		expected := boot{Endpoint: "/from/the/shield/", Survey: "</script> 🙂", Path: path, SiteAppRan: mode == "script"}
		if got := decode[boot](t, string(out)); got != expected {
			t.Errorf("%s: got %+v, want %+v", mode, got, expected)
		}
	}
}
