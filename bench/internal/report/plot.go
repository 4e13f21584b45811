package report

import (
	"bytes"
	"fmt"
	"html"
	"slices"
)

// A Series is the bars of one colour.
type Series struct{ Name, Colour string }

// A Panel is a column of groups under one heading.
type Panel struct {
	Title  string
	Groups []Group
}

// A Group has a value for each series. Zero or NaN leaves its place empty.
type Group struct {
	Label  string
	Values []float64
}

// The plot's measures, in pixels.
const (
	margin     = 20
	top        = 100
	panelWidth = 290
	barRoom    = 232
	barStep    = 13
	labelStep  = 16
	groupGap   = 12
)

// Plot draws panels of horizontal bars side by side, all to one scale from zero.
func Plot(title string, series []Series, panels []Panel) []byte {
	var bars bytes.Buffer
	most, bottom := 0.0, top
	for _, p := range panels {
		for _, g := range p.Groups {
			for _, value := range g.Values {
				if value > most {
					most = value
				}
			}
		}
	}
	for i, p := range panels {
		x, y := margin+i*panelWidth, top
		text(&bars, x, y-10, `font-size="13" font-weight="600"`, p.Title)
		for _, g := range p.Groups {
			text(&bars, x, y+10, `font-size="12"`, g.Label)
			y += labelStep
			for n, value := range g.Values {
				if value > 0 {
					width := int(value / most * barRoom)
					box(&bars, x, y, width, barStep-2, series[n].Colour)
					text(&bars, x+width+5, y+9, `font-size="10"`, Count(value))
				}
				y += barStep
			}
			y += groupGap
		}
		bottom = max(bottom, y)
	}

	var svg bytes.Buffer
	width, height := 2*margin+max(2, len(panels))*panelWidth, bottom+margin/2
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" role="img" `+
		`font-family="system-ui, sans-serif" fill="#1f2328">`+"\n<title>%s</title>\n", width, height, html.EscapeString(title))
	box(&svg, 0, 0, width, height, "#fff") // for pages with a dark theme
	text(&svg, margin, 32, `font-size="16" font-weight="600"`, title)
	x := margin
	for _, s := range series {
		box(&svg, x, 47, 12, 12, s.Colour)
		text(&svg, x+17, 57, `font-size="12"`, s.Name)
		x += 40 + 7*len(s.Name)
	}
	return slices.Concat(svg.Bytes(), bars.Bytes(), []byte("</svg>\n"))
}

func box(svg *bytes.Buffer, x, y, width, height int, colour string) {
	fmt.Fprintf(svg, `<rect x="%d" y="%d" width="%d" height="%d" fill="%s"/>`+"\n", x, y, width, height, colour)
}

func text(svg *bytes.Buffer, x, y int, style, words string) {
	fmt.Fprintf(svg, `<text x="%d" y="%d" %s>%s</text>`+"\n", x, y, style, html.EscapeString(words))
}
