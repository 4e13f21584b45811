package cli

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"
	"unicode/utf16"

	"github.com/dustin/go-humanize"
)

// A printer is the only way from the server's words to the terminal, so that
// none of them can move the cursor, forge a line or reorder one.
type printer struct {
	w   io.Writer
	err error
}

// printable spells out every character that a terminal would not just show.
func printable(text string) string {
	var b strings.Builder
	for _, r := range text {
		if unicode.IsGraphic(r) {
			b.WriteRune(r)
		} else {
			b.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return b.String()
}

func (p *printer) write(text string) {
	if p.err == nil {
		_, p.err = io.WriteString(p.w, text)
	}
}

func (p *printer) linef(format string, args ...any) {
	p.write(printable(fmt.Sprintf(format, args...)) + "\n")
}

func (p *printer) blank() { p.write("\n") }

func (p *printer) table(rows [][]string) {
	var b strings.Builder
	columns := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		for _, cell := range row {
			fmt.Fprint(columns, printable(cell), "\t")
		}
		fmt.Fprintln(columns)
	}
	columns.Flush()
	for line := range strings.Lines(b.String()) {
		p.write(strings.TrimRight(line, " \n") + "\n")
	}
}

// section prints a table after a blank line, unless it has only its heading.
func (p *printer) section(rows [][]string) {
	if len(rows) > 1 {
		p.blank()
		p.table(rows)
	}
}

// json prints one valid value on one line. JSON leaves some control characters
// bare, and these are escaped too.
func (p *printer) json(raw []byte) {
	var compact bytes.Buffer
	if err := json.Compact(&compact, raw); err != nil {
		p.err = err
		return
	}
	var b strings.Builder
	for _, r := range compact.String() {
		if unicode.IsGraphic(r) {
			b.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&b, `\u%04x`, unit)
		}
	}
	p.write(b.String() + "\n")
}

// span writes seconds in their two largest units.
func span(seconds float64) string {
	d := time.Duration(seconds * float64(time.Second))
	const day = 24 * time.Hour
	switch {
	case d < time.Second:
		return fmt.Sprintf("%dms", d.Milliseconds())
	case d < time.Minute:
		return fmt.Sprintf("%ds", d/time.Second)
	case d < time.Hour:
		return fmt.Sprintf("%dm%02ds", d/time.Minute, d%time.Minute/time.Second)
	case d < day:
		return fmt.Sprintf("%dh%02dm", d/time.Hour, d%time.Hour/time.Minute)
	}
	return fmt.Sprintf("%dd%02dh", d/day, d%day/time.Hour)
}

func ago(t time.Time) string { return span(max(0, time.Since(t).Seconds())) + " ago" }

func size[N int | int64](n N) string { return humanize.IBytes(uint64(max(n, 0))) }

func number[N int | int64 | uint64](n N) string { return humanize.Comma(int64(n)) }

// count writes "1 key" or "2 keys".
func count[N int | int64 | uint64](n N, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return number(n) + " " + noun
}

// subject names a document, or with parts left out, many.
func subject(document, key string) string {
	switch {
	case document == "" && key == "":
		return "everything"
	case key == "":
		return "every " + document
	case document == "":
		return "*/" + key
	}
	return document + "/" + key
}
