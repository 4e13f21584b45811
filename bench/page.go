package main

import (
	"cmp"
	"fmt"
	"math"
	"os"
	"slices"
	"strings"

	"github.com/configshield/configshield/bench/internal/corpus"
	"github.com/configshield/configshield/bench/internal/load"
	"github.com/configshield/configshield/bench/internal/report"
)

const (
	dataPath = "docs/benchmarks.csv"
	pagePath = "docs/benchmarks.md"
	plotPath = "docs/images/benchmark-hot.svg"
)

// write replaces a suite's records in the data file, and makes the page and the plot from that file.
func write(name string, records report.Data) error {
	text, err := os.ReadFile(dataPath)
	if err != nil {
		return err
	}
	old, err := report.Parse(text)
	if err != nil {
		return fmt.Errorf("%s: %w", dataPath, err)
	}
	data := replaceSuite(old, name, records)
	// The figures are kept first, so that a fault in the page does not cost the run.
	if err := os.WriteFile(dataPath, data.CSV(), 0o644); err != nil {
		return err
	}
	if text, err = os.ReadFile(pagePath); err != nil {
		return err
	}
	page, err := fillPage(string(text), data)
	if err != nil {
		return fmt.Errorf("%s: %w", pagePath, err)
	}
	if len(hitLines(data)) > 0 {
		if err := os.WriteFile(plotPath, plot(data), 0o644); err != nil {
			return err
		}
	}
	return os.WriteFile(pagePath, []byte(page), 0o644)
}

func replaceSuite(old report.Data, name string, records report.Data) (data report.Data) {
	for _, s := range suites {
		if s.name == name {
			data = append(data, records...)
		} else {
			data = append(data, old.Of(s.name)...)
		}
	}
	return data
}

// fillPage rewrites all that stands between the page's markers.
func fillPage(page string, data report.Data) (_ string, err error) {
	of := func(suite string) report.Data { return data.Of(suite).Figures() }
	// The page shows only some rows of these suites. The targets cover them all.
	backToBack := func(r report.Record) bool { return !strings.HasSuffix(r.Row, "apart") }
	leastRoom := func(r report.Record) bool { return strings.HasSuffix(r.Row, " 1%") && r.Server != otterAlone }
	besideVarnish := func(r report.Record) bool { return of("cost").Text(r.Row, varnish, cpuMicros) != "" }
	for suite, table := range map[string]string{
		"hot":     hitTable(data),
		"cost":    of("cost").Where(besideVarnish).ByMeasure("Team", cpuMicros, residentBytes),
		"redis":   of("redis").Where(backToBack).ByMeasure("Request", p50, p99, cpuMicros),
		"fleet":   of("fleet").ByMeasure("Fleet", originRequests, meanStale),
		"burst":   of("burst").ByServer(originRequests, originRequests),
		"publish": of("publish").ByMeasure("Until", p50, p99),
		"ratio":   of("ratio").Where(leastRoom).ByServer("Trace, room", hitShare),
		"library": goBenchmarks(of("library")),
		"churn":   of("churn").ByMeasure("Settings", liveShare, residentShare),
		"scale":   of("scale").ByMeasure(teamCount, cpuMicros, residentBytes),
	} {
		if len(of(suite)) == 0 {
			table = fmt.Sprintf("Not measured yet: `./bench/run.sh -write %s`.\n", suite)
		}
		if page, err = report.Splice(page, suite, table); err != nil {
			return "", err
		}
	}
	if page, err = report.Splice(page, "runs", describeRuns(data)); err != nil {
		return "", err
	}
	return report.Splice(page, "missed", describeMisses(data))
}

// hitSuites share their targets.
var hitSuites = []string{"hot", "zipf", "zipf-large", "zipf-plain"}

func describeMisses(data report.Data) string {
	targets := data.Targets()
	ofHits := func(r report.Record) bool { return slices.Contains(hitSuites, r.Suite) }
	parts := []string{
		fmt.Sprintf("%d of %d targets are missed.\n", len(targets.Where(report.Record.Missed)), len(targets)),
		targets.Where(ofHits).MissesBySuite(),
		targets.Where(func(r report.Record) bool { return !ofHits(r) }).Misses(),
	}
	return strings.Join(slices.DeleteFunc(parts, func(part string) bool { return part == "" }), "\n")
}

