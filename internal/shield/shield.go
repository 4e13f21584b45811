// Package shield puts one shield together from its parts, and starts and stops
// them in the right order. It does not know Caddy.
package shield

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/configshield/configshield/control"
	"github.com/configshield/configshield/flagdefs"
	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/hypercache/disktier"
	"github.com/configshield/configshield/hypercache/redistier"
	"github.com/configshield/configshield/internal/metrics"
	"github.com/configshield/configshield/internal/reply"
	"github.com/configshield/configshield/purge"
	"github.com/configshield/configshield/remoteconfig"
	"github.com/configshield/configshield/source/posthog"
	"github.com/configshield/configshield/teamauth"
	"github.com/configshield/configshield/upkeep"
)

// announcedCDNTTL is how long the CDN keeps a reply when every change is sure
// to purge it.
const announcedCDNTTL = 24 * time.Hour

// A Shield is one cache and everything around it.
type Shield struct {
	Configs   *remoteconfig.Configs
	Documents map[string]*remoteconfig.Documents
	Teams     *teamauth.Teams
	Flags     *flagdefs.Handler
	Control   *control.Handler

	config     Config
	store      *hypercache.Store
	redis      redis.UniversalClient
	flagsRedis redis.UniversalClient
	postHog    *posthog.Source
	disk       *disktier.Tier
	outbox     *purge.Outbox
	listing    *upkeep.Listing
	keeper     *upkeep.Keeper
	compressor *reply.Compressor

	closers []func()
	// Work that uses the store stops before it, and the outbox, which the store
	// uses, after it.
	users, purges crew
}

// New builds a shield. It does no I/O and starts nothing, so a config can be
// checked, and Caddy can start, with everything behind it down.
func New(config Config) (*Shield, error) {
	s := &Shield{config: config, compressor: reply.NewCompressor(), users: newCrew(), purges: newCrew()}
	for _, step := range []func() error{s.openSource, s.openTiers, s.openOutbox, s.openStore, s.registerKinds, s.openControl} {
		if err := step(); err != nil {
			s.Stop()
			s.Disconnect()
			return nil, err
		}
	}
	return s, nil
}

func (s *Shield) redisPrefix() string { return s.config.Prefix + ":" + s.config.Name + ":" }

func (s *Shield) openTiers() (err error) {
	c, cache := &s.config, &s.config.Cache
	if c.Redis == nil && c.FlagsRedis != nil {
		return errors.New("flags_redis is an addition to redis: configure that too")
	}
	if c.Redis != nil {
		if s.redis, err = s.openRedis(c.Redis); err != nil {
			return err
		}
		cache.Redis, cache.RedisTimeout = redistier.New(s.redis, s.redisPrefix()), c.Redis.Timeout
	}
	if c.FlagsRedis != nil {
		if s.flagsRedis, err = s.openRedis(c.FlagsRedis); err != nil {
			return fmt.Errorf("flags_%w", err)
		}
		cache.DedicatedRedis = redistier.New(s.flagsRedis, s.redisPrefix())
		cache.DedicatedRedisTimeout = c.FlagsRedis.Timeout
	}
	if c.S3 != nil {
		c.S3.Prefix = c.Prefix + "/" + c.Name + "/"
		if cache.S3, err = s.openS3(c.S3); err != nil {
			return err
		}
		cache.S3Timeout = c.S3Timeout
	}
	s.disk = disktier.New(filepath.Join(c.StateDir, "cache"), c.StateLimit)
	cache.Disk = s.disk
	return nil
}

func (s *Shield) openOutbox() (err error) {
	c := &s.config
	if c.Cloudflare == nil {
		return nil
	}
	s.outbox, err = purge.New(purge.Options{
		Shield: c.Name, Cloudflare: *c.Cloudflare, Redis: s.redis, Prefix: s.redisPrefix(),
		StateDir: c.StateDir, Logger: c.Logger,
	})
	c.Cache.Purger = s.outbox
	return err
}

func (s *Shield) openStore() (err error) {
	c := &s.config
	s.listing = upkeep.NewListing(c.Cache.Source, c.ListEvery, c.Logger)
	c.Cache.Listed, c.Cache.Observer, c.Cache.Logger = s.listing.Listed, s.observe, c.Logger
	if s.store, err = hypercache.New(c.Cache); err != nil {
		return err
	}
	c.Upkeep.Redis, c.Upkeep.Prefix, c.Upkeep.StateDir, c.Upkeep.Observer = s.redis, s.redisPrefix(), c.StateDir, c.Metrics.ObserveJob
	s.keeper, err = upkeep.New(s.store, c.Cache, c.Upkeep)
	return err
}

