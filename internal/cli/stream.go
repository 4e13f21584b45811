package cli

import (
	"bufio"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"

	"github.com/configshield/configshield/internal/wire"
	"github.com/configshield/configshield/upkeep"
)

const maxLine = 1 << 20

var errNoSummary = errors.New("the reply ended before the job's summary, so the job did not finish; what it did so far stands")

// follow runs a job, prints its findings as they come, and has summarize print
// its last line. The job has no time limit: it ends with the connection.
func (c *client) follow(cmd *cobra.Command, call call, doing string, summarize func(*printer, upkeep.Progress)) (upkeep.Counts, error) {
	out := &printer{w: cmd.OutOrStdout()}
	res, err := c.open(cmd.Context(), out, call)
	if err != nil {
		return upkeep.Counts{}, err
	}
	defer res.Body.Close()

	terminal := io.Discard
	if !c.json && isTerminal(cmd.ErrOrStderr()) {
		terminal = cmd.ErrOrStderr()
	}
	bar := newProgress(terminal, doing)
	defer bar.hide()

	lines := bufio.NewScanner(res.Body)
	lines.Buffer(nil, maxLine)
	for lines.Scan() && out.err == nil {
		var line wire.Line
		if json.Unmarshal(lines.Bytes(), &line) != nil {
			break
		}
		if line.Finding != nil || line.Version != nil || line.Final {
			bar.hide()
		}
		switch {
		case c.json:
			out.json(lines.Bytes())
		case line.Final:
			summarize(out, line.Progress)
		case line.Version != nil:
			describeVersions(out, *line.Version)
		case line.Finding != nil:
			out.linef("%s", line.Finding)
		}
		switch {
		case line.Final && line.Error != "":
			return line.Counts, fmt.Errorf("the job was cut short: %s", printable(line.Error))
		case line.Final:
			return line.Counts, out.err
		}
		bar.show(line.Counts)
	}
	return upkeep.Counts{}, cmp.Or(out.err, errNoSummary)
}

// A progress is a bar on a terminal.
type progress struct{ bar *progressbar.ProgressBar }

func newProgress(terminal io.Writer, doing string) progress {
	return progress{progressbar.NewOptions(-1,
		progressbar.OptionSetWriter(terminal),
		progressbar.OptionSetDescription(doing),
		progressbar.OptionShowCount(),
		progressbar.OptionShowIts(),
		progressbar.OptionSetItsString("keys"),
		progressbar.OptionSetWidth(24),
		progressbar.OptionThrottle(50*time.Millisecond),
		progressbar.OptionSetSpinnerChangeInterval(0), // no goroutine that draws between our lines
	)}
}

func (p progress) show(counts upkeep.Counts) {
	// A source may list more keys than it counted.
	if total := max(counts.Total, counts.Done); counts.Total > 0 && total != p.bar.GetMax() {
		p.bar.ChangeMax(total)
	}
	_ = p.bar.Set(counts.Done) // a bar that cannot be drawn stops no job
}

func (p progress) hide() { _ = p.bar.Clear() }
