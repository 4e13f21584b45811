// Package public sets the headers of replies that anybody may read: CORS, and
// how long which cache may keep them. It does not know what is served.
package public

import (
	"cmp"
	"fmt"
	"net/http"
	"time"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/cachetag"
	"github.com/configshield/configshield/internal/lib/cachecontrol"
	"github.com/configshield/configshield/internal/reply"
)

// DefaultBrowserTTL is PostHog's own.
const DefaultBrowserTTL = 5 * time.Minute

const (
	// briefTTL is the longest that a cache keeps what may soon be untrue: a
	// 404, and in the CDN a stale answer.
	briefTTL = 10 * time.Second
	// impairedTTL is the longest that the CDN keeps a reply while a change might
	// not purge it.
	impairedTTL          = time.Minute
	immutableTTL         = 365 * 24 * time.Hour
	staleWhileRevalidate = time.Minute
	staleIfError         = 24 * time.Hour

	// cdnControl is read by Cloudflare alone. CDN-Cache-Control would also
	// give its long lifetime to caches that no purge reaches.
	cdnControl = cachecontrol.Cloudflare
)

// Options say how long caches keep the replies of one handler. A negative TTL is
// no time at all.
type Options struct {
	// BrowserTTL defaults to [DefaultBrowserTTL], and CDNTTL to BrowserTTL.
	BrowserTTL, CDNTTL time.Duration
	// Public lets shared caches keep even the documents that their source marks as private.
	Public bool
}

// An Audience says who else a cache may give a reply to.
type Audience uint8

const (
	// Everyone gets the same.
	Everyone Audience = iota
	// SameOrigin is safe in Cloudflare, which ignores Vary but keys on Origin.
	SameOrigin
	// ThisCaller is for what Referer or User-Agent decided, or could have.
	ThisCaller
	// Nobody is for a guess.
	Nobody
)

// Each lists Accept-Encoding, to spare the body a header line of its own.
var (
	varyOrigin = reply.Value("Accept-Encoding, Origin")
	varyCaller = reply.Value("Accept-Encoding, Origin, Referer, User-Agent")
	cdnNever   = reply.Value("no-store")
)

// Caching holds the header values that follow from a handler's TTLs.
type Caching struct {
	store                                       *hypercache.Store
	shield                                      string
	overrulesSource                             bool
	public, private, missing                    []string
	cdnFresh, cdnImpaired, cdnStale, cdnMissing []string
}

// NewCaching returns the caching of a handler that serves from store.
func NewCaching(store *hypercache.Store, shield string, opts Options) *Caching {
	browser := cmp.Or(opts.BrowserTTL, DefaultBrowserTTL)
	cdn := cmp.Or(opts.CDNTTL, browser)
	return &Caching{
		store: store, shield: shield, overrulesSource: opts.Public,
		public:      reply.Value("public, " + maxAge(browser)),
		private:     reply.Value("private, " + maxAge(browser)),
		missing:     reply.Value("public, " + maxAge(min(browser, briefTTL))),
		cdnFresh:    cdnLifetime(cdn),
		cdnImpaired: cdnLifetime(min(cdn, impairedTTL)),
		cdnStale:    cdnLifetime(min(cdn, briefTTL)),
		cdnMissing:  reply.Value(maxAge(min(cdn, briefTTL))),
	}
}

// Immutable returns c for documents that never change.
func (c Caching) Immutable() *Caching {
	c.public = reply.Value("public, " + maxAge(immutableTTL) + ", immutable")
	c.private = reply.Value("private, " + maxAge(immutableTTL) + ", immutable")
	c.cdnFresh = cdnLifetime(immutableTTL)
	c.cdnImpaired, c.cdnStale = c.cdnFresh, c.cdnFresh
	return &c
}

func seconds(d time.Duration) int64 { return int64(max(0, d) / time.Second) }

func maxAge(ttl time.Duration) string { return fmt.Sprintf("max-age=%d", seconds(ttl)) }

// cdnLifetime has no s-maxage, which would switch both stale directives off.
func cdnLifetime(ttl time.Duration) []string {
	return reply.Value(fmt.Sprintf("%s, stale-while-revalidate=%d, stale-if-error=%d",
		maxAge(ttl), seconds(min(ttl, staleWhileRevalidate)), seconds(staleIfError)))
}

// Found sets the cache headers of a 200 or a 304.
func (c *Caching) Found(h http.Header, to Audience, tags []string, info hypercache.Info) {
	reply.SetCacheStatus(h, info)
	h["Cache-Tag"] = tags
	switch {
	case to == Nobody:
		reply.NoStore(h)
		h[cdnControl] = cdnNever
	case to == ThisCaller, info.Private() && !c.overrulesSource:
		h["Cache-Control"], h[cdnControl] = c.private, cdnNever
	case info.Stale:
		h["Cache-Control"], h[cdnControl] = c.public, c.cdnStale
	case c.store.Impaired():
		h["Cache-Control"], h[cdnControl] = c.public, c.cdnImpaired
	default:
		h["Cache-Control"], h[cdnControl] = c.public, c.cdnFresh
	}
	switch to {
	case SameOrigin:
		reply.Vary(h, varyOrigin)
	case ThisCaller, Nobody:
		reply.Vary(h, varyCaller)
	}
}

// Missing sets the cache headers of a reply that stands for no document. It is
// tagged, so that it is purged when the document appears.
func (c *Caching) Missing(h http.Header, info hypercache.Info, document, key string) {
	reply.SetCacheStatus(h, info)
	h["Cache-Control"], h[cdnControl] = c.missing, c.cdnMissing
	h["Cache-Tag"] = reply.Value(cachetag.Header(c.shield, document, key))
}

// Failed answers a read that gave an error, and returns the status.
func (c *Caching) Failed(w http.ResponseWriter, err error, info hypercache.Info, document, key string) int {
	if !reply.IsMissing(err) {
		return Refuse(w, reply.ProblemOf(err))
	}
	c.Missing(w.Header(), info, document, key)
	return reply.ProblemOf(err).SendCacheable(w)
}
