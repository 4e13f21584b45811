package caddymodule

import (
	"context"
	"log/slog"
	"net/url"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/redis/go-redis/v9"

	"github.com/configshield/configshield/control"
	"github.com/configshield/configshield/flagdefs"
	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/hypercache/disktier"
	"github.com/configshield/configshield/internal/changelog"
	"github.com/configshield/configshield/internal/flagfallback"
	"github.com/configshield/configshield/internal/metrics"
	"github.com/configshield/configshield/internal/nodes"
	"github.com/configshield/configshield/internal/reply"
	"github.com/configshield/configshield/internal/sdkassets"
	"github.com/configshield/configshield/internal/wire"
	"github.com/configshield/configshield/purge"
	"github.com/configshield/configshield/remoteconfig"
	"github.com/configshield/configshield/teamauth"
	"github.com/configshield/configshield/upkeep"
)

const (
	changedEvent = "config_shield_changed"
	// maxPendingEvents bounds the changes that wait for slow event handlers.
	maxPendingEvents = 4096
	// disconnectAfter is how long a replaced shield stays connected, for the
	// requests that the old server is still draining.
	disconnectAfter = 3 * time.Second
)

// instances is keyed by [poolKey].
var instances = caddy.NewUsagePool()

func poolKey(name string, resolved *Shield) string {
	return name + " " + fingerprint(resolved) + fingerprint(resolved.trustedCertificates()) + fingerprint(resolved.schemaDigests())
}

// An instance is a shield's parts, built from its settings. It lives for as
// long as some config has a shield of the same name and settings.
type instance struct {
	name, poolKey string
	settings      *Shield // resolved

	// Each of these is nil unless the settings ask for it.
	source            hypercache.Source
	redis, flagsRedis redis.UniversalClient
	s3                hypercache.Tier
	outbox            *purge.Outbox

	connections connections
	disk        *disktier.Tier
	store       *hypercache.Store
	listing     *upkeep.Listing
	keeper      *upkeep.Keeper
	compressor  *reply.Compressor
	metrics     *metrics.Collector
	nodes       *nodes.List
	changelog   *changelog.Log

	// What the handlers serve.
	configs  *remoteconfig.Configs
	declared map[string]*remoteconfig.Documents
	teams    *teamauth.Teams
	flags    *flagdefs.Handler
	fallback *flagfallback.Fallback
	control  *control.Handler
	assets   func() (*sdkassets.Assets, error)
	// served has, for each live handler, the name of the document that it reads.
	served sync.Map

	// app is that of the latest config to start with this instance. Logs and
	// events go there.
	app               atomic.Pointer[App]
	logs              *switchableHandler
	log, throttledLog *slog.Logger
	changes           chan hypercache.Event

	// Work that uses the store stops before it. Work that the store feeds, the
	// outbox and the events, stops after it.
	storeUsers, storeOutputs *taskGroup
}

func (in *instance) redisPrefix() string { return in.settings.Prefix + ":" + in.name + ":" }

// stateDir keeps shields apart on disk as their name and prefix do in Redis.
func (in *instance) stateDir() string {
	folder := in.name
	if in.settings.Prefix != defaultPrefix {
		folder += "@" + url.QueryEscape(in.settings.Prefix)
	}
	return filepath.Join(in.settings.StateDir, folder)
}

// acquire returns the instance for a shield's settings, which is a new one
// unless another config has it. The caller must release it.
func acquire(config caddy.Context, name string, settings *Shield) (*instance, error) {
	resolved, err := settings.resolve(name)
	if err != nil {
		return nil, err
	}
	pooled, _, err := instances.LoadOrNew(poolKey(name, resolved), func() (caddy.Destructor, error) {
		old := active.get(name)
		if old == nil {
			return newInstance(config, name, resolved, metrics.New(name))
		}
		in, err := newInstance(config, name, resolved, old.metrics)
		if err == nil {
			in.inherit(old)
		}
		return in, err
	})
	if err != nil {
		return nil, err
	}
	return pooled.(*instance), nil
}

func (in *instance) release() {
	_, _ = instances.Delete(in.poolKey) // Destruct returns no error
}

// inherit starts in off with what old has in memory, if both keep their
// documents under one name. It may be called again after old has stopped.
func (in *instance) inherit(old *instance) {
	if in.redisPrefix() == old.redisPrefix() {
		in.store.Inherit(old.store)
		in.teams.Inherit(old.teams)
		in.keeper.Inherit(old.keeper)
		in.changelog.Inherit(old.changelog)
	}
}

