package shield

import (
	"encoding/json"
	"log/slog"
	"slices"
	"time"

	"github.com/configshield/configshield/flagdefs"
	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/hypercache/redistier"
	"github.com/configshield/configshield/hypercache/s3tier"
	"github.com/configshield/configshield/internal/metrics"
	"github.com/configshield/configshield/internal/sites"
	"github.com/configshield/configshield/purge"
	"github.com/configshield/configshield/remoteconfig"
	"github.com/configshield/configshield/source/httpsource"
	"github.com/configshield/configshield/source/postgres"
	"github.com/configshield/configshield/teamauth"
	"github.com/configshield/configshield/upkeep"
)

// A Config is a shield's settings with nothing left to look up. In the options
// of other packages, the fields that connect one part to another are New's to
// fill in.
type Config struct {
	Name, Prefix string
	// StateDir is this shield's own folder.
	StateDir   string
	StateLimit int64

	// At most one source is set.
	Dir      string
	HTTP     *httpsource.Options
	Postgres *postgres.Options
	PostHog  *PostHog

	Stores
	Cache hypercache.Options
	// Documents tunes built-in kinds; any other name declares one.
	Documents            map[string]hypercache.Timing
	MaxSites, MaxStreams int

	Cloudflare *purge.Cloudflare
	Upkeep     upkeep.Options
	ListEvery  time.Duration

	Metrics        *metrics.Collector
	PostHogMetrics bool
	// Shown is the configuration as the control API shows it.
	Shown json.RawMessage
	// OnChange is told of each change that this node makes. It must not block.
	OnChange func(hypercache.Event)
	Logger   *slog.Logger
}

// Stores are a set of Redis servers and a bucket, each optional.
type Stores struct {
	Redis, FlagsRedis *redistier.Options
	S3                *s3tier.Options
	S3Timeout         time.Duration
}

// PostHog is an instance to read from.
type PostHog struct {
	URL, Assets string
	Stores
}

// FlagDocuments returns the names of the flag kinds.
func FlagDocuments() []string {
	return []string{flagdefs.Service, flagdefs.WithCohorts, flagdefs.WithoutCohorts}
}

// hiddenDocuments returns the kinds that a shield keeps for its own use.
func hiddenDocuments() []string { return []string{sites.Document, flagdefs.Verdict} }

// IsBuiltIn reports whether a kind of document is not the user's to declare.
func IsBuiltIn(document string) bool {
	return document == remoteconfig.Document || document == teamauth.Document ||
		slices.Contains(FlagDocuments(), document) || slices.Contains(hiddenDocuments(), document)
}

// announcesChanges reports whether a change is heard of without being asked for.
func (c *Config) announcesChanges() bool {
	return c.HTTP == nil && c.PostHog == nil && (c.Postgres == nil || c.Postgres.Listen != "")
}
