package cli

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/configshield/configshield/internal/wire"
	"github.com/configshield/configshield/purge"
	"github.com/configshield/configshield/upkeep"
)

// shortList is how many rows of a list the status shows.
const shortList = 5

func describeStats(out *printer, s wire.Stats) {
	out.linef("Shield %s on %s is %s (up %s).", s.Shield, s.Node, s.Health.Status, span(s.UptimeSeconds))
	if !s.Ready.Ready {
		out.linef("  Not ready: %s", s.Ready.Detail)
	}
	for _, p := range s.Health.Problems {
		out.linef("  ! %s", p.Detail)
		if p.Remedy != "" {
			out.linef("    To mend it: %s", p.Remedy)
		}
	}

	rows := [][]string{
		{"hits", hitShares(s.Reads.Hits)},
		{"other reads", fmt.Sprintf("%s missing, %s over budget, %s failed", number(s.Reads.Missing), number(s.Reads.OverBudget), number(s.Reads.Failed))},
		{"memory", fmt.Sprintf("%s, %s of %s", count(s.Memory.Documents, "document"), size(s.Memory.Bytes), size(s.Memory.Limit))},
	}
	for _, d := range s.Dependencies {
		if !d.Since.IsZero() {
			d.State += " for " + span(s.Now.Sub(d.Since).Seconds())
		}
		rows = append(rows, []string{d.Name, d.State})
	}
	if s.Outbox != nil {
		rows = append(rows, []string{"purges", outboxSentence(s.Outbox.Summary)})
	}
	if s.Fleet.Shared {
		rows = append(rows, []string{"nodes", nodesSentence(s.Fleet)})
	}
	rows = append(rows, []string{"version", versionSentence(s.Version)})
	rows = append(rows, []string{"release", "Configshield " + s.Release})
	out.blank()
	out.table(rows)
	out.section(pinRows(s.Pins))

	rows = [][]string{{"CHANGED", "DOCUMENT", "CAUSE", "PURGE", "NODE"}}
	for _, c := range s.Changes[:min(len(s.Changes), shortList)] {
		rows = append(rows, []string{ago(c.Time), subject(c.Document, c.Key), c.Cause, cmp.Or(c.Purge, "-"), c.Node})
	}
	out.section(rows)

	rows = [][]string{{"JOB", "LAST RUN", "RESULT"}}
	for _, job := range s.Jobs {
		if job.Last != nil || job.Running || job.Problem != "" {
			rows = append(rows, jobRow(job))
		}
	}
	out.section(rows)

	rows = [][]string{{"HOTTEST"}}
	for _, hot := range s.Hottest[:min(len(s.Hottest), shortList)] {
		rows = append(rows, []string{subject(hot.Document, hot.Key)})
	}
	out.section(rows)
}

func hitShares(hits map[string]uint64) string {
	var all uint64
	for _, n := range hits {
		all += n
	}
	shares := []string{number(all)}
	for _, tier := range []string{"memory", "redis", "s3", "disk", "source"} {
		if n := hits[tier]; n > 0 {
			shares = append(shares, fmt.Sprintf("%s %.1f%%", tier, 100*float64(n)/float64(all)))
		}
	}
	return strings.Join(shares, ", ")
}

func jobRow(job upkeep.JobStatus) []string {
	when, result := "-", "running"
	if last := job.Last; last != nil {
		when = ago(last.Started)
		if !job.Running {
			result = fmt.Sprintf("%s: %s, %s failed %s", last.Verdict, count(last.Done, "key"), number(last.Failed), last.Error)
		}
	}
	return []string{job.Job + " " + job.Document, when, cmp.Or(job.Problem, result)}
}

func outboxSentence(s purge.Summary) string {
	text := "none unfinished"
	if s.Depth > 0 {
		text = fmt.Sprintf("%s unfinished, the oldest %s", number(s.Depth), span(s.OldestSeconds))
	}
	return fmt.Sprintf("%s; %s to Cloudflare, %s failed", text, count(s.Counters.Calls, "call"), number(s.Counters.Failures))
}

func describePurges(out *printer, p wire.Purges) {
	if p.Status == nil {
		out.linef("No CDN is purged: this shield has no purge block.")
		return
	}
	out.linef("Purges by %s, kept in %s: %s.", p.By, p.Store, outboxSentence(p.Summary))
	if p.Problem != "" {
		out.linef("  ! %s", p.Problem)
	}
	rows := [][]string{{"RECORDED", "PURGES", "STATE", "FAILURES"}}
	// A recent purge that is not done is also pending.
	done := slices.DeleteFunc(p.Recent, func(p purge.Purge) bool { return p.State != "done" })
	for _, p := range slices.Concat(p.Pending, done) {
		what := count(p.Targets, "target")
		if p.Document != "" || p.Key != "" {
			what = subject(p.Document, p.Key)
		}
		rows = append(rows, []string{ago(p.Recorded), what, p.State, number(p.Attempts), p.LastError})
	}
	out.section(rows)
}

func (c *client) doctor() *cobra.Command {
	return &cobra.Command{
		Use:   "doctor",
		Short: "Tries each configured part, and says how to mend what is wrong",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			out := &printer{w: cmd.OutOrStdout()}
			d, err := fetch[wire.Diagnosis](cmd.Context(), c, out, call{method: http.MethodPost, path: "doctor"})
			if err != nil {
				return err
			}
			var rows [][]string
			var failed int
			for _, check := range d.Checks {
				rows = append(rows, []string{check.Status, check.Part, check.Detail})
				if check.Remedy != "" {
					rows = append(rows, []string{"", "", "To mend it: " + check.Remedy})
				}
				if check.Status == "failed" {
					failed++
				}
			}
			if !c.json {
				out.table(rows)
			}
			if out.err == nil && !d.OK {
				return fmt.Errorf("%d of %s failed", failed, count(len(d.Checks), "check"))
			}
			return out.err
		},
	}
}
