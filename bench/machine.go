package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"strconv"
	"time"

	"github.com/configshield/configshield/bench/internal/report"
	"github.com/configshield/configshield/bench/internal/rig"
)

// runFacts say where and on what figures were taken, each as a name and a value.
type runFacts [][2]string

func describeRun(ctx context.Context, opts options) runFacts {
	file := func(path, pattern string) string {
		text, _ := os.ReadFile(path)
		return find(pattern, text)
	}
	output := func(pattern string, args ...string) string {
		text, _ := exec.CommandContext(ctx, args[0], args[1:]...).CombinedOutput()
		return find(pattern, text)
	}
	version := func(args ...string) string { return output(`(\d+\.\d+\.\d+)`, args...) }
	commit := output(`^([0-9a-f]+)\n$`, "git", "rev-parse", "--short", "HEAD")
	// What an earlier -write left in docs is no change to what is measured.
	if commit != unknown && exec.CommandContext(ctx, "git", "diff", "--quiet", "HEAD", "--", ":!docs").Run() != nil {
		commit += "-dirty"
	}
	kB, _ := strconv.Atoi(file("/proc/meminfo", `MemTotal:\s*(\d+)`))
	return runFacts{
		{"commit", commit},
		{"machine", fmt.Sprintf("%d cores of %s, %.0f GiB", runtime.NumCPU(), file("/proc/cpuinfo", `model name\s*: (.*)`), float64(kB)/(1<<20))},
		{"system", fmt.Sprintf("Linux %s, %d open files a process", file("/proc/sys/kernel/osrelease", `(\d+\.\d+)`), rig.FileLimit())},
		{"load average before the run", file("/proc/loadavg", `(\S+)`)},
		{"software", fmt.Sprintf("Caddy %s, %s, Redis %s", version(opts.caddy, "version"), runtime.Version(), version("redis-server", "--version"))},
		{"peers", fmt.Sprintf("nginx %s, Varnish %s, hitch %s", version("nginx", "-v"), version("varnishd", "-V"), version("hitch", "-V"))},
		{"flags", fmt.Sprintf("-rounds %d -round %v -repeats %d -teams %d -large-teams %d", opts.rounds, opts.round, opts.repeats, opts.teams, opts.largeTeams)},
	}
}

// records returns the facts of one suite's run.
func (f runFacts) records(suite string, start time.Time, took time.Duration) (data report.Data) {
	for _, fact := range append(runFacts{{"date", start.UTC().Format(time.DateOnly)}, {"duration", took.String()}}, f...) {
		data = append(data, report.Record{Suite: suite, Row: report.RunRow, Measure: fact[0], Value: fact[1]})
	}
	return data
}

const unknown = "unknown"

func find(pattern string, text []byte) string {
	if match := regexp.MustCompile(pattern).FindSubmatch(text); match != nil {
		return string(match[1])
	}
	return unknown
}