// goBenchmarks gives the library suite's figures beside the command that measures the same.
func goBenchmarks(library report.Data) string {
	ns := func(server string) string { return report.Figure(library.Value("", server, nanoseconds)) }
	return report.Table([][]string{
		{"Work", "Result", "`go test -run '^$'`"},
		{"`Cache.Get`; otter, its table, alone", ns(ours) + "; " + ns(otterAlone) + " ns", "`./hypercache -bench Hit`"},
		{"Warming, version bumps", "[Upkeep](reference/upkeep.md#measured)", "`./upkeep -bench . -benchtime 1x`"},
	})
}

// describeRuns says when and where the figures were taken, and which suites have none.
func describeRuns(data report.Data) string {
	fact := func(name string) string {
		facts := data.Where(func(r report.Record) bool { return r.Row == report.RunRow && r.Measure == name })
		return strings.Join(facts.Distinct(func(r report.Record) string { return r.Value }), " and ")
	}
	var sentences, absent []string
	if len(data) > 0 {
		sentences = append(sentences, fmt.Sprintf("Measured on %s at %s, on %s, with %s.", fact("date"), fact("commit"), fact("machine"), fact("peers")))
	}
	for _, s := range suites {
		if len(data.Of(s.name)) == 0 {
			absent = append(absent, s.name)
		}
	}
	if len(absent) > 0 {
		sentences = append(sentences, "Not run: `"+strings.Join(absent, "`, `")+"`.")
	}
	return strings.Join(sentences, " ") + "\n"
}

// A hitLine is a row of compressed replies, as the page and the plot show it.
type hitLine struct {
	row
	// teams says how many there were and of what size.
	teams string
	data  report.Data
}

func hitLines(data report.Data) (lines []hitLine) {
	rows := slices.Concat(rowsOf(corpus.Small, load.Compressed), rowsOf(corpus.Large, load.Compressed), []row{visitorRow})
	for _, suite := range hitSuites {
		figures := data.Of(suite).Figures()
		for _, r := range rows {
			if figures.Text(r.String(), nginx, hitRate) != "" {
				lines = append(lines, hitLine{r, fmt.Sprintf("%s × %v", report.Count(figures.Value("", nginx, teamCount)), r.size), figures})
			}
		}
	}
	return lines
}

var plotted = []report.Series{
	{Name: direct, Colour: "#1d3fb8"}, {Name: caddy, Colour: "#b4cbf8"}, {Name: tuned, Colour: "#6b97ee"},
	{Name: nginx, Colour: "#00875f"}, {Name: varnish, Colour: "#e69f00"},
}

func hitTable(data report.Data) string {
	table := [][]string{{"Teams, protocol", direct, caddy, tuned, nginx, varnish, lead, "304", "p99"}}
	previous := ""
	for _, l := range hitLines(data) {
		cells := []string{string(l.protocol)}
		if l.teams != previous {
			cells[0], previous = fmt.Sprintf("**%s**, %s", l.teams, l.protocol), l.teams
		}
		for _, s := range plotted {
			cells = append(cells, cell("%.1f", l.data.Value(l.String(), s.Name, hitRate)/1000))
		}
		tail := l.data.Value(l.String(), direct, p99) / l.data.Value(l.String(), nginx, p99)
		conditional := row{l.protocol, l.size, load.Conditional}
		table = append(table, append(cells, leadCell(l.data, l.row), leadCell(l.data, conditional), cell("%.2f", tail)))
	}
	return report.Table(table)
}

func leadCell(data report.Data, r row) string {
	return cell("%.2f"+fmt.Sprintf("±%.2f", data.Value(r.String(), direct, lead+margin)), data.Value(r.String(), direct, lead))
}

func cell(format string, figure float64) string {
	if math.IsNaN(figure) {
		return report.Absent
	}
	return fmt.Sprintf(format, figure)
}

// plot draws a panel for each protocol.
func plot(data report.Data) []byte {
	panels := []report.Panel{{Title: "HTTP/1.1"}, {Title: "HTTP/1.1 over TLS"}, {Title: "HTTP/2 over TLS"}}
	for _, l := range hitLines(data) {
		i := slices.Index(protocols, l.protocol)
		if i < 0 {
			continue // a new visitor's bars would be too short to see
		}
		group := report.Group{Label: l.teams}
		for _, s := range plotted {
			group.Values = append(group.Values, l.data.Value(l.String(), s.Name, hitRate))
		}
		panels[i].Groups = append(panels[i].Groups, group)
	}
	legend := slices.Clone(plotted)
	for i, s := range legend {
		legend[i].Name = cmp.Or(map[string]string{direct: "Configshield: direct port", caddy: "Caddy's port", tuned: "Caddy's port, tuned"}[s.Name], s.Name)
	}
	return report.Plot("Compressed hits per CPU-second, by teams × size (more is better)", legend, panels)
}
