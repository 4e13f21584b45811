package remoteconfig

import (
	"os/exec"
	"strings"
	"testing"

	"github.com/configshield/configshield/internal/testing/testenv"
)

// compare runs the script on its input, and holds the result against the JSON
// in its argument.
const compare = `
const assert = require('node:assert');
globalThis.window = { _POSTHOG_REMOTE_CONFIG: { other: 'kept' } };
require('node:vm').runInThisContext(require('node:fs').readFileSync(0, 'utf8'));
const { config, siteApps } = window._POSTHOG_REMOTE_CONFIG.t;
const want = JSON.parse(process.argv[1]);
delete want.siteApps;
assert.deepStrictEqual(config, want);
console.log(window._POSTHOG_REMOTE_CONFIG.other, siteApps.length, ...siteApps.map(app => app.init()));
`

func TestTheScriptDeliversTheDataOfTheJSON(t *testing.T) {
	node := testenv.Tool(t, "node")
	const (
		text = `"text":"</script><!-- \u2028\u2029 🙂 ' \" \\ \n ${x} &","big":9007199254740993,"small":-1.50e-7`
		apps = `"siteApps":[{"id":1}],"siteAppsJS":["{init: () => 'one'} // a comment"," ","{init() { return 'två' }}"]`
	)
	for stored, want := range map[string]string{
		`{}`:                          "kept 0",
		`{` + text + `,` + apps + `}`: "kept 2 one två",
		`{` + text + `,"__proto__":{"a":1},"deep":[{"\u005f_proto__":null}]}`: "kept 0",
		`{"sessionRecording":{"domains":["https://a.example"]},` + apps + `}`: "kept 2 one två",
		`{"a":1,"configshieldDenied":{"a":2},` + apps + `}`:                   "kept 2 one två",
	} {
		s := newShield(t, stored, Options{})
		script := s.get("/array/t/config.js").Body.String()
		if strings.ContainsAny(script, "<\u2028\u2029") {
			t.Errorf("the script cannot be put in a page: %s", script)
		}
		if strings.Contains(stored, "big") && !strings.Contains(script, "9007199254740993") {
			t.Errorf("a large integer was rounded: %s", script)
		}
		cmd := exec.CommandContext(t.Context(), node, "-e", compare, s.get("/array/t/config").Body.String())
		cmd.Stdin = strings.NewReader(script)
		out, err := cmd.CombinedOutput()
		if got := strings.ReplaceAll(strings.TrimSpace(string(out)), "\n", " "); err != nil || got != want {
			t.Errorf("%s\nprints %s (%v), want %s", script, got, err, want)
		}
	}
}
