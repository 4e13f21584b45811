package corpus

import (
	"math/rand/v2"
	"slices"
)

// Zipf returns length draws from the ids 0 to teams-1, in which id k comes up
// 1/(k+1) times as often as id 0. The standard library's needs a steeper law.
func Zipf(teams, length int) []int {
	cumulative, sum := make([]float64, teams), 0.0
	for k := range cumulative {
		sum += 1 / float64(k+1)
		cumulative[k] = sum
	}
	r, trace := rand.New(rand.NewPCG(uint64(teams), 1)), make([]int, length)
	for i := range trace {
		trace[i], _ = slices.BinarySearch(cumulative, r.Float64()*sum)
	}
	return trace
}

// WithScans follows each run of every requests with a scan: length ids, counted
// up from first, that are never asked for again.
func WithScans(trace []int, every, length, first int) []int {
	var mixed []int
	for run := range slices.Chunk(trace, every) {
		mixed = append(mixed, run...)
		for range length {
			mixed = append(mixed, first)
			first++
		}
	}
	return mixed
}
