package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/configshield/configshield/bench/internal/corpus"
	"github.com/configshield/configshield/bench/internal/load"
	"github.com/configshield/configshield/bench/internal/rig"
)

// hitServers are what -servers chooses from.
var hitServers = []string{direct, caddy, tuned, oneTeam, ceiling, respond, nginx, varnish}

// chooseServers returns the servers in a list with commas, or all for an empty one.
func chooseServers(list string, withOtherBuild bool) (chosen []string, _ error) {
	for name := range strings.FieldsFuncSeq(list, func(r rune) bool { return r == ',' || r == ' ' }) {
		i := slices.IndexFunc(hitServers, func(known string) bool { return strings.EqualFold(known, name) })
		if i < 0 {
			return nil, fmt.Errorf("-servers: %q is none of %s", name, strings.Join(hitServers, ","))
		}
		chosen = append(chosen, hitServers[i])
	}
	switch {
	case len(chosen) == 0:
		return hitServers, nil
	case withOtherBuild && !isConfigshield(chosen[0]):
		return nil, errors.New("with -against, -servers must begin with direct, Caddy or tuned")
	case slices.ContainsFunc(chosen, sendsFixedBytes) && !slices.Contains(chosen, tuned):
		return nil, errors.New("-servers: ceiling and respond need tuned, whose reply they send")
	}
	return chosen, nil
}

func isConfigshield(name string) bool  { return name == direct || name == caddy || name == tuned }
func sendsFixedBytes(name string) bool { return name == ceiling || name == respond }

// A contender is a server as the hit suites ask it.
type contender struct {
	// kind is its name too, but for the other build.
	name, kind string
	server     *rig.Server
	clock      rig.Clock
	// node is nil for a peer.
	node      *rig.Caddy
	endpoints rig.Endpoints
	catalogs  map[corpus.Size]*load.Catalog
	traffic   load.Traffic
	// turn is its time in a round.
	turn time.Duration
}

// A field is the contenders of a suite.
type field struct {
	origin     *rig.Origin
	contenders []*contender
}

func (f field) named(name string) *contender {
	if i := slices.IndexFunc(f.contenders, func(c *contender) bool { return c.name == name }); i >= 0 {
		return f.contenders[i]
	}
	return nil
}

// caches returns one contender for each server that has a cache.
func (f field) caches() (caches []*contender) {
	for _, c := range f.contenders {
		if !sendsFixedBytes(c.name) && !slices.ContainsFunc(caches, func(other *contender) bool { return other.server == c.server }) {
			caches = append(caches, c)
		}
	}
	return caches
}

// roomFor returns more memory than that many configs take, so that none is evicted.
func roomFor(size corpus.Size, teams int) int64 {
	return max(256<<20, int64(teams)*max(16<<10, int64(size)/2))
}

// startField starts those of a plan's servers that -servers lets through, with empty caches.
func (b *bench) startField(plan hitPlan) (field, error) {
	f := field{origin: b.rig.Origin(0)}
	f.origin.Remember.Store(true)
	for _, name := range hitServers {
		if slices.Contains(b.servers, name) && !slices.Contains(plan.without, name) {
			f.contenders = append(f.contenders, &contender{name: name, kind: name})
		}
	}
	if b.against != "" {
		f.contenders = append(f.contenders, &contender{name: against, kind: b.servers[0]})
	}
	trace, checked := corpus.Zipf(plan.teams, 20*plan.teams), plan.catalogs(plan.teams)
	for _, c := range f.contenders {
		c.traffic, c.turn = load.Loop(trace...), b.round*time.Duration(max(1, plan.longerTurns[c.kind]))
		c.catalogs = map[corpus.Size]*load.Catalog{}
		for size, catalog := range checked {
			c.catalogs[size] = catalog.Another()
		}
		if err := b.start(c, f, plan); err != nil {
			return f, fmt.Errorf("%s: %w", c.name, err)
		}
	}
	return f, nil
}

