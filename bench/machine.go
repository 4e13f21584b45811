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

// machine says where and on what the figures were taken.
func (b *bench) machine(ctx context.Context) error {
	file := func(path, pattern string) string {
		text, _ := os.ReadFile(path)
		return find(pattern, text)
	}
	version := func(args ...string) string {
		text, _ := exec.CommandContext(ctx, args[0], args[1:]...).CombinedOutput()
		return find(`(\d+\.\d+\.\d+)`, text)
	}
	kB, _ := strconv.Atoi(file("/proc/meminfo", `MemTotal:\s*(\d+)`))
	t := b.Table("", "Measured on", time.Now().Format(time.DateOnly))
	t.Row("Hardware", fmt.Sprintf("%d cores of %s, %.0f GiB", runtime.NumCPU(), file("/proc/cpuinfo", `model name\s*: (.*)`), float64(kB)/(1<<20)))
	t.Row("System", fmt.Sprintf("Linux %s, %s open files a process", file("/proc/sys/kernel/osrelease", `(\d+\.\d+)`), report.Count(float64(rig.FileLimit()))))
	t.Row("Load average before the run", file("/proc/loadavg", `(\S+)`))
	t.Row("Caddy", version(b.caddy, "version")+", "+runtime.Version())
	t.Row("Peers", fmt.Sprintf("nginx %s, Varnish %s, hitch %s", version("nginx", "-v"), version("varnishd", "-V"), version("hitch", "-V")))
	t.Row("Redis", version("redis-server", "--version"))
	t.Row("Rounds of a row", fmt.Sprintf("%d of %v for each server", b.rounds, b.round))
	return nil
}

func find(pattern string, text []byte) string {
	if match := regexp.MustCompile(pattern).FindSubmatch(text); match != nil {
		return string(match[1])
	}
	return "unknown"
}
