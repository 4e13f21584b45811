package caddymodule

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"path/filepath"
	"regexp"
	"slices"

	"github.com/caddyserver/caddy/v2"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/hypercache/redistier"
	"github.com/configshield/configshield/hypercache/s3tier"
	"github.com/configshield/configshield/internal/shield"
	"github.com/configshield/configshield/purge"
	"github.com/configshield/configshield/source/httpsource"
	"github.com/configshield/configshield/source/postgres"
	"github.com/configshield/configshield/upkeep"
)

const (
	defaultShield = "default"
	defaultPrefix = "configshield"
)

// A prefix is part of Redis keys, where braces have a meaning, and of paths in S3.
var prefixPattern = regexp.MustCompile(`^[\w-]+([.:/][\w-]+)*$`)

func checkName(name string) error {
	if !hypercache.ValidKey(name) {
		return fmt.Errorf("want a name of letters, digits, _ and -, not %q", name)
	}
	return nil
}

// validate finds settings that are missing or contradict each other. It holds
// both before and after placeholders are replaced.
func (s *Shield) validate() error {
	source := cmp.Or(s.Source, &Source{})
	kinds := 0
	for _, set := range []bool{source.Dir != nil, source.HTTP != nil, source.PostHog != nil, source.Postgres != nil} {
		if set {
			kinds++
		}
	}
	switch {
	case s.Source != nil && kinds != 1:
		return errors.New("source: want exactly one of dir, http, posthog and postgres")
	case source.Dir != nil && source.Dir.Path == "":
		return errors.New("source dir: the path is empty")
	case source.Postgres != nil && source.Postgres.DSN == "":
		return errors.New("source postgres: the DSN is empty")
	case s.Purge != nil && (s.Purge.Cloudflare == nil || s.Purge.Cloudflare.Zone == "" || s.Purge.Cloudflare.APIToken == ""):
		return errors.New("purge cloudflare: zone and api_token are required")
	}
	for name, document := range s.Documents {
		if err := checkName(name); err != nil {
			return fmt.Errorf("document: %w", err)
		}
		if document != nil && document.Path != "" && source.HTTP == nil {
			return fmt.Errorf("document %s: path is only for an http source", name)
		}
	}
	if source.Postgres != nil {
		for _, name := range slices.Concat(slices.Sorted(maps.Keys(source.Postgres.Queries)), slices.Sorted(maps.Keys(source.Postgres.Keys))) {
			if _, declared := s.Documents[name]; !declared && !shield.IsBuiltIn(name) {
				return fmt.Errorf("source postgres: %q is no built-in document; declare it with: document %[1]s", name)
			}
		}
	}
	return nil
}

// resolve looks up every placeholder and variable, and returns the shield's
// settings with a fingerprint that changes whenever they do.
func (s *Shield) resolve(name string) (config shield.Config, id string, err error) {
	if s, err = expanded(s); err != nil {
		return config, "", err
	}
	if err := s.readEnv(); err != nil {
		return config, "", fmt.Errorf("from_env: %w", err)
	}
	if err := cmp.Or(checkName(name), s.validate()); err != nil {
		return config, "", err
	}
	s.Prefix = cmp.Or(s.Prefix, defaultPrefix)
	if !prefixPattern.MatchString(s.Prefix) {
		return config, "", fmt.Errorf("prefix: want letters, digits, _ and -, with . : or / between them, not %q", s.Prefix)
	}
	s.StateDir = cmp.Or(s.StateDir, filepath.Join(caddy.AppDataDir(), "configshield"))

	shown, err := redacted(s)
	if err != nil {
		return config, "", err
	}
	config = shield.Config{
		Name: name, Prefix: s.Prefix, StateDir: s.ownStateDir(name), StateLimit: s.StateLimit.value(),
		Stores: stores(s.Redis, s.FlagsRedis, s.S3),
		Cache: hypercache.Options{
			Memory: s.Memory.value(), MaxDocument: s.MaxDocument.value(), Revalidate: s.Revalidate.value(),
			UnknownRate: s.UnknownRate.value(), RefillRate: s.RefillRate.value(),
		},
		Documents: map[string]hypercache.Timing{},
		MaxSites:  s.MaxSites.value(), MaxStreams: s.MaxStreams.value(), PostHogMetrics: s.PostHogMetrics,
	}
	if config.Shown, err = json.Marshal(shown); err != nil {
		return config, "", err
	}
	paths := map[string]string{}
	for name, document := range s.Documents {
		document = cmp.Or(document, &Document{})
		config.Documents[name] = hypercache.Timing{TTL: document.TTL.value(), MissTTL: document.MissTTL.value(), Revalidate: document.Revalidate.value()}
		if document.Path != "" {
			paths[name] = document.Path
		}
	}
	if s.Source != nil {
		s.Source.resolveInto(&config, paths)
		config.Cache.SourceID = fingerprint(s.Source) + fingerprint(paths)
	}
	if s.Purge != nil {
		config.Cloudflare = s.Purge.Cloudflare.options()
	}
	if s.Upkeep != nil {
		config.Upkeep, config.ListEvery = s.Upkeep.options(), s.Upkeep.ListEvery.value()
	}
	return config, name + " " + fingerprint(s), nil
}

