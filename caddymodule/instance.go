package caddymodule

import (
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddyserver/caddy/v2"
	"golang.org/x/time/rate"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/metrics"
	"github.com/configshield/configshield/internal/shield"
)

const (
	changedEvent = "config_shield_changed"
	// maxPendingEvents bounds the changes that wait for slow event handlers.
	maxPendingEvents = 4096
	// disconnectAfter is how long a replaced shield stays connected, for the
	// requests that the old server is still draining.
	disconnectAfter = 3 * time.Second
)

// instances is keyed by a shield's name and settings.
var instances = caddy.NewUsagePool()

// An instance is a shield that outlives the configs which use it.
type instance struct {
	*shield.Shield
	name, id string
	logs     *relay
	log      *slog.Logger

	// app is that of the latest config to start with this instance.
	app     atomic.Pointer[App]
	changes chan hypercache.Event
	dropped rate.Sometimes
	stop    chan struct{}
	running sync.WaitGroup
}

func acquire(app *App, name string, settings *Shield) (*instance, error) {
	config, id, err := settings.resolve(name)
	if err != nil {
		return nil, err
	}
	pooled, _, err := instances.LoadOrNew(id, func() (caddy.Destructor, error) {
		in := &instance{
			name: name, id: id, logs: newRelay(app.ctx.Slogger().Handler()),
			changes: make(chan hypercache.Event, maxPendingEvents), stop: make(chan struct{}),
			dropped: rate.Sometimes{Interval: time.Minute},
		}
		in.log = slog.New(in.logs).With("shield", name)
		old := inCharge.get(name)
		config.Logger, config.OnChange, config.Metrics = in.log, in.queueEvent, metrics.New(name)
		if old != nil {
			config.Metrics = old.Metrics()
		}
		if in.Shield, err = shield.New(config); err != nil {
			return nil, err
		}
		if old != nil {
			in.Inherit(old.Shield)
		}
		return in, nil
	})
	if err != nil {
		return nil, err
	}
	return pooled.(*instance), nil
}

func (in *instance) release() {
	_, _ = instances.Delete(in.id) // Destruct returns no error
}

// takeOver puts the instance in charge, on behalf of a config that has started.
func (in *instance) takeOver(app *App) {
	in.logs.to(app.ctx.Slogger().Handler())
	redisLogs.Store(app.ctx.Slogger())
	if in.app.Swap(app) == nil {
		in.running.Go(in.emitEvents)
		in.Start()
	}
	inCharge.set(in)
}

// Destruct implements [caddy.Destructor].
func (in *instance) Destruct() error {
	in.Stop()
	close(in.stop)
	in.running.Wait()
	successor := inCharge.remove(in)
	if successor == nil {
		in.Disconnect()
		return nil
	}
	// Whatever changed while the two overlapped.
	successor.Inherit(in.Shield)
	time.AfterFunc(disconnectAfter, in.Disconnect)
	return nil
}

// queueEvent keeps event handlers, which Caddy calls in line, off the path of
// a change.
func (in *instance) queueEvent(change hypercache.Event) {
	select {
	case in.changes <- change:
	default:
		in.dropped.Do(func() { in.log.Warn("event handlers are too slow; dropping events") })
	}
}

func (in *instance) emitEvents() {
	for {
		select {
		case change := <-in.changes:
			app := in.app.Load()
			app.events.Emit(app.ctx, changedEvent, map[string]any{
				"shield": in.name, "document": change.Document, "key": change.Key, "etag": change.ETag, "cause": string(change.Cause),
			})
		case <-in.stop:
			return
		}
	}
}
