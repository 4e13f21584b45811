package main

import (
	"fmt"
	"math"
	"slices"

	"github.com/configshield/configshield/bench/internal/load"
	"github.com/configshield/configshield/bench/internal/report"
)

// judgeDirect adds the targets of a direct port.
func (b *bench) judgeDirect(results []result) {
	results = slices.DeleteFunc(slices.Clone(results), func(r result) bool { return !r.fromCDN() })
	b.worst("direct over nginx", results, report.Above(1), rateOver(direct, nginx))
	b.worst("direct over Varnish", results, report.Above(1), rateOver(direct, varnish))
	b.worst("direct's lead (an aim)", results, report.AtLeast(1.25), func(r result) float64 {
		return min(rateOver(direct, nginx)(r), rateOver(direct, varnish)(r))
	})
	b.worst("direct's p99 over nginx's", results, report.AtMost(1), compare(direct, nginx, func(own, peer *score) float64 {
		return float64(own.Latencies.Percentile(99)) / float64(peer.Latencies.Percentile(99))
	}))
	// The count is of the whole process, whose timers allocate a little. One
	// allocation in a hit would make it 1.
	b.worst("direct's allocations", results, report.Under(0.1), compare(direct, direct, func(own, _ *score) float64 { return own.allocations }))
}

// judgeTuned adds the targets of Caddy's port, for kept connections.
//
// The peers are ahead of the ceiling too, where they are ahead of this port:
// net/http parses each request into maps, copies and sorts the reply's headers and
// starts a goroutine to watch the connection; HTTP/2 passes each frame between
// goroutines; Caddy copies the request for its logs and sets deadlines. A 304 has
// no body to save work on, so there respond is close to the ceiling.
func (b *bench) judgeTuned(results []result) {
	results = slices.DeleteFunc(slices.Clone(results), func(r result) bool { return r.protocol == newVisitor })
	b.worst("tuned over nginx", results, report.Above(1), rateOver(tuned, nginx))
	b.worst("tuned over Varnish", results, report.Above(1), rateOver(tuned, varnish))
	b.worst("tuned over one team", results, report.AtLeast(0.9), rateOver(tuned, oneTeam))
	b.worst("tuned over `respond`", results, report.Above(1), rateOver(tuned, respond))
	b.worst("tuned over ceiling", results, report.AtLeast(0.95), rateOver(tuned, ceiling))
	b.worst("tuned's allocations beyond ceiling's", results, report.AtMost(2), compare(tuned, ceiling, func(own, least *score) float64 {
		return own.allocations - least.allocations
	}))
	b.worst("tuned's % fewer compressed bytes than either peer", results, report.AtLeast(10), bytesSaved)
}

// A measure returns a figure of a row, or NaN if the row has none.
type measure func(result) float64

func compare(name, other string, figure func(own, other *score) float64) measure {
	return func(r result) float64 {
		if r.scores[name] == nil || r.scores[other] == nil {
			return math.NaN()
		}
		return figure(r.scores[name], r.scores[other])
	}
}

func rateOver(name, other string) measure {
	return compare(name, other, func(own, other *score) float64 { return own.rate(allRounds) / other.rate(allRounds) })
}

// bytesSaved is the percentage of the better peer's compressed body that Configshield does not send.
func bytesSaved(r result) float64 {
	if r.ask != load.Compressed {
		return math.NaN()
	}
	saved := func(own, peer *score) float64 { return 100 * (1 - own.each(own.BodyBytes)/peer.each(peer.BodyBytes)) }
	return min(compare(tuned, nginx, saved)(r), compare(tuned, varnish, saved)(r))
}

// betterPeer returns the score of the peer with more hits per CPU-second, or nil if none ran.
func (r result) betterPeer() *score {
	if r.scores[nginx] == nil || rateOver(varnish, nginx)(r) > 1 {
		return r.scores[varnish]
	}
	return r.scores[nginx]
}

// worst judges the rows that have a figure by the worst of them, and says how many miss the bound.
func (b *bench) worst(what string, results []result, bound report.Bound, m measure) {
	var figures []float64
	for _, r := range results {
		if figure := m(r); !math.IsNaN(figure) {
			figures = append(figures, figure)
		}
	}
	if len(figures) == 0 {
		return
	}
	rows, worst := len(figures), bound.Worst(figures)
	b.Target(what, fmt.Sprintf("%d/%d rows", len(slices.DeleteFunc(figures, bound.Holds)), rows), worst, bound)
}
