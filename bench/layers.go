package main

import (
	"strings"
	"time"
)

var layers = []string{"kernel", "TLS", "net/http", "Caddy", ours, "Go runtime"}

// owners gives the layer of a function, by the start of its name.
var owners = []struct {
	layer    string
	prefixes []string
}{
	{"kernel", []string{"internal/runtime/syscall", "runtime.futex", "runtime.usleep", "runtime.madvise", "runtime.tgkill", "runtime.write1"}},
	{"Go runtime", []string{"runtime.gcAssistAlloc"}},
	{"TLS", []string{"crypto/tls."}},
	{"net/http", []string{"net/http.", "golang.org/x/net/http2"}},
	{"Caddy", []string{"github.com/caddyserver/"}},
	{ours, []string{"github.com/configshield/", "github.com/maypok86/otter"}},
}

// layerOf gives a stack, innermost function first, to the nearest layer on it,
// so that each pays for the maps, copies and allocations that it asks for. What
// is left is the garbage collector and the scheduler.
func layerOf(stack []string) string {
	for _, function := range stack {
		for _, owner := range owners {
			for _, prefix := range owner.prefixes {
				if strings.HasPrefix(function, prefix) {
					return owner.layer
				}
			}
		}
	}
	return "Go runtime"
}

// sharesOf returns each layer's share of what `go tool pprof -traces` printed.
func sharesOf(traces string) map[string]float64 {
	shares, total := map[string]float64{}, 0.0
	for _, trace := range strings.Split(traces, "-----------+")[1:] {
		// The rest of the ruled line, the time, and then the stack.
		if fields := strings.Fields(trace); len(fields) > 2 {
			spent, _ := time.ParseDuration(fields[1])
			shares[layerOf(fields[2:])] += spent.Seconds()
			total += spent.Seconds()
		}
	}
	for layer := range shares {
		shares[layer] /= total
	}
	return shares
}
