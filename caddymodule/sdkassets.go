package caddymodule

import (
	"cmp"
	"fmt"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/hypercache/disktier"
	"github.com/configshield/configshield/internal/public"
	"github.com/configshield/configshield/internal/sdk"
	"github.com/configshield/configshield/internal/sdkassets"
)

// SDKAssets serves what posthog-js loads besides its config: the files under
// /static/, and the lists of surveys, early access features, web experiments and
// product tours. Its shield's source must be posthog. Other paths and methods go to
// the next handler, as do files that the shield does not keep.
type SDKAssets struct {
	// The shield's name. Default: default.
	Shield string `json:"shield,omitempty"`
	TTLs

	documentHandler
}

// CaddyModule returns the Caddy module information.
func (*SDKAssets) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.sdk_assets", New: func() caddy.Module { return new(SDKAssets) }}
}

// UnmarshalCaddyfile implements [caddyfile.Unmarshaler].
//
//	sdk_assets [<matcher>] [<shield>] {
//		browser_ttl <duration>
//		cdn_ttl <duration>
//		private | public
//	}
func (h *SDKAssets) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	return parseDirective(d, &h.Shield, taggedLines(h))
}

// Provision implements [caddy.Provisioner].
func (h *SDKAssets) Provision(ctx caddy.Context) error {
	if err := h.attach(ctx, h, h.Shield); err != nil {
		return err
	}
	in := h.in
	assets, err := in.assets()
	if err != nil {
		return err
	}
	opts, err := h.options(in)
	if err != nil {
		return err
	}
	handler := assets.Handler(public.Options{BrowserTTL: opts.BrowserTTL, CDNTTL: opts.CDNTTL, Public: opts.Public}, in.compressor)
	h.serve, h.document, h.kinds, h.ttls = handler.Serve, sdkassets.Document, append([]string{sdk.FileDocument}, sdk.Lists...), h.TTLs
	return nil
}

// registerAssets waits for a handler that wants them, so that warming and
// verifying a shield without one asks PostHog for nothing more.
func (in *instance) registerAssets() (*sdkassets.Assets, error) {
	s := in.settings
	if !s.hasPostHog() {
		return nil, fmt.Errorf("sdk_assets needs a shield with source posthog, and shield %s has none", in.name)
	}
	return sdkassets.Register(in.store, sdkassets.Options{
		Shield: in.name, Source: in.source, Timing: s.documentTimings(), CheckToken: in.configs.Check,
		Room: min(cmp.Or(s.Memory.value(), hypercache.DefaultMemory), cmp.Or(s.StateLimit.value(), disktier.DefaultLimit)),
	})
}

func (s *Shield) hasPostHog() bool { return s.Source != nil && s.Source.PostHog != nil }
