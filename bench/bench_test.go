package main

import (
	"maps"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/configshield/configshield/bench/internal/corpus"
	"github.com/configshield/configshield/bench/internal/load"
	"github.com/configshield/configshield/bench/internal/report"
)

func TestThePageHasAPlaceForEverySuite(t *testing.T) {
	page, err := os.ReadFile("../" + pagePath)
	if err != nil {
		t.Fatal(err)
	}
	for _, s := range suites {
		if _, err := report.Splice(string(page), s.name, ""); err != nil {
			t.Error(err)
		}
	}
}

func TestBadArgumentsStopTheRunBeforeItStarts(t *testing.T) {
	for _, args := range []string{"nonsense", "hot -write", "-rounds 0", "-repeats 0", "-rows (", "-write -rows 304", "-teams 1"} {
		if _, _, err := parseArguments(strings.Fields(args)); err == nil {
			t.Errorf("%q was taken", args)
		}
	}
	if _, chosen, err := parseArguments([]string{"-write", "fleet"}); err != nil || len(chosen) != 1 || chosen[0].name != "fleet" {
		t.Errorf("got %v: %v", chosen, err)
	}
}

func TestTheWorstRowDecidesATarget(t *testing.T) {
	scored := func(ask load.Ask, cpu map[string]time.Duration) result {
		r := result{row{size: corpus.Small, ask: ask}, map[string]*score{}}
		for name, spent := range cpu {
			r.scores[name] = &score{load.Tally{Latencies: make(load.Durations, 10)}, spent}
		}
		return r
	}
	b := &bench{Section: new(report.Section)}
	b.worst("x", []result{
		scored(load.Plain, map[string]time.Duration{ours: 1000, respond: 4000}),
		scored(load.Compressed, map[string]time.Duration{ours: 1000}),
		scored(load.Conditional, map[string]time.Duration{ours: 2000, respond: 1000}),
	}, report.Above(1), rateOver(respond))
	if got := b.Targets[0]; got.Met || got.Measured != "0.5" || !strings.Contains(got.What, "304); 1 of 2 rows") {
		t.Errorf("got %+v", got)
	}
}

func TestCostsAreJudgedByTheirMediansOverVarnish(t *testing.T) {
	runs := map[string][]teamCost{
		varnish:   {{cpu: 100, resident: 10}, {cpu: 900, resident: 10}, {cpu: 200, resident: 10}},
		fromRedis: {{cpu: 100, resident: 30}, {cpu: 100, resident: 90}, {cpu: 5000, resident: 10}},
	}
	b := &bench{Section: new(report.Section)}
	b.judgeCosts("2 kB", runs)
	if got := b.Targets; len(got) != 2 || got[0].Measured != "0.5" || !got[0].Met || got[1].Measured != "3" || got[1].Met {
		t.Errorf("got %+v", got)
	}
	delete(runs, varnish)
	if b.judgeCosts("2 kB", runs); len(b.Targets) != 2 {
		t.Errorf("judged without Varnish: %+v", b.Targets[2:])
	}
}

func TestCPUGoesToTheNearestLayer(t *testing.T) {
	const rule = "-----------+-------------------------------------------------------\n"
	traces := "File: caddy\nType: cpu\n" + rule + strings.Join([]string{
		"        1s   internal/runtime/syscall/linux.Syscall6\n   crypto/tls.(*Conn).Write\n",
		"     500ms   runtime.mallocgc\n   github.com/configshield/configshield/internal/reply.unshare (inline)\n   net/http.(*conn).serve\n",
		"     250ms   runtime.gcDrain\n   runtime.gcAssistAlloc\n   net/http.readRequest\n",
		"     250ms   runtime.schedule\n",
	}, rule) + rule
	if got, want := sharesOf(traces), map[string]float64{"kernel": 0.5, ours: 0.25, "Go runtime": 0.25}; !maps.Equal(got, want) {
		t.Errorf("got %v", got)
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
