package rules

import (
	"slices"
	"strings"
	"testing"
)

// The names of each type's values, in order.
const (
	copies      = "NoCopy Missing Cleared Removed Expired Fetched Published"
	holdings    = "NoTier Unasked Failed NewerRelease Empty Behind Same Ahead Conflicting Foreign"
	triggers    = "Read Revalidation CatchUp CrossCheck Warm Repair Notice Refresh Retry Publish"
	freshnesses = "Standing Fresh Unchecked Expiring Outdated Old Unverified OtherSource RolledBack Unusable"
	differences = "Identical Restamped Unknown MadePrivate Changed"
	answers     = "Found NotFound MaybeGone NoAnswer"
	origins     = "ThisRun EarlierRun"
	states      = "document missing removed cleared"
	noYes       = "no yes"
)

var groups = map[string]string{
	"doc":        "Fetched,Published",
	"tombstone":  "Cleared,Removed",
	"announced":  "Notice,Refresh,Retry,Publish",
	"rewrites":   "Repair,Refresh,Retry,Publish",
	"unwritable": "Failed,NewerRelease",
	"differs":    "Empty,Behind,Conflicting,Foreign",
	"doubts":     "Empty,Behind,Conflicting",
	"news":       "MadePrivate,Changed",
	"has":        "Behind,Same",
	"open":       "NoTier,Unasked,Empty,Ahead,Foreign",
	"due":        "Expiring,Outdated,Old,Unverified,OtherSource,RolledBack,Unusable",
}

// checkTable calls decide with every combination of the columns' values, and
// wants exactly one row of the table to cover each. The first line is a heading.
// A cell is *, or names with commas between them, which ! before them negates.
// The last cell is the outcome, and each of outcomes must occur.
func checkTable[T ~uint8](t *testing.T, table, outcomes string, columns []string, decide func(in []uint8) T) {
	t.Helper()
	var rows [][]string
	for _, line := range strings.Split(strings.TrimSpace(table), "\n")[1:] {
		rows = append(rows, strings.Fields(line))
	}
	names, seen := strings.Fields(outcomes), map[string]bool{}
	var try func(in []uint8, values []string)
	try = func(in []uint8, values []string) {
		if len(in) < len(columns) {
			for i, name := range strings.Fields(columns[len(in)]) {
				try(append(in, uint8(i)), append(values, name))
			}
			return
		}
		var want []string
		for _, row := range rows {
			if slices.EqualFunc(row[:len(columns)], values, covers) {
				want = append(want, row[len(columns)])
			}
		}
		got := names[decide(in)]
		if seen[got] = true; len(want) != 1 || want[0] != got {
			t.Fatalf("%v: got %s, and the rows say %v", values, got, want)
		}
	}
	try(nil, nil)
	for _, name := range names {
		if !seen[name] && name != "-" {
			t.Errorf("nothing leads to %s", name)
		}
	}
}

func covers(cell, value string) bool {
	cell, negated := strings.CutPrefix(cell, "!")
	for name := range strings.SplitSeq(cell, ",") {
		if name == "*" || name == value || slices.Contains(strings.Split(groups[name], ","), value) {
			return !negated
		}
	}
	return negated
}

func yesIf(b bool) uint8 {
	if b {
		return 1
	}
	return 0
}
