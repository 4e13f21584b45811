package main

import (
	"context"
	"fmt"
	"net/http"
	"time"

	"github.com/configshield/configshield/bench/internal/corpus"
	"github.com/configshield/configshield/bench/internal/load"
	"github.com/configshield/configshield/bench/internal/report"
	"github.com/configshield/configshield/bench/internal/rig"
	"github.com/configshield/configshield/internal/cachetag"
	"github.com/configshield/configshield/internal/testing/standin/cloudflare"
)

const (
	publishes = 500
	// idlePublishes, with their repeats, stay within the Free plan's burst.
	idlePublishes = 8
)

// publish times changes through a fleet whose CDN is the Cloudflare stand-in.
func (b *bench) publish(ctx context.Context) error {
	cdn := cloudflare.New(cloudflare.Options{})
	api := b.rig.Serve(cdn.API())
	b.rig.Defer(cdn.Close)
	redis, err := b.rig.Redis()
	if err != nil {
		return err
	}
	nodes, err := b.shields(fleetSize, rig.CaddyOptions{Tuned: true, Redis: redis, Lines: fmt.Sprintf(
		"purge cloudflare {\nzone %s\napi_token %s\nbase_url http://%s%s\n}", cloudflare.Zone, cloudflare.Token, api, cloudflare.APIPath)})
	if err != nil {
		return err
	}
	purged, err := timePurges(ctx, nodes, cdn)
	if err != nil {
		return err
	}
	team := corpus.Team{Size: corpus.Small}
	visible, err := timeVisibility(ctx, nodes, team, func(i int) int { return i }, func(node *rig.Caddy, config []byte) error {
		return node.Publish(ctx, team, config)
	})
	if err != nil {
		return err
	}
	// Each revert undoes the one before.
	reverted, err := timeVisibility(ctx, nodes, team, func(i int) int { return publishes - i%2 }, func(node *rig.Caddy, _ []byte) error {
		_, err := node.Control(ctx, http.MethodPost, "documents/remote_config/"+team.Token()+"/revert", nil)
		return err
	})
	if err != nil {
		return err
	}

	b.addLatencies("Publish, served by all", "", visible)
	b.addLatencies("Revert, served by all", "", reverted)
	b.addLatencies("Purge sent", "", purged)
	b.Target("Publish to visible on all nodes, p99 in ms", "", millis(visible.Percentile(99)), report.Under(50))
	b.Target("Revert to visible on all nodes, p99 in ms", "", millis(reverted.Percentile(99)), report.Under(50))
	b.Target("Publish to purge sent when idle, longest in s", "", purged.Percentile(100).Seconds(), report.Under(1))
	return nil
}

// timePurges leaves each team published, at revision 0.
func timePurges(ctx context.Context, nodes []*rig.Caddy, cdn *cloudflare.StandIn) (times load.Durations, _ error) {
	for id := range idlePublishes {
		if err := rig.Sleep(ctx, 1500*time.Millisecond); err != nil {
			return nil, err
		}
		team := corpus.Team{Size: corpus.Small, ID: id}
		tag, start := cachetag.Key("default", team.Token()), time.Now()
		if err := nodes[id%len(nodes)].Publish(ctx, team, team.Config(0)); err != nil {
			return nil, err
		}
		if err := rig.Await(ctx, 10*time.Millisecond, func() (bool, error) { return len(cdn.Purged(tag)) > 0, nil }); err != nil {
			return nil, fmt.Errorf("waiting for a purge: %w", err)
		}
		times = append(times, cdn.Purged(tag)[0].Sub(start))
	}
	return times, nil
}

// timeVisibility changes a config that every node has in memory, through each
// node in turn. revisionAfter says what the team has after that many changes.
func timeVisibility(ctx context.Context, nodes []*rig.Caddy, team corpus.Team, revisionAfter func(int) int, change func(*rig.Caddy, []byte) error) (times load.Durations, _ error) {
	var conns []*load.Conn
	for _, node := range nodes {
		conn, err := node.HTTP1.Dial()
		if err != nil {
			return nil, err
		}
		defer conn.Close()
		if _, err := hasChanged(conn, team, team.Config(revisionAfter(0)), nil); err != nil {
			return nil, err
		}
		conns = append(conns, conn)
	}
	for i := range publishes {
		before, after := team.Config(revisionAfter(i)), team.Config(revisionAfter(i+1))
		start := time.Now()
		if err := change(nodes[i%len(nodes)], after); err != nil {
			return nil, err
		}
		for _, conn := range conns {
			if err := rig.Await(ctx, 200*time.Microsecond, func() (bool, error) { return hasChanged(conn, team, before, after) }); err != nil {
				return nil, fmt.Errorf("waiting for a change to show: %w", err)
			}
		}
		times = append(times, time.Since(start))
	}
	return times, nil
}