// activate makes in the instance that answers for its name, on behalf of a
// config that has started.
func (in *instance) activate(app *App) {
	in.logs.switchTo(app.ctx.Slogger().Handler())
	redisLogs.Store(app.ctx.Slogger())
	if in.app.Swap(app) == nil {
		in.start()
	}
	if in.outbox != nil {
		in.outbox.Shares(app.sharedReplies(in))
	}
	active.set(in)
}

func (in *instance) start() {
	if in.source == nil && in.redis != nil && in.s3 == nil {
		in.log.Warn("there is no source and no S3, so published documents are only as safe as Redis's data")
	}
	parts := metrics.Parts{
		Status: in.store.Status, Jobs: in.keeper.Jobs, Ready: in.ready,
		Nodes: in.nodes.Nodes, WithheldFlags: in.fallback.Withheld, PostHog: in.settings.PostHogMetrics,
	}
	for _, collection := range in.store.Collections() {
		parts.Documents = append(parts.Documents, collection.Name())
	}
	if in.outbox != nil {
		parts.Outbox = in.outbox.Summary
		in.storeOutputs.run(in.outbox.Run)
	} else {
		in.storeOutputs.run(in.forgetCDN)
	}
	in.storeOutputs.run(in.emitEvents, in.changelog.Run, in.nodes.Run)
	in.metrics.Attach(parts)
	in.storeUsers.run(in.fallback.Run)
	in.store.Start()
	in.storeUsers.run(in.disk.Run, in.compressor.Run, in.configs.Run, in.keeper.Run, func(ctx context.Context) { in.listing.Run(ctx, in.store) })
}

// forgetCDN makes sure that the shield is purged if a purge block is added later.
func (in *instance) forgetCDN(ctx context.Context) {
	if err := purge.ForgetShared(ctx, in.redis, in.redisPrefix(), in.stateDir()); err != nil {
		in.log.Debug("cannot remove the record of what the CDN holds", "error", err)
	}
}

// problems returns those that the cache does not know of.
func (in *instance) problems() []wire.Fault {
	problems := in.fallback.Problems()
	if app := in.app.Load(); app != nil {
		problems = append(problems, app.locks[in.name].faults()...)
	}
	return problems
}

func (in *instance) ready() bool { return !caddy.Exiting() && in.keeper.Ready() }

// stop ends the background work and waits for it. Reads go on working.
func (in *instance) stop() {
	in.storeUsers.stop()
	if in.store != nil {
		in.store.Close()
	}
	in.storeOutputs.stop()
}

// Destruct implements [caddy.Destructor].
func (in *instance) Destruct() error {
	in.stop()
	successor := active.remove(in)
	if successor == nil {
		in.connections.close()
		return nil
	}
	// Whatever changed while the two overlapped.
	successor.inherit(in)
	time.AfterFunc(disconnectAfter, in.connections.close)
	return nil
}

func (in *instance) observe(event hypercache.Event) {
	in.metrics.Observe(event)
	if event.Op == hypercache.OpRead {
		return
	}
	in.listing.Observe(event)
	if event.Op == hypercache.OpChange && !slices.Contains(hiddenDocuments, event.Document) {
		in.changelog.Observe(event)
		in.queueEvent(event)
	}
}

// queueEvent keeps event handlers, which Caddy calls in line, off the path of
// a change.
func (in *instance) queueEvent(change hypercache.Event) {
	select {
	case in.changes <- change:
	default:
		in.throttledLog.Warn("event handlers are too slow; dropping events")
	}
}

func (in *instance) emitEvents(ctx context.Context) {
	for {
		select {
		case change := <-in.changes:
			app := in.app.Load()
			app.events.Emit(app.ctx, changedEvent, map[string]any{
				"shield": in.name, "document": change.Document, "key": change.Key, "etag": change.ETag, "cause": string(change.Cause),
			})
		case <-ctx.Done():
			return
		}
	}
}

// A taskGroup is goroutines that stop together.
type taskGroup struct {
	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup
}

func newTaskGroup() *taskGroup {
	ctx, cancel := context.WithCancel(context.Background())
	return &taskGroup{ctx: ctx, cancel: cancel}
}

func (g *taskGroup) run(tasks ...func(context.Context)) {
	for _, task := range tasks {
		g.running.Go(func() { task(g.ctx) })
	}
}

func (g *taskGroup) stop() {
	g.cancel()
	g.running.Wait()
}
