package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log"
	"slices"
	"time"

	"github.com/configshield/configshield/bench/internal/corpus"
	"github.com/configshield/configshield/bench/internal/load"
	"github.com/configshield/configshield/bench/internal/report"
)

// A hitPlan is a suite of rows that every server answers from its cache.
type hitPlan struct {
	// teams of each size are asked for by Zipf's law.
	teams int
	rows  []row
	// without are the servers that take no part.
	without []string
	// longerTurns multiplies some servers' turns.
	longerTurns map[string]int
}

func (p hitPlan) catalogs(teams int) map[corpus.Size]*load.Catalog {
	return map[corpus.Size]*load.Catalog{corpus.Small: load.NewCatalog(corpus.Small, teams), corpus.Large: load.NewCatalog(corpus.Large, teams)}
}

// hot measures hits on one team.
func (b *bench) hot(ctx context.Context) error {
	asks := []load.Ask{load.Plain, load.Compressed, load.Conditional}
	rows := slices.Concat(rowsOf(corpus.Small, asks...), rowsOf(corpus.Large, asks...), []row{visitorRow})
	results, err := b.hits(ctx, hitPlan{teams: 1, rows: rows, without: []string{oneTeam}})
	b.judgeDirect(results)
	b.judgeTuned(results)
	return err
}

// zipf measures hits spread over many small teams.
func (b *bench) zipf(ctx context.Context) error {
	return b.manySmall(ctx, load.Compressed, load.Conditional)
}

// zipfPlain is apart from zipf since it doubles what the peers must load, for
// requests that no browser or CDN makes.
func (b *bench) zipfPlain(ctx context.Context) error {
	return b.manySmall(ctx, load.Plain)
}

// Many teams cost more than one because of the larger heap: the collector marks
// every team's objects, a hit on a rare team misses the CPU's cache, and net/http
// allocates from memory that has gone cold.
func (b *bench) manySmall(ctx context.Context, asks ...load.Ask) error {
	results, err := b.hits(ctx, hitPlan{
		teams: b.teams, rows: rowsOf(corpus.Small, asks...), without: []string{ceiling, respond},
		// Caddy's port allocates, so its rows must span a collection of the large
		// heap. In a shorter one, a collection would count many times over or never.
		longerTurns: map[string]int{caddy: 2, tuned: 5},
	})
	b.judgeDirect(results)
	b.judgeTuned(results)
	return err
}

// zipfLarge measures hits spread over large teams. Loading one takes several
// times as long as a small one, so by default there are fewer: 100,000 would take
// some 20 minutes, and fit in 24 GB only with -servers direct,nginx,Varnish.
func (b *bench) zipfLarge(ctx context.Context) error {
	results, err := b.hits(ctx, hitPlan{
		teams: b.largeTeams, rows: rowsOf(corpus.Large, load.Compressed, load.Conditional), without: []string{ceiling, respond, oneTeam},
	})
	b.judgeDirect(results)
	return err
}

// hits runs and records the rows of a plan that -rows lets through.
func (b *bench) hits(ctx context.Context, plan hitPlan) (results []result, _ error) {
	plan.rows = slices.DeleteFunc(plan.rows, func(r row) bool {
		return !b.rows.MatchString(r.String()) || !slices.ContainsFunc(b.servers, r.takenBy)
	})
	if len(plan.rows) == 0 {
		return nil, errors.New(`-rows and -servers leave no row; they are named like "HTTP/1.1 TLS, 2 kB, compressed"`)
	}
	f, err := b.startField(plan)
	if err != nil {
		return nil, err
	}
	log.Printf("  filling the caches")
	if err := f.fill(ctx, plan.rows); err != nil {
		return nil, err
	}
	if first := plan.rows[0]; first.ask == load.Compressed {
		if err := f.spendBursts(ctx, first.size); err != nil {
			return nil, err
		}
	}
	fetched := f.origin.Requests.Load()
	for _, r := range plan.rows {
		log.Printf("  %v", r)
		res, err := b.runRow(ctx, f, r)
		if err == nil && f.origin.Requests.Load() != fetched {
			err = errors.New("a server asked the origin, so these were not all hits")
		}
		if err != nil {
			return nil, fmt.Errorf("%v: %w", r, err)
		}
		b.addResult(res, f)
		results = append(results, res)
	}
	for _, c := range f.contenders {
		b.Add("", c.name, teamCount, float64(c.catalogs[corpus.Small].Len()))
		b.Add("", c.name, "MiB at the end", float64(c.server.Memory())/(1<<20))
	}
	if b.against != "" {
		b.worst(b.servers[0]+" over the other build", results, report.AtLeast(1), rateOver(b.servers[0], against))
	}
	return results, nil
}

func (b *bench) runRow(ctx context.Context, f field, r row) (result, error) {
	contenders, err := f.enter(ctx, r)
	if err != nil {
		return result{}, err
	}
	rounds := b.rounds
	if !r.fromCDN() {
		rounds /= 2
	}
	res, err := race(ctx, r, contenders, rounds)
	if err != nil {
		return res, err
	}
	for _, c := range contenders {
		// These are the counts that a target needs.
		if c.kind == direct || (c.name == tuned || c.name == ceiling) && res.scores[ceiling] != nil {
			res.scores[c.name].allocations, err = c.countAllocations(ctx, r)
		}
		if err == nil && b.profiles != "" && isConfigshield(c.kind) {
			err = c.profile(ctx, r, b.profiles, b.Suite)
		}
		if err != nil {
			return res, fmt.Errorf("%s: %w", c.name, err)
		}
	}
	return res, nil
}

func (b *bench) addResult(res result, f field) {
	row := res.String()
	for _, c := range f.contenders {
		s := res.scores[c.name]
		if s == nil {
			continue
		}
		b.Add(row, c.name, hitRate, s.rate(allRounds))
		b.Add(row, c.name, hitRate+margin, marginOf(len(s.turns), s.rate))
		if peer := res.betterPeer(); peer != nil && isConfigshield(c.kind) {
			over := func(without int) float64 { return s.rate(without) / peer.rate(without) }
			b.Add(row, c.name, lead, over(allRounds))
			b.Add(row, c.name, lead+margin, marginOf(len(s.turns), over))
		}
		b.addLatencies(row, c.name, s.Latencies)
		p99s := func(pick func([]turn, func(a, b turn) int) turn) time.Duration {
			return pick(s.turns, func(a, b turn) int { return cmp.Compare(a.p99, b.p99) }).p99
		}
		b.Add(row, c.name, "p99, best round", millis(p99s(slices.MinFunc)))
		b.Add(row, c.name, "p99, worst round", millis(p99s(slices.MaxFunc)))
		b.Add(row, c.name, "Wire bytes", s.each(s.WireBytes))
		b.Add(row, c.name, "Body bytes", s.each(s.BodyBytes))
		if s.allocations >= 0 {
			b.Add(row, c.name, allocationCount, s.allocations)
		}
	}
}
