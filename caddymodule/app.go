// Package caddymodule plugs Configshield into Caddy: the config_shield app,
// its HTTP handlers, their Caddyfile syntax, the admin routes and the command
// line. It is the only package that imports Caddy, and holds no cache logic.
//
// A setting is a field in config.go. Placeholders in it are replaced in
// resolve.go, and it is then copied into the options of the part that uses it:
// in build.go, or for sources and clients in sources.go and connections.go.
package caddymodule

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyevents"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/configshield/configshield/internal/doctor"
)

const appName = "config_shield"

func init() { caddy.RegisterModule(new(App)) }

// App holds the shields: caches of per-team JSON documents that the
// remote_config, flag_definitions, team_auth and shield_document handlers serve.
//
// A reload that leaves a shield's settings alone leaves the shield alone. One
// that changes them builds a new shield, which starts with the old one's memory.
//
// For each change to a document, the node that made it emits the event
// config_shield_changed, with the fields shield, document, key, etag and cause.
type App struct {
	// The shields, by name. Handlers that name none use "default".
	Shields map[string]*Shield `json:"shields,omitempty"`

	ctx       caddy.Context
	events    *caddyevents.App
	instances map[string]*instance
	direct    []*directSite
	// mistakes are by shield, as instances are.
	mistakes map[string][]doctor.Finding
}

// CaddyModule returns the Caddy module information.
func (*App) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: appName, New: func() caddy.Module { return new(App) }}
}

// Provision builds the shields, or finds them still running.
func (a *App) Provision(ctx caddy.Context) error {
	events, err := ctx.App("events")
	if err != nil {
		return err
	}
	a.ctx, a.events, a.instances = ctx, events.(*caddyevents.App), map[string]*instance{}
	a.mistakes = map[string][]doctor.Finding{}
	for name, settings := range a.Shields {
		settings = cmp.Or(settings, &Shield{})
		in, err := acquire(ctx, name, settings)
		if err != nil {
			return fmt.Errorf("shield %s: %w", name, settings.withMistakes(err))
		}
		a.instances[name], a.mistakes[name] = in, settings.mistakes()
		for _, f := range a.mistakes[name] {
			ctx.Slogger().Warn("a setting cannot be what was meant", "shield", name, "setting", f.Detail, "remedy", f.Remedy)
		}
		if err := in.metrics.Register(ctx.GetMetricsRegistry()); err != nil {
			return fmt.Errorf("shield %s: registering metrics: %w", name, err)
		}
		for _, port := range settings.Direct {
			site, err := newDirectSite(ctx, in, &port)
			if err != nil {
				return fmt.Errorf("shield %s: direct: %w", name, err)
			}
			a.direct = append(a.direct, site)
		}
	}
	return a.events.On("started", onStarted{a})
}

// onStarted activates the app's shields once every app has started. Until
// then the load can still fail, and must leave the running shields as they are.
type onStarted struct{ app *App }

func (h onStarted) Handle(context.Context, caddy.Event) error {
	h.app.warnOfLateGuards()
	for _, in := range h.app.instances {
		in.activate(h.app)
	}
	for _, site := range h.app.direct {
		site.activate()
	}
	return nil
}

// Start opens the direct ports. All other work begins with Caddy's "started" event.
func (a *App) Start() error { return a.startDirect() }

// Stop implements [caddy.App]. Shields and ports stop when no config uses them.
func (*App) Stop() error { return nil }

// Cleanup lets go of the ports, and then of the shields. Caddy calls it after the http
// app has stopped, so the ports serve on through its shutdown_delay.
func (a *App) Cleanup() error {
	var closing sync.WaitGroup
	for _, site := range a.direct {
		closing.Go(site.close)
	}
	closing.Wait()
	for _, in := range a.instances {
		in.release()
	}
	a.instances, a.direct = nil, nil
	return nil
}

// httpApp returns the config's, which is empty if there are no sites. Every app must
// be provisioned.
func (a *App) httpApp() *caddyhttp.App {
	loaded, err := a.ctx.AppIfConfigured("http")
	if err != nil {
		return new(caddyhttp.App)
	}
	return loaded.(*caddyhttp.App)
}

// findShield returns the shield that a handler names.
func findShield(ctx caddy.Context, name string) (*instance, error) {
	name = shieldName(name)
	loaded, err := ctx.App(appName)
	if err != nil {
		return nil, err
	}
	instances := loaded.(*App).instances
	if in, ok := instances[name]; ok {
		return in, nil
	}
	if len(instances) == 0 {
		return nil, fmt.Errorf("there is no shield: add %s to the global options", appName)
	}
	return nil, fmt.Errorf("there is no shield %q, only: %s", name, strings.Join(slices.Sorted(maps.Keys(instances)), ", "))
}

var (
	_ caddy.App          = (*App)(nil)
	_ caddy.Provisioner  = (*App)(nil)
	_ caddy.CleanerUpper = (*App)(nil)
)
