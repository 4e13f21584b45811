package caddymodule

import (
	"cmp"
	"context"
	"log/slog"
	"path/filepath"
	"sync"

	"github.com/caddyserver/caddy/v2"

	"github.com/configshield/configshield/control"
	"github.com/configshield/configshield/flagdefs"
	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/hypercache/disktier"
	"github.com/configshield/configshield/hypercache/redistier"
	"github.com/configshield/configshield/internal/lib/logthrottle"
	"github.com/configshield/configshield/internal/metrics"
	"github.com/configshield/configshield/internal/reply"
	"github.com/configshield/configshield/internal/sdk"
	"github.com/configshield/configshield/purge"
	"github.com/configshield/configshield/remoteconfig"
	"github.com/configshield/configshield/source/posthog"
	"github.com/configshield/configshield/teamauth"
	"github.com/configshield/configshield/upkeep"
)

// newInstance builds a shield's parts from resolved settings. It does no I/O
// and starts nothing, so a config can be checked, and Caddy can start, with
// everything behind the shield down.
func newInstance(config caddy.Context, name string, settings *Shield, collector *metrics.Collector) (*instance, error) {
	in := &instance{
		name: name, poolKey: poolKey(name, settings), settings: settings, metrics: collector, logs: newSwitchableHandler(config.Slogger().Handler()),
		compressor: reply.NewCompressor(), changes: make(chan hypercache.Event, maxPendingEvents),
		storeUsers: newTaskGroup(), storeOutputs: newTaskGroup(),
	}
	in.log = slog.New(in.logs).With("shield", name)
	in.throttledLog = logthrottle.New(in.log, 1)
	openSource := func() error { return in.openSource(config) }
	for _, step := range []func() error{openSource, in.buildTiers, in.buildFleet, in.buildOutbox, in.buildStore, in.registerDocuments, in.buildFallback, in.buildControl} {
		if err := step(); err != nil {
			in.stop()
			in.connections.close()
			return nil, err
		}
	}
	return in, nil
}

func (in *instance) buildTiers() (err error) {
	s := in.settings
	in.disk = disktier.New(filepath.Join(in.stateDir(), "cache"), s.StateLimit.value())
	if in.redis, in.flagsRedis, err = in.connections.openRedisPair(s.Redis, s.FlagsRedis); err != nil {
		return err
	}
	in.s3, err = in.connections.openS3(s.S3, s.Prefix+"/"+in.name+"/", s.MaxDocument.value())
	return err
}

func (in *instance) buildOutbox() (err error) {
	if in.settings.Purge == nil {
		return nil
	}
	in.outbox, err = purge.New(purge.Options{
		Shield: in.name, Cloudflare: in.settings.Purge.Cloudflare.options(),
		Redis: in.redis, Prefix: in.redisPrefix(), StateDir: in.stateDir(), Logger: in.log,
	})
	return err
}

func (c *Cloudflare) options() purge.Cloudflare {
	return purge.Cloudflare{
		Zone: c.Zone, Token: string(c.APIToken), Domains: c.Domains,
		By: purge.Method(c.By), Plan: purge.Plan(c.Plan), BaseURL: string(c.BaseURL),
	}
}

func (in *instance) buildStore() (err error) {
	in.listing = upkeep.NewListing(in.source, cmp.Or(in.settings.Upkeep, &Upkeep{}).ListEvery.value(), in.log)
	opts := in.cacheOptions()
	opts.Node, opts.CheckSources = in.nodes.Name(), in.nodes.CheckSources
	if in.store, err = hypercache.New(opts); err != nil {
		return err
	}
	in.keeper, err = upkeep.New(in.store, opts, in.upkeepOptions())
	return err
}

