package main

import (
	"math"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/configshield/configshield/bench/internal/corpus"
	"github.com/configshield/configshield/bench/internal/load"
	"github.com/configshield/configshield/bench/internal/report"
)

func read(t *testing.T, path string) []byte {
	t.Helper()
	text, err := os.ReadFile("../" + path)
	if err != nil {
		t.Fatal(err)
	}
	return text
}

func TestThePageShowsWhatTheDataFileHolds(t *testing.T) {
	data, err := report.Parse(read(t, dataPath))
	if err != nil {
		t.Fatal(err)
	}
	page := string(read(t, pagePath))
	if want, err := fillPage(page, data); err != nil || want != page {
		t.Errorf("%s should be as follows (%v):\n%s", pagePath, err, want)
	}
}

func TestARunOfOneSuiteKeepsWhatTheOthersMissed(t *testing.T) {
	judged := func(suite, what string, figure float64) report.Data {
		r := report.Recorder{Suite: suite}
		r.Target(what, "", figure, report.AtMost(1))
		return r.Data
	}
	old := slices.Concat(judged("hot", "a", 2), judged("hot", "b", 1), judged("zipf", "a", 0.5), judged("fleet", "c", 3), judged("cost", "d", 4))
	const want = "2 of 5 targets are missed.\n\n| Target | hot | zipf |\n|---|--:|--:|\n| a, at most 1 | **2** | 0.5 |\n\n- cost: d, at most 1: **4**\n"
	if got := describeMisses(replaceSuite(old, "fleet", judged("fleet", "c", 1))); got != want {
		t.Errorf("got %q", got)
	}
}

func TestBadArgumentsStopTheRunBeforeItStarts(t *testing.T) {
	for _, args := range []string{
		"nonsense", "hot -write", "-rounds 3", "-repeats 0", "-rows (", "-teams 1", "-large-teams 1", "-write -rows 304", "-write -servers direct",
		"-servers apache", "-servers ceiling,nginx", "-against x -servers nginx,direct",
	} {
		if _, _, err := parseArguments(strings.Fields(args)); err == nil {
			t.Errorf("%q was taken", args)
		}
	}
	opts, chosen, err := parseArguments([]string{"-servers", "direct,varnish", "scale"})
	if err != nil || len(chosen) != 1 || chosen[0].name != "scale" || !slices.Equal(opts.servers, []string{direct, varnish}) {
		t.Errorf("got %v and %v: %v", opts.servers, chosen, err)
	}
}

func TestLongSuitesRunOnlyWhenNamed(t *testing.T) {
	_, chosen, err := parseArguments(nil)
	if err != nil || len(chosen) == 0 || slices.ContainsFunc(chosen, func(s suite) bool { return s.long }) {
		t.Errorf("got %v: %v", chosen, err)
	}
}

func newBench() *bench { return &bench{Recorder: new(report.Recorder)} }

// scored returns a score of one round, in which every request took as long.
func scored(hits int, latency time.Duration, allocations float64) *score {
	return &score{load.Tally{Latencies: load.Durations{latency}}, []turn{{hits, time.Second, latency}}, allocations}
}

func TestADirectPortIsJudgedByItsWorstRowFromACDN(t *testing.T) {
	b := newBench()
	b.judgeDirect([]result{
		{row{http1, corpus.Small, load.Plain}, map[string]*score{direct: scored(1, 99, 9), nginx: scored(100, 10, 0), varnish: scored(100, 10, 0)}},
		{row{http1, corpus.Small, load.Compressed}, map[string]*score{direct: scored(90, 5, 0), nginx: scored(100, 10, 0), varnish: scored(30, 10, 0)}},
		{row{http1TLS, corpus.Large, load.Conditional}, map[string]*score{direct: scored(200, 20, 1), nginx: scored(100, 10, 0), varnish: scored(160, 10, 0)}},
	})
	var got []string
	for _, r := range b.Data {
		got = append(got, r.Measure+" "+r.Value+" "+r.Result+" "+r.Row)
	}
	want := []string{
		"direct over nginx 0.9 missed 1/2 rows",
		"direct over Varnish 1.25 met 0/2 rows",
		"direct's lead (an aim) 0.9 missed 1/2 rows",
		"direct's p99 over nginx's 2 missed 1/2 rows",
		"direct's allocations 1 missed 1/2 rows",
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
}

func TestTheMarginIsTwiceTheStandardErrorAndSharedNoiseCancels(t *testing.T) {
	var own, peer score
	for _, hits := range []int{10, 20, 30, 40} {
		own.turns = append(own.turns, turn{hits: 2 * hits, cpu: time.Second})
		peer.turns = append(peer.turns, turn{hits: hits, cpu: time.Second})
	}
	// The rounds' variance is 500/3.
	if got, want := marginOf(4, peer.rate), 2*math.Sqrt(500.0/3/4); math.Abs(got-want) > 1e-9 {
		t.Errorf("got %v, want %v", got, want)
	}
	if got := marginOf(4, func(without int) float64 { return own.rate(without) / peer.rate(without) }); got > 1e-9 {
		t.Errorf("a steady ratio has the margin %v", got)
	}
}

func TestCostsAreJudgedByTheirMediansOverVarnish(t *testing.T) {
	b := newBench()
	b.judgeCosts("2 kB", map[string][]teamCost{
		varnish:    {{cpu: 100, resident: 10}, {cpu: 900, resident: 10}, {cpu: 200, resident: 10}},
		fromRedis:  {{cpu: 100, resident: 30}, {cpu: 100, resident: 90}, {cpu: 5000, resident: 10}},
		fromOrigin: {{cpu: 600, resident: 20}},
	})
	var got []string
	for _, r := range b.Data {
		got = append(got, r.Value+" "+r.Result)
	}
	if !slices.Equal(got, []string{"0.5 met", "3 missed", "3 met", "2 met"}) {
		t.Errorf("got %q", got)
	}
}

func TestWarmingDoesNotCountInTheHitRatio(t *testing.T) {
	seen := map[int]bool{}
	got := hitRatio([]int{1, 2, 3, 4, 1, 2, 3, 5}, func(id int) bool {
		defer func() { seen[id] = true }()
		return seen[id]
	})
	if got != 75 {
		t.Errorf("got %v", got)
	}
}
