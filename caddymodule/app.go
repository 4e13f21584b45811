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
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyevents"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/configshield/configshield/caddymodule/internal/guards"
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

	// checker is nil until a handler is provisioned.
	checker  *guards.Checker
	handlers []*documentHandler

	admission sync.Once
	refusal   error
	// locks are by shield.
	locks map[string]*stateDirLock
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
	h.app.logPrivateHandlers()
	for _, in := range h.app.instances {
		in.activate(h.app)
	}
	for _, site := range h.app.direct {
		site.activate()
	}
	return nil
}

// Start admits the config and opens the direct ports. All other work begins with Caddy's
// "started" event.
func (a *App) Start() error {
	if err := a.admit(); err != nil {
		return err
	}
	return a.startDirect()
}

// admit does what must come before any request is served, and cannot be done by
// `caddy validate`. Caddy starts apps in any order, so a request may get here before Start.
func (a *App) admit() error {
	a.admission.Do(func() {
		if a.refusal = a.judgeHandlers(); a.refusal == nil {
			a.refusal = a.lockStateDirs()
		}
	})
	return a.refusal
}

func (a *App) lockStateDirs() error {
	a.locks = map[string]*stateDirLock{}
	for name, in := range a.instances {
		lock, err := lockStateDir(in.settings.StateDir)
		if err != nil {
			return fmt.Errorf("shield %s: %w", name, err)
		}
		a.locks[name] = lock
	}
	return nil
}

// Stop implements [caddy.App]. Shields and ports stop when no config uses them.
func (*App) Stop() error { return nil }

// Cleanup lets go of the ports, the shields and their folders. Caddy calls it after the http
// app has stopped, so the ports serve on through its shutdown_delay.
func (a *App) Cleanup() error {
	a.admission.Do(func() { a.refusal = errors.New("the config was not started") })
	var closing sync.WaitGroup
	for _, site := range a.direct {
		closing.Go(site.close)
	}
	closing.Wait()
	for _, in := range a.instances {
		in.release()
	}
	for _, lock := range a.locks {
		lock.release()
	}
	return nil
}

// httpApp returns the config's, which is empty if there are no sites. It must not be
// called while this app is being provisioned.
func (a *App) httpApp() *caddyhttp.App {
	loaded, err := a.ctx.AppIfConfigured("http")
	if err != nil {
		return new(caddyhttp.App)
	}
	return loaded.(*caddyhttp.App)
}

// A binding ties a handler to its shield, and to the config that both are in.
type binding struct {
	app *App
	in  *instance
}

// bind finds the shield that a handler names, and refuses a config whose sites would leak.
func bind(ctx caddy.Context, shield string) (binding, error) {
	if err := checkExpands("the shield's name", shield); err != nil {
		return binding{}, err
	}
	loaded, err := ctx.App(appName)
	if err != nil {
		return binding{}, err
	}
	app, name := loaded.(*App), shieldName(shield)
	switch in, ok := app.instances[name]; {
	case ok:
		return binding{app, in}, app.refuseLeaks(ctx)
	case len(app.instances) == 0:
		return binding{}, fmt.Errorf("there is no shield: add %s to the global options", appName)
	}
	return binding{}, fmt.Errorf("there is no shield %q, only: %s", name, strings.Join(slices.Sorted(maps.Keys(app.instances)), ", "))
}

// awaitAdmission fails for a request that has reached a config which is not going to start.
func (b binding) awaitAdmission() error {
	if err := b.app.admit(); err != nil {
		return caddyhttp.Error(http.StatusServiceUnavailable, err)
	}
	return nil
}

var (
	_ caddy.App          = (*App)(nil)
	_ caddy.Provisioner  = (*App)(nil)
	_ caddy.CleanerUpper = (*App)(nil)
)