func (s *Shield) observe(event hypercache.Event) {
	s.config.Metrics.Observe(event)
	if event.Op == hypercache.OpRead {
		return
	}
	s.listing.Observe(event)
	if event.Op == hypercache.OpChange && !slices.Contains(hiddenDocuments(), event.Document) {
		s.config.OnChange(event)
	}
}

func (s *Shield) registerKinds() (err error) {
	c := &s.config
	s.Configs, err = remoteconfig.Register(s.store, remoteconfig.Options{
		Shield: c.Name, Timing: c.Documents[remoteconfig.Document], LearnSites: s.postHog != nil,
		MaxSites: c.MaxSites, MaxStreams: c.MaxStreams, Logger: c.Logger,
	})
	if err != nil {
		return err
	}
	if s.Teams, err = teamauth.Register(s.store, c.Cache.Source, c.Documents[teamauth.Document]); err != nil {
		return err
	}
	s.Flags, err = flagdefs.Register(s.store, flagdefs.Options{
		Teams: s.Teams, PostHog: s.postHog, Timing: c.Documents, MaxDocument: c.Cache.MaxDocument, Compressor: s.compressor,
	})
	if err != nil {
		return err
	}
	s.Documents = map[string]*remoteconfig.Documents{}
	for name, timing := range c.Documents {
		if IsBuiltIn(name) {
			continue
		}
		if s.Documents[name], err = remoteconfig.RegisterDocument(s.store, name, remoteconfig.DocumentOptions{Shield: c.Name, Timing: timing}); err != nil {
			return err
		}
	}
	return nil
}

// HandlerOptions returns a public handler's options, with the default for the
// CDN filled in.
func (s *Shield) HandlerOptions(browserTTL, cdnTTL time.Duration) remoteconfig.HandlerOptions {
	if cf := s.config.Cloudflare; cdnTTL == 0 && cf != nil && cf.By != purge.ByURL && s.config.announcesChanges() {
		cdnTTL = announcedCDNTTL
	}
	return remoteconfig.HandlerOptions{BrowserTTL: browserTTL, CDNTTL: cdnTTL, Compressor: s.compressor}
}

// Metrics returns the shield's collector.
func (s *Shield) Metrics() *metrics.Collector { return s.config.Metrics }

// Inherit starts s off with what old has in memory, if both keep their
// documents under one name. It may be called again after old has stopped.
func (s *Shield) Inherit(old *Shield) {
	if s.redisPrefix() == old.redisPrefix() {
		s.store.Inherit(old.store)
		s.Teams.Inherit(old.Teams)
		s.keeper.Inherit(old.keeper)
	}
}

// Start begins the background work. Call it once.
func (s *Shield) Start() {
	c := &s.config
	if c.Cache.Source == nil && c.Redis != nil && c.S3 == nil {
		c.Logger.Warn("there is no source and no S3, so published documents are only as safe as Redis's data")
	}
	parts := metrics.Parts{Status: s.store.Status, Jobs: s.keeper.Jobs, Ready: s.keeper.Ready, PostHog: c.PostHogMetrics}
	for _, collection := range s.store.Collections() {
		parts.Documents = append(parts.Documents, collection.Name())
	}
	if s.outbox != nil {
		parts.Outbox = s.outbox.Summary
		s.purges.run(s.outbox.Run)
	}
	c.Metrics.Attach(parts)
	s.store.Start()
	s.users.run(s.disk.Run, s.compressor.Run, s.Configs.Run, s.keeper.Run, func(ctx context.Context) { s.listing.Run(ctx, s.store) })
}

// Stop ends the background work and waits for it. Reads go on working.
func (s *Shield) Stop() {
	s.users.stop()
	if s.store != nil {
		s.store.Close()
	}
	s.purges.stop()
}

// Disconnect closes the connections of a shield that has stopped.
func (s *Shield) Disconnect() {
	for _, closer := range s.closers {
		closer()
	}
}

// A crew is goroutines that stop together.
type crew struct {
	ctx     context.Context
	cancel  context.CancelFunc
	running *sync.WaitGroup
}

func newCrew() crew {
	ctx, cancel := context.WithCancel(context.Background())
	return crew{ctx, cancel, new(sync.WaitGroup)}
}

func (c crew) run(tasks ...func(context.Context)) {
	for _, task := range tasks {
		c.running.Go(func() { task(c.ctx) })
	}
}

func (c crew) stop() {
	c.cancel()
	c.running.Wait()
}
