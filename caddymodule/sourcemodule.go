package caddymodule

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/configshield/configshield/hypercache"
)

const sourceNamespace = appName + ".sources"

// A SourceModule is a Caddy module in the namespace config_shield.sources. To have a
// line in the Caddyfile it must also be a [caddyfile.Unmarshaler].
//
// It lives as long as its shield, which outlives every reload that leaves its settings
// alone: Provision, Validate and OpenSource run when the shield is built, and Cleanup
// when it ends. None of them may wait for the network, since Caddy must start while the
// source is down. Placeholders in exported text fields have been replaced by then.
//
// Stored documents carry a hash of the module's JSON, so a new field needs omitempty.
type SourceModule interface {
	caddy.Module

	// OpenSource returns the source, which may be the module itself. That may also be a
	// [hypercache.Watcher], a [hypercache.Lister], a [hypercache.Prober] or a [Diagnoser].
	OpenSource(SourceOptions) (hypercache.Source, error)
}

// SourceOptions are what a source knows of its shield.
type SourceOptions struct {
	// Logger writes to the log of the running config. That of a caddy.Context writes to
	// the log of the config that made it, which a reload may close.
	Logger *slog.Logger

	paths       map[string]string
	maxDocument int64
	connections *connections
}

// A Diagnoser is a source with a check of its own for the doctor, which also fetches a
// few documents from every source.
type Diagnoser interface {
	// Diagnose returns what is wrong, as a [hypercache.AbilityError] if it has a remedy.
	Diagnose(ctx context.Context) error
}

// openSource loads the module in a context that ends with the shield, and not with config.
func (in *instance) openSource(config caddy.Context) error {
	s := in.settings
	if s.Source == nil {
		return nil
	}
	config.Context = context.WithoutCancel(config.Context)
	ctx, cleanUp := caddy.NewContext(config)
	in.connections.add(cleanUp)

	id := s.Source.module().CaddyModule().ID
	settings, err := json.Marshal(s.Source.module())
	if err != nil {
		return err
	}
	module, err := ctx.LoadModuleByID(string(id), settings)
	if err == nil {
		in.source, err = module.(SourceModule).OpenSource(SourceOptions{
			Logger: in.log, paths: s.documentPaths(), maxDocument: s.MaxDocument.value(), connections: &in.connections,
		})
	}
	if err == nil && in.source == nil {
		err = errors.New("the module has opened no source")
	}
	if err != nil {
		return fmt.Errorf("source %s: %w", id.Name(), err)
	}
	return nil
}

// announcesChanges reports whether a change is heard of without being asked for. With
// no source every change is a publish, and so it is.
func (in *instance) announcesChanges() bool {
	if source := in.settings.Source; source != nil && source.Postgres != nil {
		return source.Postgres.Listen != ""
	}
	_, watches := in.source.(hypercache.Watcher)
	return watches || in.source == nil
}

func newSourceModule(name string) (SourceModule, error) {
	if info, err := caddy.GetModule(sourceNamespace + "." + name); err == nil {
		if module, ok := info.New().(SourceModule); ok {
			return module, nil
		}
		return nil, fmt.Errorf("the module %s has no method OpenSource", info.ID)
	}
	return nil, fmt.Errorf("want %s, not %q; other sources are added with xcaddy", sourceNames(), name)
}

func sourceNames() string {
	var names []string
	for _, info := range caddy.GetModules(sourceNamespace) {
		names = append(names, info.ID.Name())
	}
	return strings.Join(names[:len(names)-1], ", ") + " or " + names[len(names)-1]
}

// modules returns those that are set. Valid settings have one.
func (s *Source) modules() (modules []SourceModule) {
	add := func(module SourceModule, set bool) {
		if set {
			modules = append(modules, module)
		}
	}
	add(s.Dir, s.Dir != nil)
	add(s.HTTP, s.HTTP != nil)
	add(s.PostHog, s.PostHog != nil)
	add(s.Postgres, s.Postgres != nil)
	add(s.Module, s.Module != nil)
	return modules
}

func (s *Source) module() SourceModule { return s.modules()[0] }

func (s *Source) set(module SourceModule) {
	switch m := module.(type) {
	case *DirSource:
		s.Dir = m
	case *HTTPSource:
		s.HTTP = m
	case *PostHogSource:
		s.PostHog = m
	case *PostgresSource:
		s.Postgres = m
	default:
		s.Module = m
	}
}

// MarshalJSON implements [json.Marshaler]. The order of members is part of the source's ID.
func (s Source) MarshalJSON() ([]byte, error) {
	var members []string
	for _, module := range s.modules() {
		settings, err := json.Marshal(module)
		if err != nil {
			return nil, err
		}
		members = append(members, fmt.Sprintf("%q:%s", module.CaddyModule().ID.Name(), settings))
	}
	if s.Timeout != "" {
		timeout, _ := json.Marshal(s.Timeout) // it is a text
		members = append(members, `"timeout":`+string(timeout))
	}
	return []byte("{" + strings.Join(members, ",") + "}"), nil
}

// UnmarshalJSON implements [json.Unmarshaler].
func (s *Source) UnmarshalJSON(data []byte) error {
	var members map[string]json.RawMessage
	if err := json.Unmarshal(data, &members); err != nil {
		return fmt.Errorf("source: %w", err)
	}
	for name, value := range members {
		if err := s.unmarshalMember(strings.ToLower(name), value); err != nil {
			return fmt.Errorf("source: %s: %w", name, err)
		}
	}
	return nil
}

func (s *Source) unmarshalMember(name string, value json.RawMessage) error {
	switch {
	case string(value) == "null":
		return nil
	case name == "timeout":
		return json.Unmarshal(value, &s.Timeout)
	case len(s.modules()) > 0:
		return fmt.Errorf("want exactly one of %s", sourceNames())
	}
	module, err := newSourceModule(name)
	if err != nil {
		return err
	}
	s.set(module)
	return caddy.StrictUnmarshalJSON(value, module)
}

// unmarshalCaddyfile reads the rest of a source line. The module gets all of it but timeout.
//
//	source <module> … {
//		timeout <duration>
//		…
//	}
func (s *Source) unmarshalCaddyfile(d *caddyfile.Dispenser) error {
	if !d.NextArg() {
		return d.Errf("wrong number of arguments; expected: source <kind> <where>, of the kind %s", sourceNames())
	}
	module, err := newSourceModule(d.Val())
	if err != nil {
		return d.Errf("source: %v", err)
	}
	unmarshaler, ok := module.(caddyfile.Unmarshaler)
	if !ok {
		return d.Errf("source %s can only be set up in JSON", d.Val())
	}
	s.set(module)

	d = d.NewFromNextSegment()
	d.Next()
	d.RemainingArgs()
	for d.NextBlock(0) {
		switch {
		case d.Val() != "timeout":
			d.NextSegment()
		case s.Timeout != "":
			return d.Err("timeout is given twice in source")
		default:
			if err := taggedLines(s)["timeout"].parse(d, "timeout"); err != nil {
				return err
			}
			d.DeleteN(2)
		}
	}
	d.Reset()
	return unmarshaler.UnmarshalCaddyfile(d)
}
