package load

import (
	"context"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

// A Pool is open connections, each of which sends its next request as soon as
// it has checked the last response.
type Pool []*Conn

// DialPool opens n connections.
func (e Endpoint) DialPool(n int) (Pool, error) {
	var p Pool
	for range n {
		c, err := e.Dial()
		if err != nil {
			p.Close()
			return nil, err
		}
		p = append(p, c)
	}
	return p, nil
}

// Close closes every connection.
func (p Pool) Close() {
	for _, c := range p {
		c.Close()
	}
}

// A Traffic yields the team of each request, to many goroutines.
type Traffic func() (id int, ok bool)

// Each asks for the teams 0 to n-1, once each.
func Each(n int) Traffic {
	var next atomic.Int64
	return func() (int, bool) {
		id := int(next.Add(1) - 1)
		return id, id < n
	}
}

// Loop goes round a trace without end.
func Loop(trace ...int) Traffic {
	var next atomic.Int64
	return func() (int, bool) { return trace[int(next.Add(1)-1)%len(trace)], true }
}

// Take ends the traffic after n requests.
func (t Traffic) Take(n int) Traffic {
	count := Each(n)
	return func() (int, bool) {
		if _, ok := count(); !ok {
			return 0, false
		}
		return t()
	}
}

// For ends the traffic d after its first request. Later use of t goes on where this stopped.
func (t Traffic) For(d time.Duration) Traffic {
	var first sync.Once
	var start time.Time
	return func() (int, bool) {
		isFirst := false
		first.Do(func() { start, isFirst = time.Now(), true })
		if !isFirst && time.Since(start) >= d {
			return 0, false
		}
		return t()
	}
}

// A Tally adds up responses.
type Tally struct {
	// Latencies has one for each response.
	Latencies            Durations
	WireBytes, BodyBytes int64
}

// Run sends traffic and adds it to tally. It stops at the first wrong answer.
func (p Pool) Run(ctx context.Context, catalog *Catalog, ask Ask, traffic Traffic, tally *Tally) error {
	var mu sync.Mutex
	group, ctx := errgroup.WithContext(ctx)
	for _, c := range p {
		group.Go(func() error {
			for id, ok := traffic(); ok && ctx.Err() == nil; id, ok = traffic() {
				received := c.socket.received
				resp, took, err := c.Ask(catalog, id, ask)
				if err != nil {
					return err
				}
				mu.Lock()
				tally.Latencies = append(tally.Latencies, took)
				tally.WireBytes += c.socket.received - received
				tally.BodyBytes += int64(len(resp.Body))
				mu.Unlock()
			}
			return ctx.Err()
		})
	}
	return group.Wait()
}

// Ask times one request, and then checks its response.
func (c *Conn) Ask(catalog *Catalog, id int, ask Ask) (*Response, time.Duration, error) {
	start := time.Now()
	resp, err := c.Do(catalog.Request(id, ask))
	took := time.Since(start)
	if err == nil {
		err = catalog.Check(id, ask, resp)
	}
	return resp, took, err
}

// Durations are samples of one thing.
type Durations []time.Duration

// Percentile sorts d, and returns the least sample that p percent of them do not
// exceed. There must be one.
func (d Durations) Percentile(p float64) time.Duration {
	slices.Sort(d)
	return d[max(0, int(math.Ceil(p*float64(len(d))/100))-1)]
}

// Mean returns the average. There must be a sample.
func (d Durations) Mean() time.Duration {
	var sum time.Duration
	for _, sample := range d {
		sum += sample
	}
	return sum / time.Duration(len(d))
}
