package caddymodule

import "github.com/configshield/configshield/internal/schema"

// A field with an args tag is also a line in the Caddyfile: see taggedLines.

// A Shield is one cache with its source, its tiers and its CDN. Every field is
// optional, and every value may hold global placeholders such as {env.X} and
// {file./run/secrets/x}.
type Shield struct {
	// Where documents come from. Without a source they are only published
	// through the control API, and never expire.
	Source *Source `json:"source,omitempty"`

	// Names the source, for a fleet whose nodes reach it in different ways, as through
	// replicas. Default: its address, with its headers, paths and queries.
	SourceID string `json:"source_id,omitempty" args:"<name>"`

	// Takes Redis, S3, the purge and the flag settings from PostHog's
	// environment variables, where they are not given here.
	FromEnv bool `json:"from_env,omitempty" args:""`

	// The most that documents may take in memory. Default: 256MiB.
	Memory Size `json:"memory,omitempty" args:"<size>"`

	// The folder for last-known-good copies and unfinished work. One process
	// uses it at a time. Default: configshield in Caddy's data directory.
	StateDir string `json:"state_dir,omitempty"`

	// The most that last-known-good copies may take there. Default: 1GiB.
	StateLimit Size `json:"state_limit,omitempty" args:"<size>"`

	// The Redis that the nodes of a fleet share.
	Redis *Redis `json:"redis,omitempty"`

	// A second Redis that flag documents are also written to, and read from first.
	FlagsRedis *Redis `json:"flags_redis,omitempty"`

	// The bucket that outlives Redis's data.
	S3 *S3 `json:"s3,omitempty"`

	// What every Redis key and S3 object begins with. Default: configshield.
	Prefix string `json:"prefix,omitempty"`

	// How old a document may be before a request for it makes the shield ask
	// the source again, in the background. Default: 60s.
	Revalidate Duration `json:"revalidate,omitempty" args:"<duration>"`

	// The largest document, unpacked. Default: 16MiB.
	MaxDocument Size `json:"max_document,omitempty" args:"<size>"`

	// How many lookups a second, per node, may go to S3 and the source and find
	// no team. Default: 100.
	UnknownRate Count `json:"unknown_rate,omitempty" args:"<per-second>"`

	// How many documents a second, per node, are fetched again after a version
	// bump or after the source has missed changes. Default: 200.
	RefillRate Count `json:"refill_rate,omitempty" args:"<per-second>"`

	// The most event streams that a node keeps open. Default: 4096.
	MaxStreams Count `json:"max_streams,omitempty" args:"<count>"`

	// The most sites that a node learns for one PostHog project. Default: 1000.
	MaxSites Count `json:"max_sites,omitempty" args:"<count>"`

	// Settings for built-in documents, and the documents that you declare, by name.
	Documents map[string]*Document `json:"documents,omitempty"`

	// The CDN to purge when a document changes.
	Purge *Purge `json:"purge,omitempty"`

	// Warming and the scheduled jobs.
	Upkeep *Upkeep `json:"upkeep,omitempty"`

	// Ports of the shield's own, for a CDN or a load balancer.
	Direct []Direct `json:"direct,omitempty"`

	// Also emits metrics under PostHog's names.
	PostHogMetrics bool `json:"posthog_metrics,omitempty" args:""`
}

// A Source is where documents come from. Set exactly one of its kinds. In JSON that
// is the name of a module in the namespace config_shield.sources, with its settings.
type Source struct {
	Dir      *DirSource      `json:"dir,omitempty"`
	HTTP     *HTTPSource     `json:"http,omitempty"`
	PostHog  *PostHogSource  `json:"posthog,omitempty"`
	Postgres *PostgresSource `json:"postgres,omitempty"`

	// Module is a source that is not built in.
	Module SourceModule `json:"-"`

	// The deadline for fetching one document. Default: 5s.
	Timeout Duration `json:"timeout,omitempty" args:"<duration>"`
}

