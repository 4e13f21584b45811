package main

import (
	"time"

	"github.com/configshield/configshield/bench/internal/load"
)

// The servers.
const (
	// direct and caddy are two ports of one process, on default settings.
	direct = "direct"
	caddy  = "Caddy"
	// tuned is Caddy's port with the tuning, and oneTeam the same with one team.
	tuned   = "tuned"
	oneTeam = "one-team"
	// ceiling, a handler in bench/caddy, and Caddy's respond send tuned's reply as fixed bytes.
	ceiling = "ceiling"
	respond = "respond"
	nginx   = "nginx"
	varnish = "Varnish"
	against = "against"
	// ours is Configshield where its port is not in question.
	ours = "Configshield"
	// otterAlone is the table underneath it, on its defaults.
	otterAlone = "otter"
)

// The measures that several suites take, or that the page shows.
const (
	hitRate         = "Hits per CPU-second"
	lead            = "Lead"
	p50             = "p50, ms"
	p99             = "p99, ms"
	allocationCount = "Allocations"
	teamCount       = "Teams"
	cpuMicros       = "CPU, µs"
	residentBytes   = "Resident bytes"
	originRequests  = "Origin requests"
	meanStale       = "Stale, mean s"
	longestStale    = "Longest"
	hitShare        = "Hits, %"
	nanoseconds     = "ns"
	liveShare       = "Live heap"
	residentShare   = "Resident"
	// margin follows the name of a measure, for twice its standard error.
	margin = " ±"
)

const (
	// forever is a freshness setting.
	forever = 24 * time.Hour
	// calm is how long a server must be idle to count as done with its background work.
	calm = 300 * time.Millisecond
)

func millis(d time.Duration) float64 { return d.Seconds() * 1000 }

func (b *bench) addLatencies(row, server string, d load.Durations) {
	b.Add(row, server, "Requests", float64(len(d)))
	b.Add(row, server, p50, millis(d.Percentile(50)))
	b.Add(row, server, p99, millis(d.Percentile(99)))
}
