package report

import (
	"bytes"
	"encoding/csv"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

// A Record is a line of the data file: a figure, a target, or a fact about a run.
type Record struct {
	Suite, Row, Server, Measure, Value string
	// Only a target has these.
	Bound, Result string
}

// RunRow is the row of the facts about a suite's run.
const RunRow = "run"

const (
	met    = "met"
	missed = "missed"
)

var heads = []string{"suite", "row", "server", "measure", "value", "bound", "result"}

// Data is records in the order in which they were taken.
type Data []Record

// A Recorder collects the records of one suite.
type Recorder struct {
	Suite string
	Data  Data
}

// Add records a figure.
func (r *Recorder) Add(row, server, measure string, value float64) {
	r.Data = append(r.Data, Record{Suite: r.Suite, Row: row, Server: server, Measure: measure, Value: stored(value)})
}

// Target judges a figure before it is rounded. where may name its row.
func (r *Recorder) Target(what, where string, value float64, b Bound) {
	result := missed
	if b.Holds(value) {
		result = met
	}
	r.Data = append(r.Data, Record{Suite: r.Suite, Row: where, Measure: what, Value: stored(value), Bound: b.String(), Result: result})
}

func stored(x float64) string {
	if x >= 1000 {
		return fmt.Sprintf("%.0f", x)
	}
	return fmt.Sprintf("%.4g", x)
}

// Parse reads what [Data.CSV] wrote.
func Parse(text []byte) (d Data, _ error) {
	lines, err := csv.NewReader(bytes.NewReader(text)).ReadAll()
	if err != nil {
		return nil, err
	}
	if len(lines) == 0 || !slices.Equal(lines[0], heads) {
		return nil, fmt.Errorf("the first line must be %s", strings.Join(heads, ","))
	}
	for _, l := range lines[1:] {
		d = append(d, Record{l[0], l[1], l[2], l[3], l[4], l[5], l[6]})
	}
	return d, nil
}

// CSV returns the data file.
func (d Data) CSV() []byte {
	lines := [][]string{heads}
	for _, r := range d {
		lines = append(lines, []string{r.Suite, r.Row, r.Server, r.Measure, r.Value, r.Bound, r.Result})
	}
	var text bytes.Buffer
	_ = csv.NewWriter(&text).WriteAll(lines) // a buffer takes everything
	return text.Bytes()
}

// Where returns the records that keep is true of.
func (d Data) Where(keep func(Record) bool) Data {
	return slices.DeleteFunc(slices.Clone(d), func(r Record) bool { return !keep(r) })
}

// Of returns a suite's records.
func (d Data) Of(suite string) Data { return d.Where(func(r Record) bool { return r.Suite == suite }) }

// Figures leaves out the targets and the facts about runs.
func (d Data) Figures() Data {
	return d.Where(func(r Record) bool { return r.Result == "" && r.Row != RunRow })
}

// Targets returns only those.
func (d Data) Targets() Data { return d.Where(func(r Record) bool { return r.Result != "" }) }

// Text returns the first such value, or "".
func (d Data) Text(row, server, measure string) string {
	for _, r := range d {
		if r.Row == row && r.Server == server && r.Measure == measure {
			return r.Value
		}
	}
	return ""
}

// Value returns the first such figure, or NaN.
func (d Data) Value(row, server, measure string) float64 { return number(d.Text(row, server, measure)) }

func number(value string) float64 {
	x, err := strconv.ParseFloat(value, 64)
	if err != nil {
		return math.NaN()
	}
	return x
}

// Distinct returns each value of a field once, in order.
func (d Data) Distinct(field func(Record) string) (values []string) {
	for _, r := range d {
		if !slices.Contains(values, field(r)) {
			values = append(values, field(r))
		}
	}
	return values
}

// ByMeasure returns a table with a column for each of these measures, or with none for all.
func (d Data) ByMeasure(corner string, measures ...string) string {
	if len(measures) > 0 {
		d = d.Where(func(r Record) bool { return slices.Contains(measures, r.Measure) })
	}
	label := func(r Record) string { return strings.Trim(r.Row+", "+r.Server, ", ") }
	return d.pivot(corner, label, func(r Record) string { return r.Measure })
}

// ByServer returns a table of one measure, with a column for each server.
func (d Data) ByServer(corner, measure string) string {
	d = d.Where(func(r Record) bool { return r.Measure == measure })
	return d.pivot(corner, func(r Record) string { return r.Row }, func(r Record) string { return r.Server })
}

func (d Data) pivot(corner string, row, column func(Record) string) string {
	labels, columns := d.Distinct(row), d.Distinct(column)
	table := [][]string{append([]string{corner}, columns...)}
	for _, label := range labels {
		table = append(table, append([]string{label}, slices.Repeat([]string{Absent}, len(columns))...))
	}
	for _, r := range d {
		table[1+slices.Index(labels, row(r))][1+slices.Index(columns, column(r))] = r.shown()
	}
	return Table(table)
}

// Verdicts returns a table of targets.
func (d Data) Verdicts() string {
	table := [][]string{{"Target", "Where", "Bound", "Measured", "Result"}}
	for _, r := range d {
		table = append(table, []string{r.Measure, r.Row, r.Bound, r.Value, r.Result})
	}
	return Table(table)
}

// Missed reports whether r is a target that was not met.
func (r Record) Missed() bool { return r.Result == missed }

func (r Record) shown() string {
	if r.Missed() {
		return "**" + Figure(number(r.Value)) + "**"
	}
	return Figure(number(r.Value))
}

// Misses lists the targets that were not met.
func (d Data) Misses() (text string) {
	for _, r := range d.Where(Record.Missed) {
		text += fmt.Sprintf("- %s: %s, %s: %s\n", strings.TrimSuffix(r.Suite+", "+r.Row, ", "), r.Measure, r.Bound, r.shown())
	}
	return text
}

// MissesBySuite returns a table of the targets that any suite missed, with a
// column for each suite and the misses in bold, or "" if there are none.
func (d Data) MissesBySuite() string {
	target := func(r Record) string { return r.Measure + ", " + r.Bound }
	missedAnywhere := d.Where(Record.Missed).Distinct(target)
	if len(missedAnywhere) == 0 {
		return ""
	}
	d = d.Where(func(r Record) bool { return slices.Contains(missedAnywhere, target(r)) })
	return d.pivot("Target", target, func(r Record) string { return r.Suite })
}
