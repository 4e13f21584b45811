// Package report turns figures into Markdown and a plot. It measures nothing.
package report

import (
	"fmt"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
)

// A Section is what one suite found.
type Section struct {
	Tables  []*Table
	Targets []Target
	// Plot is an SVG image, or nil.
	Plot []byte
}

// A Table has a label and then figures in each row.
type Table struct {
	Title string
	rows  [][]string
}

// Table adds a table with these column heads.
func (s *Section) Table(title string, heads ...string) *Table {
	t := &Table{Title: title, rows: [][]string{heads}}
	s.Tables = append(s.Tables, t)
	return t
}

// Row adds a row.
func (t *Table) Row(cells ...string) { t.rows = append(t.rows, cells) }

// A Target is a figure and the bound that it should keep.
type Target struct {
	What, Bound, Measured string
	Met                   bool
}

// A Bound is a test of a figure.
type Bound struct {
	words string
	limit float64
	// Holds reports whether a figure keeps the bound.
	Holds func(float64) bool
}

// AtLeast is met by limit and more.
func AtLeast(limit float64) Bound {
	return Bound{"at least", limit, func(x float64) bool { return x >= limit }}
}

// AtMost is met by limit and less.
func AtMost(limit float64) Bound {
	return Bound{"at most", limit, func(x float64) bool { return x <= limit }}
}

// Above is met by more than limit.
func Above(limit float64) Bound {
	return Bound{"above", limit, func(x float64) bool { return x > limit }}
}

// Under is met by less than limit.
func Under(limit float64) Bound {
	return Bound{"under", limit, func(x float64) bool { return x < limit }}
}

// Target judges a figure before it is rounded.
func (s *Section) Target(what string, measured float64, b Bound) {
	s.Targets = append(s.Targets, Target{what, b.words + " " + figure(b.limit), figure(measured), b.Holds(measured)})
}

// figure keeps three digits, or all that are before the point.
func figure(x float64) string {
	if x >= 100 {
		return Count(x)
	}
	return fmt.Sprintf("%.3g", x)
}

// Markdown returns the targets and then the tables.
func (s *Section) Markdown() string {
	var text strings.Builder
	if len(s.Targets) > 0 {
		targets := Table{rows: [][]string{{"Target", "Bound", "Measured", "Result"}}}
		for _, t := range s.Targets {
			result := "**missed**"
			if t.Met {
				result = "met"
			}
			targets.Row(t.What, t.Bound, t.Measured, result)
		}
		targets.write(&text)
	}
	for _, t := range s.Tables {
		t.write(&text)
	}
	return text.String()
}

func (t *Table) write(text *strings.Builder) {
	if t.Title != "" {
		fmt.Fprintf(text, "**%s**\n\n", t.Title)
	}
	for i, row := range t.rows {
		fmt.Fprintf(text, "| %s |\n", strings.Join(row, " | "))
		if i == 0 {
			fmt.Fprintf(text, "|---|%s\n", strings.Repeat("--:|", len(row)-1))
		}
	}
	text.WriteByte('\n')
}

// Splice replaces what stands between the two markers of a name in page.
func Splice(page, name, text string) (string, error) {
	opening, closing := "<!-- bench:"+name+" -->", "<!-- /bench:"+name+" -->"
	before, rest, _ := strings.Cut(page, opening)
	_, after, found := strings.Cut(rest, closing)
	if !found {
		return "", fmt.Errorf("the page needs %s and then %s", opening, closing)
	}
	return before + opening + "\n\n" + text + closing + after, nil
}

// Count rounds x and groups its digits.
func Count(x float64) string { return humanize.Comma(int64(x + 0.5)) }

// Millis returns d in milliseconds, without the unit.
func Millis(d time.Duration) string { return fmt.Sprintf("%.2f", d.Seconds()*1000) }

// MiB returns a size in mebibytes, without the unit.
func MiB(bytes int64) string { return Count(float64(bytes) / (1 << 20)) }
