package caddymodule

import (
	"net/http"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"github.com/configshield/configshield/caddymodule/internal/guards"
	"github.com/configshield/configshield/internal/public"
	"github.com/configshield/configshield/internal/reply"
)

// A documentHandler is what the handlers that serve documents have in common.
type documentHandler struct {
	binding
	// module is the handler that this is a part of.
	module guards.Handler
	// server is nil for a handler that was provisioned outside one.
	server *caddyhttp.Server

	serve func(http.ResponseWriter, *http.Request) (status int)
	// document names the kind that a request asks for.
	document func(*http.Request) string
	// key is nil unless it comes from a placeholder.
	key func(*http.Request) string
	// kinds are those whose replies can be public, and ttls their settings.
	kinds []string
	ttls  TTLs

	// These two are set when the config is admitted, before any request is served.
	verdict guards.Verdict
	private bool
}

// attach makes p a part of module, and has it judged with the rest of the config.
func (p *documentHandler) attach(ctx caddy.Context, module guards.Handler, shield string) (err error) {
	if p.binding, err = bind(ctx, shield); err != nil {
		return err
	}
	p.module = module
	p.server, _ = ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
	p.app.handlers = append(p.app.handlers, p)
	return nil
}

func (p *documentHandler) setVerdict(v guards.Verdict) {
	p.verdict = v
	// No setting makes it safe for a CDN to give one tenant's document to the next.
	p.private = p.ttls.Private || v.Private != "" || p.key != nil && v.KeyIsPersonal
}

func always(document string) func(*http.Request) string {
	return func(*http.Request) string { return document }
}

// A serverWriter is the writer as the server made it.
type serverWriter struct{ *caddyhttp.IdleTimeoutWriter }

// Unmediated implements [reply.Unmediated].
func (serverWriter) Unmediated() {}

// markServerWriter tells the server's own wrapper from those of middleware. Where the
// server has made one, the timeouts directive makes no other.
func (p *documentHandler) markServerWriter(w http.ResponseWriter) http.ResponseWriter {
	if own, ok := w.(*caddyhttp.IdleTimeoutWriter); ok && p.server != nil && p.server.WriteIdleTimeout > 0 {
		return serverWriter{own}
	}
	return w
}

// ServeHTTP implements [caddyhttp.MiddlewareHandler].
func (p *documentHandler) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if err := p.awaitAdmission(); err != nil {
		return err
	}
	site := public.SiteOf(w.Header(), p.private)
	switch p.serve(site.Wrap(p.markServerWriter(w)), r) {
	case 0:
		return next.ServeHTTP(w, r)
	case http.StatusNotModified:
		p.in.metrics.NotModified(p.document(r))
	}
	if p.server == nil || p.server.Logs == nil {
		return nil
	}
	fields, _ := r.Context().Value(caddyhttp.ExtraLogFieldsCtxKey).(*caddyhttp.ExtraLogFields)
	if tier, stale, ok := reply.ParseCacheStatus(w.Header()); ok && fields != nil {
		fields.Set(zap.String("shield_tier", tier.String()))
		fields.Set(zap.Bool("shield_stale", stale))
		if p.key != nil {
			fields.Set(zap.String("shield_key", p.key(r)))
		}
	}
	return nil
}
