package report

import (
	"encoding/xml"
	"math"
	"strings"
	"testing"
)

func TestATargetIsJudgedBeforeRounding(t *testing.T) {
	for _, c := range []struct {
		figure float64
		bound  Bound
		met    bool
	}{
		{0.95, AtLeast(0.95), true}, {0.9499, AtLeast(0.95), false}, {2, AtMost(2), true}, {2.001, AtMost(2), false},
		{1, Above(1), false}, {2, Under(2), false}, {math.NaN(), AtMost(1), false},
	} {
		var s Section
		s.Target("x", c.figure, c.bound)
		if missed := strings.Contains(s.Markdown(), "missed"); missed == c.met {
			t.Errorf("%v gives\n%s", c.figure, s.Markdown())
		}
	}
}

func TestSpliceChangesOnlyItsOwnPart(t *testing.T) {
	const other = "<!-- bench:b -->\nkept\n<!-- /bench:b -->\n"
	var s Section
	s.Table("T", "Row", "n").Row("a", Count(1234.5))
	got, err := Splice("intro\n<!-- bench:a -->\nold\n<!-- /bench:a -->\n"+other, "a", s.Markdown())
	want := "intro\n<!-- bench:a -->\n\n**T**\n\n| Row | n |\n|---|--:|\n| a | 1,235 |\n\n<!-- /bench:a -->\n" + other
	if again, _ := Splice(got, "a", s.Markdown()); err != nil || got != want || again != want {
		t.Errorf("got %q, then %q: %v", got, again, err)
	}
	for _, page := range []string{other, "<!-- bench:a -->", "<!-- /bench:a --><!-- bench:a -->"} {
		if _, err := Splice(page, "a", ""); err == nil {
			t.Errorf("%q was taken", page)
		}
	}
}

func TestBarsAreToScaleAndLabelsStayText(t *testing.T) {
	var svg struct {
		Rects []struct {
			Width int    `xml:"width,attr"`
			Fill  string `xml:"fill,attr"`
		} `xml:"rect"`
	}
	plot := Plot("a < b", []Series{{"x & y", "red"}, {"z", "blue"}, {"absent", "green"}}, []Panel{{"p", []Group{{"<g>", []float64{100, 25, 0}}}}})
	if err := xml.Unmarshal(plot, &svg); err != nil {
		t.Fatal(err)
	}
	bars := svg.Rects[len(svg.Rects)-2:]
	if bars[0].Fill != "red" || bars[1].Fill != "blue" || bars[0].Width != 4*bars[1].Width {
		t.Errorf("got %+v", bars)
	}
}
