package main

import (
	"context"
	"fmt"
	"math"
	"runtime/debug"
	"time"

	"github.com/configshield/configshield/bench/internal/load"
)

// connections is how many requests are in flight.
const connections = 64

// A turn is what a server did in one round.
type turn struct {
	hits     int
	cpu, p99 time.Duration
}

// A score is what a server did in all rounds of a row.
type score struct {
	load.Tally
	turns []turn
	// allocations is for a hit, in the whole process, or NaN if they were not counted.
	allocations float64
}

// allRounds leaves no round out.
const allRounds = -1

// rate returns hits per CPU-second, without one of the rounds.
func (s *score) rate(without int) float64 {
	var sum turn
	for round, t := range s.turns {
		if round != without {
			sum.hits, sum.cpu = sum.hits+t.hits, sum.cpu+t.cpu
		}
	}
	return float64(sum.hits) / sum.cpu.Seconds()
}

func (s *score) each(total int64) float64 { return float64(total) / float64(len(s.Latencies)) }

// marginOf returns twice the standard error of a figure, by the jackknife: from
// how far it moves as each round is left out. Noise that a round brings to two
// servers alike thus cancels in their ratio.
func marginOf(rounds int, figure func(without int) float64) float64 {
	var mean, squares float64
	n := float64(rounds)
	for round := range rounds {
		mean += figure(round) / n
	}
	for round := range rounds {
		off := figure(round) - mean
		squares += off * off
	}
	return 2 * math.Sqrt(squares*(n-1)/n)
}

// A result is the scores of a row, by the server's name.
type result struct {
	row
	scores map[string]*score
}

// race gives the contenders short turns, so that whatever else the machine is
// doing falls on all alike. Rounds are added up and none is dropped: a median
// would hide the garbage collector.
func race(ctx context.Context, r row, contenders []*contender, rounds int) (result, error) {
	res := result{r, map[string]*score{}}
	pools := make([]load.Pool, len(contenders))
	for i, c := range contenders {
		c.clock = c.server.Clock()
		pool, err := r.endpoint(c.endpoints).DialPool(connections)
		if err == nil {
			defer pool.Close()
			err = c.takeTurn(ctx, r, pool, new(score)) // to warm up
		}
		if err != nil {
			return res, fmt.Errorf("%s: %w", c.name, err)
		}
		pools[i], res.scores[c.name] = pool, &score{allocations: math.NaN()}
	}
	for round := range rounds {
		for place := range contenders {
			i := (round + place) % len(contenders)
			c := contenders[i]
			if err := c.takeTurn(ctx, r, pools[i], res.scores[c.name]); err != nil {
				return res, fmt.Errorf("%s: %w", c.name, err)
			}
		}
	}
	return res, nil
}

func (c *contender) takeTurn(ctx context.Context, r row, pool load.Pool, s *score) error {
	// A collection in this process would pass for the server's latency.
	gcPercent := debug.SetGCPercent(-1)
	before, earlier := c.clock(), len(s.Latencies)
	err := pool.Run(ctx, c.catalogs[r.size], r.ask, c.traffic.For(c.turn), &s.Tally)
	debug.SetGCPercent(gcPercent)
	if err != nil {
		return err
	}
	// A collection that the turn began in the server is the turn's to pay for.
	err = c.clock.Settle(ctx, 10*time.Millisecond)
	latencies := s.Latencies[earlier:]
	s.turns = append(s.turns, turn{len(latencies), c.clock() - before, latencies.Percentile(99)})
	return err
}
