package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net/http"
	"slices"
	"time"

	"github.com/configshield/configshield/bench/internal/corpus"
	"github.com/configshield/configshield/bench/internal/load"
	"github.com/configshield/configshield/bench/internal/report"
	"github.com/configshield/configshield/bench/internal/rig"
)

var errNoRows = errors.New(`-rows matches none; they are named like "HTTP/2, 2 kB, compressed"`)

// A field is the servers of the hot rows.
type field struct {
	origin  *rig.Origin
	turn    time.Duration
	names   []string
	servers map[string]*rig.Server
	caddies map[string]*rig.Caddy
	// catalogs are each server's own: one that saw two servers' bodies in turn
	// would unpack them again and again, on the load's time.
	catalogs map[string]map[corpus.Size]*load.Catalog
}

// startField starts the named servers, and has the caches load one team of each size.
func (b *bench) startField(ctx context.Context, names ...string) (f field, err error) {
	f = field{b.rig.Origin(0), b.round, names, map[string]*rig.Server{}, map[string]*rig.Caddy{}, map[string]map[corpus.Size]*load.Catalog{}}
	for _, name := range names {
		opts := rig.CaddyOptions{Tuned: name != untuned, Origin: f.origin, Fresh: forever}
		switch name {
		case nginx:
			f.servers[name], err = b.rig.Nginx(f.origin, forever)
		case varnish:
			f.servers[name], err = b.rig.Varnish(f.origin, forever)
		case ceiling, respond:
			opts.Origin = nil
		}
		if name != nginx && name != varnish {
			err = b.addCaddy(f, name, opts)
		}
		f.catalogs[name] = map[corpus.Size]*load.Catalog{}
		for _, size := range []corpus.Size{corpus.Small, corpus.Large} {
			if opts.Origin == nil {
				f.catalogs[name][size] = f.catalogs[ours][size] // it sends the same
			} else if err == nil {
				f.catalogs[name][size], err = heat(ctx, f.servers[name], size)
			}
		}
		if err != nil {
			return f, fmt.Errorf("%s: %w", name, err)
		}
	}
	return f, nil
}

// builds names the builds of Configshield to measure.
func (b *bench) builds() []string {
	if b.against == "" {
		return []string{ours}
	}
	return []string{ours, against}
}

// addCaddy starts the named one of f's Caddies.
func (b *bench) addCaddy(f field, name string, opts rig.CaddyOptions) (err error) {
	if name == against {
		opts.Binary = b.against
	}
	if f.caddies[name], err = b.shield(opts); err == nil {
		f.servers[name] = f.caddies[name].Server
	}
	return err
}

// contenders readies the servers for a row. The ceiling and respond are given
// Configshield's own reply to send.
func (f field) contenders(ctx context.Context, r row) (contenders []contender, _ error) {
	ask := f.catalogs[ours][r.size].Request(0, r.ask)
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+f.servers[ours].HTTP1.Addr+ask.Path, nil)
	if err != nil {
		return nil, err
	}
	req.Header = http.Header{"Accept-Encoding": {ask.AcceptEncoding}, "If-None-Match": {ask.IfNoneMatch}}
	reply, err := rig.Record(req)
	for _, name := range f.names {
		switch {
		case err != nil:
		case name == respond && r.ask == load.Compressed:
			continue
		case name == respond:
			err = f.caddies[name].Replay(ctx, rig.Respond, reply)
		case name == ceiling:
			err = f.caddies[name].Replay(ctx, rig.Ceiling, reply)
		}
		contenders = append(contenders, contender{name, f.servers[name], f.catalogs[name][r.size], load.Loop(0), f.turn})
	}
	return contenders, err
}

// hot measures hits on one team.
func (b *bench) hot(ctx context.Context) error {
	rows := b.chosenRows(corpus.Small, corpus.Large)
	if len(rows) == 0 {
		return errNoRows
	}
	names := append(b.builds(), untuned, ceiling, respond, nginx, varnish)
	f, err := b.startField(ctx, names...)
	if err != nil {
		return err
	}
	var results []result
	for _, r := range rows {
		contenders, err := f.contenders(ctx, r)
		if err != nil {
			return err
		}
		res, err := b.race(ctx, r, f.origin, contenders, b.round)
		if err != nil {
			return err
		}
		results = append(results, res)
	}

	b.worst("Over the ceiling", results, report.AtLeast(0.95), rateOver(ceiling))
	b.worst("Over `respond`", results, report.Above(1), rateOver(respond))
	b.againstPeers("One team", results)
	if b.against != "" {
		b.worst("Over the other build", results, report.AtLeast(1), rateOver(against))
	}
	b.tabulate(names, results, f.servers)
	b.Plot = plot("Requests per CPU-second, one hot team (more is better)", results)
	return nil
}

// A measure returns a figure of a row, or NaN if the row has none.
type measure func(result) float64

func rateOver(other string) measure {
	return func(r result) float64 {
		if r.scores[other] == nil {
			return math.NaN()
		}
		return r.scores[ours].rate() / r.scores[other].rate()
	}
}

// bytesSaved is the percentage of the better peer's compressed body that Configshield does not send.
func bytesSaved(r result) float64 {
	if r.ask != load.Compressed {
		return math.NaN()
	}
	body := func(name string) float64 { return r.scores[name].each(r.scores[name].BodyBytes) }
	return 100 * (1 - body(ours)/min(body(nginx), body(varnish)))
}

func (b *bench) againstPeers(prefix string, results []result) {
	b.worst(prefix+", over Varnish", results, report.Above(1), rateOver(varnish))
	b.worst(prefix+", over nginx", results, report.Above(1), rateOver(nginx))
	b.worst(prefix+", % fewer compressed body bytes than either peer", results, report.AtLeast(10), bytesSaved)
}

// worst judges the row with the lowest figure, and says how many meet the bound.
func (b *bench) worst(what string, results []result, bound report.Bound, m measure) {
	results = slices.DeleteFunc(slices.Clone(results), func(r result) bool { return math.IsNaN(m(r)) })
	if len(results) == 0 {
		return
	}
	lowest, met, sum := results[0], 0, 0.0
	for _, r := range results {
		sum += m(r)
		if m(r) < m(lowest) {
			lowest = r
		}
		if bound.Holds(m(r)) {
			met++
		}
	}
	what = fmt.Sprintf("%s: worst row (%v); %d of %d rows meet it; mean %.3g", what, lowest.row, met, len(results), sum/float64(len(results)))
	b.Target(what, m(lowest), bound)
}
