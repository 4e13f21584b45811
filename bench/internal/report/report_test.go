package report

import (
	"encoding/xml"
	"math"
	"slices"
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
		var r Recorder
		r.Target("x", "", c.figure, c.bound)
		if listed := strings.Contains(r.Data.Misses(), " x, "); listed == c.met {
			t.Errorf("%v gives\n%s", c.figure, r.Data.Misses())
		}
	}
}

func TestSpliceChangesOnlyItsOwnPart(t *testing.T) {
	const other = "<!-- bench:b -->\nkept\n<!-- /bench:b -->\n"
	table := Table([][]string{{"Row", "n"}, {"a", Count(1234.5)}})
	got, err := Splice("intro\n<!-- bench:a -->\nold\n<!-- /bench:a -->\n"+other, "a", table)
	want := "intro\n<!-- bench:a -->\n\n| Row | n |\n|---|--:|\n| a | 1,235 |\n\n<!-- /bench:a -->\n" + other
	if again, _ := Splice(got, "a", table); err != nil || got != want || again != want {
		t.Errorf("got %q, then %q: %v", got, again, err)
	}
	for _, page := range []string{other, "<!-- bench:a -->", "<!-- /bench:a --><!-- bench:a -->"} {
		if _, err := Splice(page, "a", ""); err == nil {
			t.Errorf("%q was taken", page)
		}
	}
}

func TestFiguresComeBackFromTheDataFileAsTables(t *testing.T) {
	r := Recorder{Suite: "s"}
	r.Add(`a, "b"`, "x", "rate", 123456.7)
	r.Add(`a, "b"`, "y", "rate", 0.12345)
	r.Add("c", "y", "rate", 2)
	r.Add("c", "y", "other", 3)
	r.Target("rate", "c", 9, AtMost(1))
	data, err := Parse(r.Data.CSV())
	if err != nil || !slices.Equal(data, r.Data) {
		t.Fatalf("got %v: %v", data, err)
	}
	if got, want := data.Figures().ByServer("Row", "rate"), "| Row | x | y |\n|---|--:|--:|\n| a, \"b\" | 123,457 | 0.123 |\n| c | – | 2 |\n"; got != want {
		t.Errorf("got %q", got)
	}
	if got, want := data.Figures().ByMeasure("Row", "other"), "| Row | other |\n|---|--:|\n| c, y | 3 |\n"; got != want {
		t.Errorf("got %q", got)
	}
	for _, text := range []string{"", "a,b\n", string(r.Data.CSV()) + "s,too,short\n"} {
		if _, err := Parse([]byte(text)); err == nil {
			t.Errorf("%q was taken", text)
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
	plot := Plot("a < b", []Series{{"x & y", "red"}, {"z", "blue"}, {"absent", "green"}}, []Panel{{"p", []Group{{"<g>", []float64{100, 25, math.NaN()}}}}})
	if err := xml.Unmarshal(plot, &svg); err != nil {
		t.Fatal(err)
	}
	bars := svg.Rects[len(svg.Rects)-2:]
	if bars[0].Fill != "red" || bars[1].Fill != "blue" || bars[0].Width != 4*bars[1].Width {
		t.Errorf("got %+v", bars)
	}
}