// A DirSource reads and watches <path>/<document>/<key>.json.
type DirSource struct {
	Path string `json:"path"`
}

// An HTTPSource asks for <url>/<document>/<key>, with nothing from the caller.
type HTTPSource struct {
	URL URL `json:"url"`

	// Headers to send with every request.
	Headers map[string][]Secret `json:"headers,omitempty"`

	// A PEM file of the certificates to trust in place of the system's.
	CAFile string `json:"ca_file,omitempty" args:"<path>"`
}

// A PostHogSource reads from a PostHog instance.
type PostHogSource struct {
	// The address of its public routes.
	URL URL `json:"url"`

	// Where /array/ and /static/ live, if elsewhere, as in PostHog Cloud.
	Assets URL `json:"assets,omitempty" args:"<url>"`

	// A PEM file of the certificates to trust in place of the system's.
	CAFile string `json:"ca_file,omitempty" args:"<path>"`

	// PostHog's own caches. They are only read, and are tried before its routes.
	Redis      *Redis `json:"redis,omitempty"`
	FlagsRedis *Redis `json:"flags_redis,omitempty"`
	S3         *S3    `json:"s3,omitempty"`

	// Takes those three from PostHog's environment variables.
	FromEnv bool `json:"from_env,omitempty" args:""`
}

// A PostgresSource runs your queries.
type PostgresSource struct {
	// A postgres:// URL or a keyword/value string.
	DSN Secret `json:"dsn"`

	// By document, SQL that takes the key as $1 and returns one JSON value or no row.
	Queries map[string]string `json:"queries,omitempty"`

	// By document, SQL that lists the keys, for warming.
	Keys map[string]string `json:"keys,omitempty"`

	// The channel on which changes are announced, as "<document>/<key>".
	Listen string `json:"listen,omitempty" args:"<channel>"`
}

// Redis is a server, a Cluster or a Sentinel group.
type Redis struct {
	// A redis://, rediss:// or unix:// URL. With a cluster or sentinels it
	// gives only the user, password, database and use of TLS.
	URL URL `json:"url"`

	// The deadline for each call. Default: 250ms.
	Timeout Duration `json:"timeout,omitempty" args:"<duration>"`

	// A PEM file of the certificates to trust in place of the system's.
	CAFile string `json:"ca_file,omitempty" args:"<path>"`

	// Some nodes of a Redis Cluster.
	Cluster []string `json:"cluster,omitempty" args:"<addr>..."`

	// The name under which the sentinels know the master, and their addresses.
	SentinelMaster string   `json:"sentinel_master,omitempty"`
	Sentinels      []string `json:"sentinels,omitempty"`

	// The credentials of the sentinels themselves, if they want any.
	SentinelUsername string `json:"sentinel_username,omitempty" args:"<name>"`
	SentinelPassword Secret `json:"sentinel_password,omitempty" args:"<secret>"`
}

// S3 is a bucket.
type S3 struct {
	Bucket string `json:"bucket"`

	// The server's URL. Default: AWS.
	Endpoint URL `json:"endpoint,omitempty" args:"<url>"`

	// Default: AWS_REGION, or else what the server says.
	Region string `json:"region,omitempty" args:"<region>"`

	// Without these, the usual AWS credential chain is used.
	AccessKey Secret `json:"access_key,omitempty" args:"<key>"`
	SecretKey Secret `json:"secret_key,omitempty" args:"<secret>"`

	// A PEM file of the certificates to trust in place of the system's.
	CAFile string `json:"ca_file,omitempty" args:"<path>"`

	// The deadline for each call. Default: 2s.
	Timeout Duration `json:"timeout,omitempty" args:"<duration>"`
}

