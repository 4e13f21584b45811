package main

import (
	"fmt"
	"slices"

	"github.com/configshield/configshield/bench/internal/load"
	"github.com/configshield/configshield/bench/internal/report"
	"github.com/configshield/configshield/bench/internal/rig"
)

// tabulate adds the tables of some rows, with a column for each name.
func (b *bench) tabulate(names []string, results []result, servers map[string]*rig.Server) {
	grid := func(title string, names []string, cell func(r result, name string, s *score) string) {
		table := b.Table(title, slices.Concat([]string{"Row"}, names)...)
		for _, r := range results {
			cells := []string{r.String()}
			for _, name := range names {
				text := notTaken
				if s := r.scores[name]; s != nil {
					text = cell(r, name, s)
				}
				cells = append(cells, text)
			}
			table.Row(cells...)
		}
	}
	grid("Requests per CPU-second of the server (in brackets, Configshield's over it)", names, func(r result, name string, s *score) string {
		if name == ours {
			return report.Count(s.rate())
		}
		return fmt.Sprintf("%s (%.2f)", report.Count(s.rate()), rateOver(name)(r))
	})
	grid(fmt.Sprintf("Latency with %d requests in flight, p50 / p99 in ms", connections), names, func(_ result, _ string, s *score) string {
		return spread(s.Latencies)
	})
	grid("Bytes of a reply on the wire (in brackets, of its body)", []string{ours, nginx, varnish}, func(r result, _ string, s *score) string {
		if r.ask == load.Conditional {
			return report.Count(s.each(s.WireBytes))
		}
		return fmt.Sprintf("%s (%s)", report.Count(s.each(s.WireBytes)), report.Count(s.each(s.BodyBytes)))
	})
	memory := []string{"MiB"}
	for _, name := range names {
		memory = append(memory, report.MiB(servers[name].Memory()))
	}
	b.Table("Memory after the last row", slices.Concat([]string{""}, names)...).Row(memory...)
}

// spread returns p50 and p99, in milliseconds.
func spread(d load.Durations) string {
	return report.Millis(d.Percentile(50)) + " / " + report.Millis(d.Percentile(99))
}

var plotted = []report.Series{
	{Name: ours, Colour: "#1d4ed8"}, {Name: ceiling, Colour: "#93b4f5"}, {Name: respond, Colour: "#b6bcc6"},
	{Name: varnish, Colour: "#e69f00"}, {Name: nginx, Colour: "#00875f"},
}

// plot draws a panel for each protocol.
func plot(title string, results []result) []byte {
	panels := []report.Panel{{Title: "HTTP/1.1"}, {Title: "HTTP/2 over TLS"}}
	for _, r := range results {
		group := report.Group{Label: fmt.Sprintf("%v, %v", r.size, r.ask), Values: make([]float64, len(plotted))}
		for i, series := range plotted {
			if s := r.scores[series.Name]; s != nil {
				group.Values[i] = s.rate()
			}
		}
		panel := &panels[0]
		if r.http2 {
			panel = &panels[1]
		}
		panel.Groups = append(panel.Groups, group)
	}
	return report.Plot(title, plotted, panels)
}