func (b *bench) start(c *contender, f field, plan hitPlan) (err error) {
	opts := rig.CaddyOptions{
		Origin: f.origin, Fresh: forever, Memory: roomFor(plan.rows[0].size, plan.teams),
		Direct: c.kind == direct, Tuned: c.kind != direct && c.kind != caddy,
	}
	switch c.name {
	case nginx:
		c.server, err = b.rig.Nginx(f.origin, forever)
	case varnish:
		c.server, err = b.rig.Varnish(f.origin, forever)
	case caddy:
		if other := f.named(direct); other != nil {
			c.node, c.server, c.catalogs = other.node, other.server, other.catalogs
		}
	case oneTeam:
		opts.Memory, c.catalogs, c.traffic = 0, plan.catalogs(1), load.Loop(0)
	case ceiling, respond:
		opts.Origin, c.catalogs = nil, f.named(tuned).catalogs
	case against:
		opts.Binary = b.against
	}
	if err == nil && c.server == nil {
		if c.node, err = b.shield(opts); err == nil {
			c.server = c.node.Server
		}
	}
	if err != nil {
		return err
	}
	if c.endpoints = c.server.Endpoints; opts.Direct {
		c.endpoints = c.node.Direct
	}
	return nil
}

// fill has every cache load every team, in each form that the rows ask for.
func (f field) fill(ctx context.Context, rows []row) error {
	forms := map[row]bool{}
	for _, r := range rows {
		forms[row{size: r.size, ask: min(r.ask, load.Compressed)}] = true
	}
	filling, ctx := errgroup.WithContext(ctx)
	for _, c := range f.caches() {
		filling.Go(func() error {
			if err := c.fill(ctx, forms); err != nil {
				return fmt.Errorf("filling %s: %w", c.name, err)
			}
			return nil
		})
	}
	return filling.Wait()
}

// popularReads are enough for Configshield to compress a config at its best level.
const popularReads = 32

func (c *contender) fill(ctx context.Context, forms map[row]bool) error {
	for form := range forms {
		catalog := c.catalogs[form.size]
		for _, traffic := range []load.Traffic{load.Each(catalog.Len()), load.Loop(0).Take(popularReads)} {
			if err := send(ctx, c.server.HTTP1, 16, catalog, form.ask, traffic); err != nil {
				return err
			}
		}
	}
	return c.server.Settle(ctx, calm)
}

// burstTime outlasts the burst with which the background compressor starts after a pause.
const burstTime = 3 * time.Second

// spendBursts lets the rounds that follow see the compressor's steady pace.
func (f field) spendBursts(ctx context.Context, size corpus.Size) error {
	for _, c := range f.caches() {
		if c.node == nil || c.catalogs[size].Len() == 1 {
			continue
		}
		if err := send(ctx, c.server.HTTP1, 16, c.catalogs[size], load.Compressed, c.traffic.For(burstTime)); err != nil {
			return fmt.Errorf("%s: %w", c.name, err)
		}
	}
	return nil
}

// enter returns the contenders of a row. Those that send fixed bytes are given their reply.
func (f field) enter(ctx context.Context, r row) (entered []*contender, _ error) {
	for _, c := range f.contenders {
		if !r.takenBy(c.kind) {
			continue
		}
		if sendsFixedBytes(c.name) {
			if err := c.imitate(ctx, f.named(tuned), r); err != nil {
				return nil, fmt.Errorf("%s: %w", c.name, err)
			}
		}
		entered = append(entered, c)
	}
	return entered, nil
}

func (c *contender) imitate(ctx context.Context, model *contender, r row) error {
	// A form that lay idle through earlier rows has been dropped, and must be made again.
	err := send(ctx, model.endpoints.HTTP1, 1, model.catalogs[r.size], r.ask, load.Loop(0).Take(popularReads))
	if err = cmp.Or(err, model.server.Settle(ctx, calm/10)); err != nil {
		return err
	}
	ask := model.catalogs[r.size].Request(0, r.ask)
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+model.endpoints.HTTP1.Addr+ask.Path, nil)
	if err != nil {
		return err
	}
	req.Header = http.Header{"Accept-Encoding": {ask.AcceptEncoding}, "If-None-Match": {ask.IfNoneMatch}}
	reply, err := rig.Record(req)
	if err != nil {
		return err
	}
	if c.name == respond {
		return c.node.Replay(ctx, rig.Respond, reply)
	}
	return c.node.Replay(ctx, rig.Ceiling, reply)
}
