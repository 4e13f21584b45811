package purge

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/configshield/configshield/hypercache"
)

const defaultBaseURL = "https://api.cloudflare.com/client/v4"

// Options configure an [Outbox]. It needs Redis or StateDir, and is safest
// with both.
type Options struct {
	// Shield is the name from which cache tags are derived.
	Shield     string
	Cloudflare Cloudflare

	// Redis, if not nil, holds the outbox and the pace for all nodes. The
	// caller closes it after [Outbox.Run] has returned.
	Redis redis.UniversalClient
	// Prefix starts every Redis key, as in "configshield:default:".
	Prefix string
	// StateDir holds the outbox when there is no Redis, and what cannot be
	// handed back to Redis at shutdown. It also has a record of what the CDN may hold.
	StateDir string

	// HTTPClient lends its transport to calls to Cloudflare. It may be nil.
	HTTPClient *http.Client
	// Logger defaults to [slog.Default].
	Logger *slog.Logger
}

// Cloudflare says which zone to purge, and how.
type Cloudflare struct {
	// Zone is the zone's ID, not its name.
	Zone string
	// Token is an API token that may purge the zone's cache.
	Token string
	// Domains are the hosts that serve the shield, with or without a scheme.
	// Only purges by URL need them.
	Domains []string
	// By defaults to [ByTag].
	By Method
	// BaseURL is the API's address, including /client/v4.
	BaseURL string
	// Plan sets the pace. It defaults to [Free].
	Plan Plan
}

// A Method is a way to name what Cloudflare should remove.
type Method string

// A purge by tag removes every copy of a document, and every change gets one. ByURL also
// purges a config's addresses, for copies that the CDN holds without their tags.
const (
	ByTag Method = "tag"
	ByURL Method = "url"
)

// A Plan is a Cloudflare plan.
type Plan string

// The plans, which differ in how fast they may purge.
const (
	Free       Plan = "free"
	Pro        Plan = "pro"
	Business   Plan = "business"
	Enterprise Plan = "enterprise"
)

// normalize fills in defaults and turns each domain into a URL with no
// trailing slash. Its errors quote no value that might be a misplaced secret.
func (c Cloudflare) normalize() (Cloudflare, error) {
	c.Zone, c.Token = strings.TrimSpace(c.Zone), strings.TrimSpace(c.Token)
	c.By, c.Plan = cmp.Or(c.By, ByTag), cmp.Or(c.Plan, Free)
	c.BaseURL = strings.TrimRight(cmp.Or(c.BaseURL, defaultBaseURL), "/")

	base, ok := webURL(c.BaseURL)
	_, knownPlan := plans[c.Plan]
	switch {
	case !hypercache.ValidKey(c.Zone):
		return c, errors.New("zone must be the zone's ID, from its Overview page, not its name")
	case c.Token == "":
		return c, errors.New("api_token is empty")
	case !visibleASCII(c.Token):
		return c, errors.New(`api_token holds a space or a character that no token has; give the token alone, without "Bearer"`)
	case c.By != ByTag && c.By != ByURL:
		return c, fmt.Errorf("by must be tag or url, not %q", c.By)
	case !knownPlan:
		return c, fmt.Errorf("plan must be free, pro, business or enterprise, not %q", c.Plan)
	case c.By == ByURL && len(c.Domains) == 0:
		return c, errors.New("purging by url needs domains")
	case !ok || strings.ContainsAny(c.BaseURL, "?#"):
		return c, errors.New("base_url must be an http or https address with no user or query, such as " + defaultBaseURL)
	case strings.Contains(base.Path, "/config_shield/"):
		return c, errors.New("base_url is a shield's own control API, so purges would loop; give Cloudflare's address")
	}

	domains := make([]string, len(c.Domains))
	for i, domain := range c.Domains {
		domain = strings.TrimSpace(domain)
		if !strings.Contains(domain, "://") {
			domain = "https://" + domain
		}
		u, ok := webURL(domain)
		if !ok || strings.ContainsAny(domain, "?#*,") {
			return c, fmt.Errorf("domain %d of %d must be one host, such as config.example.com, with no wildcard, user or query", i+1, len(domains))
		}
		domains[i] = u.Scheme + "://" + strings.ToLower(u.Host) + strings.TrimRight(u.EscapedPath(), "/")
	}
	c.Domains = domains
	return c, nil
}

// webURL parses an absolute http or https URL that carries no credentials.
func webURL(s string) (*url.URL, bool) {
	u, err := url.Parse(s)
	return u, err == nil && (u.Scheme == "http" || u.Scheme == "https") && u.Host != "" && u.User == nil
}

func visibleASCII(s string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool { return r <= ' ' || r > '~' })
}
