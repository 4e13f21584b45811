package remoteconfig

import (
	"context"
	"net/http"
	"time"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/public"
	"github.com/configshield/configshield/internal/reply"
	"github.com/configshield/configshield/internal/secretkey"
)

// DefaultBrowserTTL is PostHog's own.
const DefaultBrowserTTL = public.DefaultBrowserTTL

// HandlerOptions configure the handler of one site.
type HandlerOptions struct {
	// BrowserTTL is how long browsers keep a reply, out of reach of any purge.
	// Zero is [DefaultBrowserTTL]; a negative one is no time at all.
	BrowserTTL time.Duration
	// CDNTTL is how long the CDN keeps a reply. Zero is BrowserTTL; a negative
	// one is no time at all.
	CDNTTL time.Duration
	// Public lets shared caches keep even the documents that their source marks as private.
	Public bool
	// Compressor, if set, is given the bodies that are often asked for.
	Compressor *reply.Compressor
	// PassThru makes Serve return 0, with w untouched, for a key that is known to
	// have no document. One that could not be looked up still gets 503.
	PassThru bool
	// NoEvents leaves the event stream out of the routes of [Handler.Serve].
	NoEvents bool
}

func (o HandlerOptions) caching() public.Options {
	return public.Options{BrowserTTL: o.BrowserTTL, CDNTTL: o.CDNTTL, Public: o.Public}
}

// A Handler serves the config routes of one site.
type Handler struct {
	configs    *Configs
	caching    *public.Caching
	compressor *reply.Compressor
	passThru   bool
	noEvents   bool

	// running is done once streams must end.
	running  context.Context
	shutdown context.CancelFunc
}

// Handler returns a handler for one site. It starts nothing.
func (c *Configs) Handler(opts HandlerOptions) *Handler {
	h := &Handler{configs: c, caching: public.NewCaching(c.store, c.shield, opts.caching()), compressor: opts.Compressor, passThru: opts.PassThru, noEvents: opts.NoEvents}
	h.running, h.shutdown = context.WithCancel(context.Background())
	return h
}

// Serve answers these routes, and returns the status:
//
//	/remote_config/<token>
//	/remote_config/<token>/events
//	/array/<token>/config
//	/array/<token>/config.js
//
// For any other path it returns 0 and leaves w untouched. Once it has returned,
// nothing holds a string of r's, so a server may use their memory again.
func (h *Handler) Serve(w http.ResponseWriter, r *http.Request) (status int) {
	rt, token := routeOf(r.URL)
	if rt == notOurs || rt == routeEvents && h.noEvents {
		return 0
	}
	if valid := hypercache.ValidKey(token); !valid || !public.IsRead(r) {
		if h.passThru && reply.IsMissing(h.configs.Check(r.Context(), token)) {
			return 0
		}
		return public.AnswerWithoutDocument(w, r, valid)
	}
	a, err := h.configs.answer(r.Context(), token, r.Header)
	if h.passThru && reply.IsMissing(err) {
		return 0
	}
	public.AllowAnyOrigin(w.Header())
	if err != nil {
		if secretkey.Is(token) {
			// It is well formed, and was not looked up so that it is written nowhere.
			return public.Refuse(w, reply.ProblemOf(hypercache.ErrNotFound))
		}
		return h.caching.Failed(w, err, a.info, Document, token)
	}
	if rt == routeEvents {
		return h.serveEvents(w, r, token, a)
	}
	if rt == routeScript {
		a.variant |= asScript
	}
	body, err := a.reply(token, a.variant)
	if err != nil {
		return public.Refuse(w, reply.ProblemOf(hypercache.ErrUnavailable))
	}
	h.caching.Found(w.Header(), a.audience, a.tags[:], a.info)
	status = body.Serve(w, r, h.compressor)
	h.configs.cache.Reweigh(token, a.info)
	return status
}

// Shutdown ends the handler's event streams, and later ones after their first
// event; clients then reconnect by themselves. It does not wait, and the other
// routes go on working.
func (h *Handler) Shutdown() { h.shutdown() }