// A Document tunes a built-in kind of document, or declares your own.
type Document struct {
	// How long tiers keep a document after the source last confirmed it.
	TTL Duration `json:"ttl,omitempty" args:"<duration>"`

	// How long "no such team" is kept. Default: 1d.
	MissTTL Duration `json:"miss_ttl,omitempty" args:"<duration>"`

	// Default: the shield's.
	Revalidate Duration `json:"revalidate,omitempty" args:"<duration>"`

	// How many replaced copies to keep for each key, up to 100. Default: 10.
	// Documents that grant access have none.
	History Copies `json:"history,omitempty" args:"<count>"`

	// The path at an http source, with {key}. Default: /<document>/{key}.
	Path string `json:"path,omitempty" args:"<template>"`

	// A JSON Schema file. A document that fails it is refused, whether it is
	// published or comes from the source.
	Schema string `json:"schema,omitempty" args:"<file>"`

	schema *schema.Schema // set in resolved settings
}

// Purge names the CDN.
type Purge struct {
	Cloudflare *Cloudflare `json:"cloudflare,omitempty"`
}

// Cloudflare is a zone to purge.
type Cloudflare struct {
	// The zone's ID.
	Zone string `json:"zone" args:"<id>"`

	// A token with the Cache Purge permission.
	APIToken Secret `json:"api_token" args:"<token>"`

	// The hosts that serve the shield. Purges by URL need them.
	Domains []string `json:"domains,omitempty" args:"<host>..."`

	// tag (default), or url to purge a config's addresses as well as its tag.
	By string `json:"by,omitempty" args:"tag|url"`

	// free (default), pro, business or enterprise. It sets the pace.
	Plan string `json:"plan,omitempty" args:"free|pro|business|enterprise"`

	// The API's address, for a proxy or a test.
	BaseURL URL `json:"base_url,omitempty" args:"<url>"`
}

// Upkeep tunes warming and the scheduled jobs. An interval may be "off".
type Upkeep struct {
	// Keys a second for warm, verify and cleanup. Default: 10000.
	Rate Count `json:"rate,omitempty" args:"<per-second>"`

	// Keys a second for scheduled jobs. Default: 200.
	JobRate Count `json:"job_rate,omitempty" args:"<per-second>"`

	// Keys worked on at a time. Default: 64; with a postgres source, 8 for each
	// connection, up to 128.
	Concurrency Count `json:"concurrency,omitempty" args:"<count>"`

	// When a scheduled run stops; the next goes on from there. Default: 10m.
	TimeLimit Duration `json:"time_limit,omitempty" args:"<duration>"`

	// How often documents near expiry are fetched again, how near, and how
	// many. Defaults: 1h, 24h, 5000.
	RefreshEvery     Interval `json:"refresh_every,omitempty" args:"<duration>|off"`
	RefreshThreshold Duration `json:"refresh_threshold,omitempty" args:"<duration>"`
	RefreshLimit     Count    `json:"refresh_limit,omitempty" args:"<count>"`

	// How often Redis's set of expiries is cleaned. Default: 1d.
	PruneEvery Interval `json:"prune_every,omitempty" args:"<duration>|off"`

	// How often tiers are compared with the source and repaired, and for what
	// share of the keys. Defaults: 1h, 0.1.
	VerifyEvery  Interval `json:"verify_every,omitempty" args:"<duration>|off"`
	VerifySample Share    `json:"verify_sample,omitempty" args:"<share>"`

	// How long after a change the tiers may still disagree. Default: 5m.
	Grace Interval `json:"grace,omitempty" args:"<duration>|off"`

	// How many of the most read keys are saved for a restart, and how often.
	// Defaults: 10000, 1m.
	HotKeys   Count    `json:"hot_keys,omitempty" args:"<count>"`
	SaveEvery Interval `json:"save_every,omitempty" args:"<duration>|off"`

	// What share of them must be back in memory for the node to be ready, and
	// how long to wait for that. Defaults: 0.9, 30s.
	ReadyShare   Share    `json:"ready_share,omitempty" args:"<share>"`
	ReadyTimeout Duration `json:"ready_timeout,omitempty" args:"<duration>"`

	// How often the source's keys are listed, so that real teams bypass
	// unknown_rate. Default: 10m.
	ListEvery Interval `json:"list_every,omitempty" args:"<duration>|off"`
}
