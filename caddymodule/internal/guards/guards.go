// Package guards finds out what the rules of a Caddy site mean for our handlers in it.
// There is one rule:
//
//   - A handler is open if nothing that applies to its paths looks at the caller.
//   - If something that looks at the caller runs first, its replies are private.
//   - If something would refuse a caller but runs too late, or covers only some of a
//     document's URLs, the config must not load.
//   - A public handler is for everybody, whatever else the site does.
//
// The package reads a server's routes (server.go), and makes up requests for the paths that
// they name (samples.go, site.go). It follows each request through the routes with Caddy's own
// matchers and rewrites (walk.go), and follows both answers where a matcher asks about the
// caller. It then looks at what ran before our handlers (servings.go) and after them (late.go).
// It serves nothing, and knows nothing of the cache.
package guards

import (
	"maps"
	"net/http"
	"slices"
	"strconv"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// A Handler is one of ours.
type Handler interface {
	// Describe must work before the handler is provisioned.
	Describe() Description
}

// A Description says which requests a handler answers, and how it is written.
type Description struct {
	// Directive, Arguments and Block are its Caddyfile, less any matcher and any secret.
	Directive        string
	Arguments, Block []string
	// Patterns are for a path matcher that covers all that it answers. It may have none.
	Patterns []string

	// Methods are those that are worth trying.
	Methods []string
	// Paths returns every way to spell a request for a key.
	Paths func(key string) []string
	// Answers names the document that a request gets, or returns "" for one that gets
	// none. The name is the same for all of a document's URLs, and in every handler.
	// It is nil for a handler that only lets callers in.
	Answers func(*http.Request) string
	// Key holds the placeholders that Answers reads.
	Key string

	Public bool
	// MayPass is set if a request that it Answers can also reach the next handler.
	MayPass bool
	// ReadsAuthorization is set if it needs that header, which basic_auth then cannot have.
	ReadsAuthorization bool
	// Allow holds the address ranges to which it limits itself, if any.
	Allow []string
}

// A Verdict is what a site means for one handler.
type Verdict struct {
	Handler Handler
	// Site names the site, as in "example.com" or ":8080".
	Site string
	// Private says why replies must stay out of shared caches, or is empty.
	Private string
	// Guarded says how the site may keep somebody from the handler's documents, or is empty.
	Guarded string
	// KeyIsPersonal is set if callers of one URL can get different documents.
	KeyIsPersonal bool
	// Shared lists URLs whose replies a CDN may keep, and some that it may not. It changes
	// when a rule changes what the CDN may hold.
	Shared []string
}

// A Checker judges the sites of one config.
type Checker struct {
	web        *caddyhttp.App
	handshakes map[*caddyhttp.Server][]handshake
}

// NewChecker must be called while the first of our handlers is being provisioned. Later,
// the servers' TLS policies no longer show which hosts they are for.
func NewChecker(web *caddyhttp.App) *Checker {
	c := &Checker{web: web, handshakes: map[*caddyhttp.Server][]handshake{}}
	for _, server := range web.Servers {
		c.handshakes[server] = handshakesOf(server)
	}
	return c
}

// Check returns a verdict for each handler that it finds, or why the config must not load.
// It reads routes that are not provisioned yet from their JSON, and the verdicts for those
// are about copies of the handlers.
func (c *Checker) Check(ctx caddy.Context) (verdicts []Verdict, _ error) {
	for _, name := range slices.Sorted(maps.Keys(c.web.Servers)) {
		config := c.web.Servers[name]
		server := readServer(ctx, config, c.handshakes[config])
		// Its port differs between nodes, and Caddy's name for it changes when a site is added.
		server.name = strconv.Itoa(len(verdicts))
		found, err := judge(server)
		if err != nil {
			return nil, err
		}
		verdicts = append(verdicts, found...)
	}
	return verdicts, nil
}
