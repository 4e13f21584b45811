package main

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"net/http"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/configshield/configshield/bench/internal/corpus"
	"github.com/configshield/configshield/bench/internal/load"
	"github.com/configshield/configshield/bench/internal/report"
	"github.com/configshield/configshield/bench/internal/rig"
)

const (
	fleetSize  = 3
	fleetTeams = 20
	fleetFresh = 30 * time.Second
	// fleetTime ends in the middle of a period, where it does not matter that
	// nginx refreshes a little late and Configshield a little early. It is the
	// third, since a change just after an early refresh waits for the next.
	fleetTime = fleetFresh * 5 / 2
	// fleetPoll is how often each node is asked for each team. Half of it is in
	// every stale time.
	fleetPoll = 100 * time.Millisecond

	announced = "Configshield, announced"
)

// startFleet starts n nodes of the named server. Configshield's share a Redis,
// and the first of them is also returned as a Caddy.
func (b *bench) startFleet(name string, n int, origin *rig.Origin) (nodes []*rig.Server, first *rig.Caddy, err error) {
	opts := rig.CaddyOptions{Tuned: true, Origin: origin, Fresh: fleetFresh}
	start := func(*rig.Origin, time.Duration) (*rig.Server, error) {
		node, err := b.shield(opts)
		if err != nil {
			return nil, err
		}
		first = cmp.Or(first, node)
		return node.Server, nil
	}
	switch {
	case name == nginx:
		start = b.rig.Nginx
	case name == varnish:
		start = b.rig.Varnish
	case n > 1:
		opts.Redis, err = b.rig.Redis()
	}
	for err == nil && len(nodes) < n {
		var node *rig.Server
		node, err = start(origin, fleetFresh)
		nodes = append(nodes, node)
	}
	return nodes, first, err
}

// fleet runs a fleet of each server at once, under the same reads and changes.
func (b *bench) fleet(ctx context.Context) error {
	names := []string{ours, announced, nginx, varnish}
	watches := map[string]*watch{}
	for _, name := range names {
		w := &watch{origin: b.rig.Origin(0)}
		nodes, first, err := b.startFleet(name, fleetSize, w.origin)
		if err != nil {
			return err
		}
		if w.nodes, watches[name] = nodes, w; name == announced {
			w.announceTo = first
		}
	}
	running, ctx := errgroup.WithContext(ctx)
	for name, w := range watches {
		running.Go(func() error {
			if err := w.run(ctx); err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
			return nil
		})
	}
	if err := running.Wait(); err != nil {
		return err
	}

	fetches := func(name string) float64 { return float64(watches[name].origin.Requests.Load()) }
	stale := func(name string) float64 { return watches[name].stale.Mean().Seconds() }
	for _, name := range names {
		b.Add("", name, originRequests, fetches(name))
		b.Add("", name, meanStale, stale(name))
		b.Add("", name, longestStale, watches[name].stale.Percentile(100).Seconds())
	}
	// Three nodes that share one fetch cannot do better than a third. Over many
	// periods the ratio is a little above it, since Configshield revalidates early.
	b.Target("Origin requests over either peer's", "", fetches(ours)/min(fetches(nginx), fetches(varnish)), report.AtMost(1.0/3))
	b.Target("Stale time over either peer's, with changes announced", "", stale(announced)/min(stale(nginx), stale(varnish)), report.Under(0.01))
	return nil
}

// A watch follows one fleet.
type watch struct {
	origin     *rig.Origin
	nodes      []*rig.Server
	announceTo *rig.Caddy
	// stale has, for each team on each node, the time from its change to the
	// first answer that showed it.
	stale load.Durations
}

func (w *watch) run(ctx context.Context) error {
	start := time.Now()
	w.stale = make(load.Durations, fleetTeams*len(w.nodes))
	group, ctx := errgroup.WithContext(ctx)
	for id := range fleetTeams {
		team := corpus.Team{Size: corpus.Small, ID: id}
		// Evenly over the first period, and between two polls.
		changeAt := start.Add(fleetFresh*time.Duration(2*id+1)/(2*fleetTeams) + fleetPoll/2)
		group.Go(func() error {
			if err := rig.Sleep(ctx, time.Until(changeAt)); err != nil {
				return err
			}
			if w.origin.Change(team); w.announceTo != nil {
				return w.announceTo.Refresh(ctx, team)
			}
			return nil
		})
		for n, node := range w.nodes {
			group.Go(func() error {
				seen, err := follow(ctx, node, team, start)
				w.stale[id*len(w.nodes)+n] = seen.Sub(changeAt)
				return err
			})
		}
	}
	return group.Wait()
}

// follow reads a team until the run ends, and returns when it first saw the change.
func follow(ctx context.Context, node *rig.Server, team corpus.Team, start time.Time) (seen time.Time, _ error) {
	conn, err := node.HTTP1.Dial()
	if err != nil {
		return seen, err
	}
	defer conn.Close()
	before, after := team.Config(0), team.Config(1)
	for at := time.Duration(0); at < fleetTime; at += fleetPoll {
		if err := rig.Sleep(ctx, time.Until(start.Add(at))); err != nil {
			return seen, err
		}
		changed, err := hasChanged(conn, team, before, after)
		switch {
		case err != nil:
			return seen, err
		case changed && seen.IsZero():
			seen = time.Now()
		case !changed && !seen.IsZero():
			return seen, fmt.Errorf("team %d went back to its old config", team.ID)
		}
	}
	if seen.IsZero() {
		return seen, fmt.Errorf("team %d never showed its change", team.ID)
	}
	return seen, nil
}

// hasChanged reads a team's config, which must be one of the two.
func hasChanged(conn *load.Conn, team corpus.Team, before, after []byte) (bool, error) {
	resp, err := conn.Do(load.Request{Path: team.Path()})
	if err != nil {
		return false, err
	}
	changed := bytes.Equal(resp.Body, after)
	if resp.Status != http.StatusOK || !changed && !bytes.Equal(resp.Body, before) {
		return false, fmt.Errorf("team %d: status %d with the body %.200q", team.ID, resp.Status, resp.Body)
	}
	return changed, nil
}
