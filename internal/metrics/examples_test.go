package metrics_test

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/configshield/configshield/internal/testing/testenv"
)

func readFile(t *testing.T, path string) string {
	data, err := os.ReadFile(filepath.Join(testenv.Root(t), path))
	must(t, err)
	return string(data)
}

func dashboardQueries(t *testing.T) (queries []string) {
	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	must(t, json.Unmarshal([]byte(readFile(t, "examples/monitoring/dashboard.json")), &dashboard))
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			queries = append(queries, strings.NewReplacer("$__rate_interval", "5m", "$shield", "a").Replace(target.Expr))
		}
	}
	return queries
}

func TestDashboardAndAlertsUseOnlyWhatIsEmitted(t *testing.T) {
	var emitted []string
	for series := range scrape(t, busy(t, "a", false)) {
		emitted = append(emitted, strings.NewReplacer("{", " ", ",", " ", "}", " ").Replace(series))
	}
	want := func(name, label string) {
		if !slices.ContainsFunc(emitted, func(s string) bool { return strings.HasPrefix(s, name+" ") && strings.Contains(s, " "+label) }) {
			t.Errorf("nothing emits %s %s", name, label)
		}
	}
	text := readFile(t, "examples/monitoring/alerts.yml") + strings.Join(dashboardQueries(t), "\n")
	selectors := regexp.MustCompile(`(?:by \(([^)]*)\) \((?:\w+\()?)?(configshield_\w+)(?:\{([^}]*)\})?`).FindAllStringSubmatch(text, -1)
	if len(selectors) < 30 {
		t.Fatalf("found only %d selectors", len(selectors))
	}
	for _, selector := range selectors {
		name := strings.TrimSuffix(strings.TrimSuffix(selector[2], "_bucket"), "_count")
		want(name, "")
		for label := range strings.SplitSeq(selector[1], ", ") {
			if label != "" && label != "le" && label != "instance" {
				want(name, label+"=")
			}
		}
		for _, matcher := range regexp.MustCompile(`(\w+)=~?"([^"]*)"`).FindAllStringSubmatch(selector[3], -1) {
			for value := range strings.SplitSeq(matcher[2], "|") {
				want(name, matcher[1]+"="+value+" ")
			}
		}
	}
}

func TestPromtoolAcceptsTheRulesAndTheDashboardsQueries(t *testing.T) {
	promtool := testenv.Tool(t, "promtool")
	testenv.Uncached(t)
	var rules []map[string]string
	for _, query := range dashboardQueries(t) {
		rules = append(rules, map[string]string{"record": "panel", "expr": query})
	}
	list, err := json.Marshal(rules)
	must(t, err)
	panels := filepath.Join(t.TempDir(), "panels.yml")
	must(t, os.WriteFile(panels, []byte(`{"groups": [{"name": "panels", "rules": `+string(list)+`}]}`), 0o600))

	for _, args := range [][]string{{"check", "rules", "alerts.yml"}, {"test", "rules", "alerts_test.yml"}, {"check", "rules", "--lint=none", panels}} {
		cmd := exec.Command(promtool, args...)
		cmd.Dir = filepath.Join(testenv.Root(t), "examples", "monitoring")
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Errorf("promtool %s: %v\n%s", args, err, out)
		}
	}
}

func TestEveryMetricIsDocumented(t *testing.T) {
	manual := readFile(t, "docs/reference/metrics.md")
	for series := range scrape(t, busy(t, "a", true)) {
		if name, _, _ := strings.Cut(series, "{"); !strings.Contains(manual, "`"+name+"`") {
			t.Error(name)
		}
	}
}