func (in *instance) cacheOptions() hypercache.Options {
	s := in.settings
	opts := hypercache.Options{
		Memory: s.Memory.value(), MaxDocument: s.MaxDocument.value(), Revalidate: s.Revalidate.value(),
		UnknownRate: s.UnknownRate.value(), RefillRate: s.RefillRate.value(),
		Disk: in.disk, Listed: in.listing.Listed, Observer: in.observe, Logger: in.log,
		History: s.historyOf, Validate: s.checkSchema,
	}
	if s.Source != nil {
		opts.Source, opts.SourceID, opts.SourceTimeout = in.source, s.sourceID(), s.Source.Timeout.value()
		opts.FormerSourceID = s.storedSourceID()
	}
	if in.redis != nil {
		opts.Redis, opts.RedisTimeout = redistier.New(in.redis, in.redisPrefix()), s.Redis.Timeout.value()
	}
	if in.flagsRedis != nil {
		opts.DedicatedRedis, opts.DedicatedRedisTimeout = redistier.New(in.flagsRedis, in.redisPrefix()), s.FlagsRedis.Timeout.value()
	}
	if in.s3 != nil {
		opts.S3, opts.S3Timeout = in.s3, s.S3.Timeout.value()
	}
	if in.outbox != nil {
		opts.Purger = in.outbox
	}
	return opts
}

func (in *instance) upkeepOptions() upkeep.Options {
	u := cmp.Or(in.settings.Upkeep, &Upkeep{})
	concurrency := u.Concurrency.value()
	if source, ok := in.source.(interface{ WarmConcurrency() int }); ok {
		concurrency = cmp.Or(concurrency, source.WarmConcurrency())
	}
	return upkeep.Options{
		Redis: in.redis, Prefix: in.redisPrefix(), StateDir: in.stateDir(), Observer: in.metrics.ObserveJob,
		Rate: u.Rate.value(), JobRate: u.JobRate.value(), Concurrency: concurrency, TimeLimit: u.TimeLimit.value(),
		RefreshEvery: u.RefreshEvery.value(), RefreshThreshold: u.RefreshThreshold.value(), RefreshLimit: u.RefreshLimit.value(),
		PruneEvery: u.PruneEvery.value(), VerifyEvery: u.VerifyEvery.value(), VerifySample: u.VerifySample.value(),
		Grace: u.Grace.value(), HotKeys: u.HotKeys.value(), SaveEvery: u.SaveEvery.value(),
		ReadyShare: u.ReadyShare.value(), ReadyTimeout: u.ReadyTimeout.value(),
	}
}

func (in *instance) registerDocuments() (err error) {
	s, timings := in.settings, in.settings.documentTimings()
	postHog, _ := in.source.(*posthog.Source)
	in.configs, err = remoteconfig.Register(in.store, remoteconfig.Options{
		Shield: in.name, Timing: timings[remoteconfig.Document], LearnSites: postHog != nil,
		MaxSites: s.MaxSites.value(), MaxStreams: s.MaxStreams.value(), Logger: in.log,
	})
	if err != nil {
		return err
	}
	if in.teams, err = teamauth.Register(in.store, in.source, timings[teamauth.Document]); err != nil {
		return err
	}
	in.flags, err = flagdefs.Register(in.store, flagdefs.Options{
		Teams: in.teams, PostHog: postHog, Timing: timings, MaxDocument: s.MaxDocument.value(), Compressor: in.compressor,
	})
	if err != nil {
		return err
	}
	in.assets = sync.OnceValues(in.registerAssets)
	in.declared = map[string]*remoteconfig.Documents{}
	for name, timing := range timings {
		if isBuiltIn(name) || s.hasPostHog() && sdk.IsDocument(name) {
			continue
		}
		in.declared[name], err = remoteconfig.RegisterDocument(in.store, name, remoteconfig.DocumentOptions{Shield: in.name, Timing: timing})
		if err != nil {
			return err
		}
	}
	return nil
}

func (in *instance) buildControl() error {
	shown, err := redactedJSON(in.settings)
	if err != nil {
		return err
	}
	in.control, err = control.New(control.Options{
		Shield: in.name, Store: in.store, MaxDocument: in.settings.MaxDocument.value(), Hidden: hiddenDocuments, TempDir: in.stateDir(),
		Outbox: in.outbox, Config: shown, RefreshSites: in.configs.RefreshSites, TeamID: in.teamID,
		Upkeep: in.keeper, Metrics: in.metrics, Doctor: in.doctor, Stopping: in.storeUsers.ctx.Done(), Exiting: caddy.Exiting,
		Flags: in.fallback.Report, Problems: in.problems, Nodes: in.nodes, Changes: in.changelog,
	})
	return err
}

func (in *instance) teamID(ctx context.Context, token string) (string, error) {
	team, err := in.teams.Get(ctx, token)
	if err != nil {
		return "", err
	}
	if team.ID == "" {
		return "", hypercache.ErrNotFound
	}
	return team.ID, nil
}
