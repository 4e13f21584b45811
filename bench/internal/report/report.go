// Package report keeps figures in a data file, and turns them into Markdown and
// a plot. It measures nothing.
package report

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
)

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

// Worst returns the figure that is furthest towards missing the bound. There must be one.
func (b Bound) Worst(figures []float64) float64 {
	if b.Holds(math.Inf(1)) {
		return slices.Min(figures)
	}
	return slices.Max(figures)
}

func (b Bound) String() string { return b.words + " " + Figure(b.limit) }

// Figure keeps three digits, or all that are before the point.
func Figure(x float64) string {
	switch {
	case math.IsNaN(x):
		return Absent
	case x >= 100:
		return Count(x)
	}
	return fmt.Sprintf("%.3g", x)
}

// Absent stands in a table for a figure that was not taken.
const Absent = "–"

// Table returns Markdown for heads and then rows, each a label and figures.
func Table(rows [][]string) string {
	var text strings.Builder
	for i, row := range rows {
		fmt.Fprintf(&text, "| %s |\n", strings.Join(row, " | "))
		if i == 0 {
			fmt.Fprintf(&text, "|---|%s\n", strings.Repeat("--:|", len(row)-1))
		}
	}
	return text.String()
}

// Splice replaces what stands between the two markers of a name in page.
func Splice(page, name, text string) (string, error) {
	opening, closing := "<!-- bench:"+name+" -->", "<!-- /bench:"+name+" -->"
	before, rest, _ := strings.Cut(page, opening)
	_, after, found := strings.Cut(rest, closing)
	if !found {
		return "", fmt.Errorf("the page needs %s and then %s", opening, closing)
	}
	return before + opening + "\n\n" + text + "\n" + closing + after, nil
}

// Count rounds x and groups its digits.
func Count(x float64) string { return humanize.Comma(int64(x + 0.5)) }
