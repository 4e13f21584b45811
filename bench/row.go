package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/configshield/configshield/bench/internal/corpus"
	"github.com/configshield/configshield/bench/internal/load"
	"github.com/configshield/configshield/bench/internal/rig"
)

// connections is how many requests are in flight.
const connections = 64

// calm is how long a server must be idle to count as done with its background work.
const calm = 300 * time.Millisecond

// The names of the columns.
const (
	ours     = "Configshield"
	untuned  = "Configshield, defaults"
	oneTeam  = "Configshield, one team"
	against  = "-against"
	ceiling  = "ceiling"
	respond  = "respond"
	nginx    = "nginx"
	varnish  = "Varnish"
	forever  = 24 * time.Hour // as a freshness setting
	notTaken = "–"
)

// A row is one kind of request.
type row struct {
	http2 bool
	size  corpus.Size
	ask   load.Ask
}

func (r row) protocol() string {
	if r.http2 {
		return "HTTP/2"
	}
	return "HTTP/1.1"
}

func (r row) String() string { return fmt.Sprintf("%s, %v, %v", r.protocol(), r.size, r.ask) }

func (r row) endpoint(s *rig.Server) load.Endpoint {
	if r.http2 {
		return s.HTTP2
	}
	return s.HTTP1
}

// chosenRows returns the rows of these sizes that -rows lets through.
func (b *bench) chosenRows(sizes ...corpus.Size) (rows []row) {
	for _, http2 := range []bool{false, true} {
		for _, size := range sizes {
			for _, ask := range []load.Ask{load.Plain, load.Compressed, load.Conditional} {
				if r := (row{http2, size, ask}); b.rows.MatchString(r.String()) {
					rows = append(rows, r)
				}
			}
		}
	}
	return rows
}

// A contender is a server in one row.
type contender struct {
	name    string
	server  *rig.Server
	catalog *load.Catalog
	traffic load.Traffic
	// turn is its time in a round.
	turn time.Duration
}

// A score is what one contender did in all rounds of a row.
type score struct {
	load.Tally
	cpu time.Duration
}

// rate returns requests per CPU-second.
func (s *score) rate() float64 { return float64(len(s.Latencies)) / s.cpu.Seconds() }

func (s *score) each(total int64) float64 { return float64(total) / float64(len(s.Latencies)) }

// A result is the scores of a row, by the contender's name.
type result struct {
	row
	scores map[string]*score
}

// race gives the contenders short turns, so that whatever else the machine is
// doing falls on all alike. Rounds are added up and none is dropped: a median
// would hide the garbage collector.
func (b *bench) race(ctx context.Context, r row, origin *rig.Origin, contenders []contender, warmUp time.Duration) (result, error) {
	log.Printf("  %v", r)
	res := result{r, map[string]*score{}}
	pools := make([]load.Pool, len(contenders))
	for i, c := range contenders {
		pool, err := r.endpoint(c.server).DialPool(connections)
		if err == nil {
			defer pool.Close()
			err = pool.Run(ctx, c.catalog, r.ask, c.traffic.For(warmUp), new(load.Tally))
		}
		if err != nil {
			return res, fmt.Errorf("%s, %v: %w", c.name, r, err)
		}
		pools[i], res.scores[c.name] = pool, new(score)
	}
	fetched := origin.Requests.Load()
	for round := range b.rounds {
		for turn := range contenders {
			i := (round + turn) % len(contenders)
			c, s := contenders[i], res.scores[contenders[i].name]
			before := c.server.CPU()
			if err := pools[i].Run(ctx, c.catalog, r.ask, c.traffic.For(c.turn), &s.Tally); err != nil {
				return res, fmt.Errorf("%s, %v: %w", c.name, r, err)
			}
			// A collection that the turn began is the turn's to pay for.
			if err := c.server.Settle(ctx, 10*time.Millisecond); err != nil {
				return res, err
			}
			s.cpu += c.server.CPU() - before
		}
	}
	if origin.Requests.Load() != fetched {
		return res, errors.New("a server asked the origin, so these were not all hits")
	}
	return res, nil
}

// send opens n connections for some traffic.
func send(ctx context.Context, to load.Endpoint, n int, catalog *load.Catalog, ask load.Ask, traffic load.Traffic) (load.Tally, error) {
	var tally load.Tally
	pool, err := to.DialPool(n)
	if err != nil {
		return tally, err
	}
	defer pool.Close()
	err = pool.Run(ctx, catalog, ask, traffic, &tally)
	return tally, err
}

// fill asks for every team in both encodings.
func fill(ctx context.Context, s *rig.Server, catalog *load.Catalog) error {
	for _, ask := range []load.Ask{load.Plain, load.Compressed} {
		if _, err := send(ctx, s.HTTP1, 16, catalog, ask, load.Each(catalog.Len())); err != nil {
			return err
		}
	}
	return nil
}

// heat returns the catalog of one team, once that is cached and in the form
// that a popular config ends up in.
func heat(ctx context.Context, s *rig.Server, size corpus.Size) (*load.Catalog, error) {
	catalog := load.NewCatalog(size, 1)
	for range 32 {
		for _, ask := range []load.Ask{load.Plain, load.Compressed} {
			if _, err := send(ctx, s.HTTP1, 1, catalog, ask, load.Each(1)); err != nil {
				return nil, err
			}
		}
	}
	return catalog, s.Settle(ctx, calm)
}