// ownStateDir keeps shields apart on disk as their name and prefix do in Redis.
func (s *Shield) ownStateDir(name string) string {
	if s.Prefix != defaultPrefix {
		name += "@" + url.QueryEscape(s.Prefix)
	}
	return filepath.Join(s.StateDir, name)
}

func fingerprint[T any](settings T) string {
	data, _ := json.Marshal(settings) // they came from JSON
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:])
}

func (s *Source) resolveInto(config *shield.Config, paths map[string]string) {
	config.Cache.SourceTimeout = s.Timeout.value()
	switch {
	case s.Dir != nil:
		config.Dir = s.Dir.Path
	case s.HTTP != nil:
		config.HTTP = &httpsource.Options{URL: string(s.HTTP.URL), Header: http.Header{}, Paths: paths}
		for name, values := range s.HTTP.Headers {
			for _, value := range values {
				config.HTTP.Header.Add(name, string(value))
			}
		}
	case s.Postgres != nil:
		p := s.Postgres
		config.Postgres = &postgres.Options{DSN: string(p.DSN), Queries: p.Queries, Keys: p.Keys, Listen: p.Listen}
	case s.PostHog != nil:
		p := s.PostHog
		config.PostHog = &shield.PostHog{URL: string(p.URL), Assets: string(p.Assets), Stores: stores(p.Redis, p.FlagsRedis, p.S3)}
	}
}

func stores(shared, flags *Redis, s3 *S3) shield.Stores {
	s := shield.Stores{Redis: shared.options(), FlagsRedis: flags.options()}
	if s3 != nil {
		s.S3Timeout = s3.Timeout.value()
		s.S3 = &s3tier.Options{
			Endpoint: string(s3.Endpoint), Bucket: s3.Bucket, Region: s3.Region,
			AccessKey: string(s3.AccessKey), SecretKey: string(s3.SecretKey),
		}
	}
	return s
}

func (r *Redis) options() *redistier.Options {
	if r == nil {
		return nil
	}
	return &redistier.Options{
		URL: string(r.URL), Timeout: r.Timeout.value(), CAFile: r.CAFile, Cluster: r.Cluster,
		SentinelMaster: r.SentinelMaster, Sentinels: r.Sentinels,
		SentinelUsername: r.SentinelUsername, SentinelPassword: string(r.SentinelPassword),
	}
}

func (c *Cloudflare) options() *purge.Cloudflare {
	return &purge.Cloudflare{
		Zone: c.Zone, Token: string(c.APIToken), Domains: c.Domains,
		By: purge.Method(c.By), Plan: purge.Plan(c.Plan), BaseURL: string(c.BaseURL),
	}
}

func (u *Upkeep) options() upkeep.Options {
	return upkeep.Options{
		Rate: u.Rate.value(), JobRate: u.JobRate.value(), Concurrency: u.Concurrency.value(), TimeLimit: u.TimeLimit.value(),
		RefreshEvery: u.RefreshEvery.value(), RefreshThreshold: u.RefreshThreshold.value(), RefreshLimit: u.RefreshLimit.value(),
		PruneEvery: u.PruneEvery.value(), VerifyEvery: u.VerifyEvery.value(), VerifySample: u.VerifySample.value(),
		Grace: u.Grace.value(), HotKeys: u.HotKeys.value(), SaveEvery: u.SaveEvery.value(),
		ReadyShare: u.ReadyShare.value(), ReadyTimeout: u.ReadyTimeout.value(),
	}
}
