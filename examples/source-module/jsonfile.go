// Package jsonfile is a source for Configshield in a Go module of its own. It serves
// one small file of the form {"<document>": {"<key>": …}}. Build it in with
//
//	./xcaddy.sh --with example.com/configshield-jsonfile@v0.0.0=$PWD/examples/source-module
package jsonfile

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"os"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/configshield/configshield/caddymodule"
	"github.com/configshield/configshield/hypercache"
)

func init() { caddy.RegisterModule(new(Source)) }

// Source reads every document from one file.
type Source struct {
	Path string `json:"path"`

	// How often to look for a change. Default: 1s.
	Poll caddy.Duration `json:"poll,omitempty"`
}

// CaddyModule returns the Caddy module information.
func (*Source) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "config_shield.sources.jsonfile", New: func() caddy.Module { return new(Source) }}
}

// UnmarshalCaddyfile implements [caddyfile.Unmarshaler].
//
//	source jsonfile <path> {
//		poll <duration>
//	}
func (s *Source) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	if d.Next(); !d.AllArgs(&s.Path) {
		return d.ArgErr()
	}
	for d.NextBlock(0) {
		var text string
		if d.Val() != "poll" || !d.AllArgs(&text) {
			return d.Err("expected: poll <duration>")
		}
		poll, err := caddy.ParseDuration(text)
		if err != nil {
			return d.WrapErr(err)
		}
		s.Poll = caddy.Duration(poll)
	}
	return nil
}

// Validate implements [caddy.Validator].
func (s *Source) Validate() error {
	if s.Path == "" || s.Poll < 0 {
		return errors.New("want a path, and a poll above zero")
	}
	return nil
}

// OpenSource implements [caddymodule.SourceModule].
func (s *Source) OpenSource(caddymodule.SourceOptions) (hypercache.Source, error) { return s, nil }

func (s *Source) read() (documents map[string]map[string]json.RawMessage, err error) {
	data, err := os.ReadFile(s.Path)
	if err != nil {
		return nil, err
	}
	if err := json.Unmarshal(data, &documents); err != nil {
		return nil, fmt.Errorf("%s: %w", s.Path, err)
	}
	return documents, nil
}

// Fetch implements [hypercache.Source]. After an error the shield keeps what it has.
func (s *Source) Fetch(_ context.Context, req hypercache.Request) (hypercache.Response, error) {
	documents, err := s.read()
	if err != nil {
		return hypercache.Response{}, err
	}
	body, found := documents[req.Document][req.Key]
	if !found {
		// A file that was emptied by mistake would say the same.
		return hypercache.Response{}, hypercache.ErrMaybeGone
	}
	return hypercache.Response{Body: body, Location: s.Path}, nil
}

// The rest is optional.

// Keys implements [hypercache.Lister], for warming.
func (s *Source) Keys(_ context.Context, document string) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		documents, err := s.read()
		if err != nil {
			yield("", err)
			return
		}
		for key := range documents[document] {
			if !yield(key, nil) {
				return
			}
		}
	}
}

// Watch implements [hypercache.Watcher]. The zero Change stands for all documents.
func (s *Source) Watch(ctx context.Context, notify func(hypercache.Change)) {
	ticker := time.NewTicker(cmp.Or(time.Duration(s.Poll), time.Second))
	defer ticker.Stop()
	var seen [sha256.Size]byte
	for {
		if data, err := os.ReadFile(s.Path); err == nil && sha256.Sum256(data) != seen {
			seen = sha256.Sum256(data)
			notify(hypercache.Change{})
		}
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
	}
}

// Diagnose implements [caddymodule.Diagnoser].
func (s *Source) Diagnose(context.Context) error {
	documents, err := s.read()
	if err == nil && len(documents) == 0 {
		return &hypercache.AbilityError{Err: errors.New(s.Path + " holds no document"), Remedy: `Write it as {"<document>": {"<key>": …}}.`}
	}
	return err
}

var (
	_ caddymodule.SourceModule = (*Source)(nil)
	_ caddyfile.Unmarshaler    = (*Source)(nil)
	_ hypercache.Lister        = (*Source)(nil)
	_ hypercache.Watcher       = (*Source)(nil)
	_ caddymodule.Diagnoser    = (*Source)(nil)
)
