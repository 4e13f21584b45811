package shield

import (
	"cmp"
	"fmt"

	"github.com/redis/go-redis/v9"

	"github.com/configshield/configshield/hypercache/redistier"
	"github.com/configshield/configshield/hypercache/s3tier"
	"github.com/configshield/configshield/source/dir"
	"github.com/configshield/configshield/source/httpsource"
	"github.com/configshield/configshield/source/postgres"
	"github.com/configshield/configshield/source/posthog"
)

func (s *Shield) openSource() error {
	c := &s.config
	switch {
	case c.Dir != "":
		c.Cache.Source = dir.New(c.Dir, c.Logger)
	case c.HTTP != nil:
		source, err := httpsource.New(*c.HTTP)
		if err != nil {
			return fmt.Errorf("source http: %w", err)
		}
		c.Cache.Source, s.closers = source, append(s.closers, source.Close)
	case c.Postgres != nil:
		c.Postgres.Logger = c.Logger
		source, err := postgres.New(*c.Postgres)
		if err != nil {
			return fmt.Errorf("source postgres: %w", err)
		}
		c.Upkeep.Concurrency = cmp.Or(c.Upkeep.Concurrency, source.WarmConcurrency())
		c.Cache.Source, s.closers = source, append(s.closers, source.Close)
	case c.PostHog != nil:
		if err := s.openPostHog(c.PostHog); err != nil {
			return fmt.Errorf("source posthog: %w", err)
		}
		c.Cache.Source, s.closers = s.postHog, append(s.closers, s.postHog.Close)
	}
	return nil
}

func (s *Shield) openPostHog(p *PostHog) (err error) {
	opts := posthog.Options{URL: p.URL, Assets: p.Assets, S3Timeout: p.S3Timeout, Logger: s.config.Logger}
	if p.Redis != nil {
		opts.RedisTimeout = p.Redis.Timeout
		if opts.Redis, err = s.openRedis(p.Redis); err != nil {
			return err
		}
	}
	if p.FlagsRedis != nil {
		opts.RedisTimeout = max(opts.RedisTimeout, p.FlagsRedis.Timeout)
		if opts.FlagsRedis, err = s.openRedis(p.FlagsRedis); err != nil {
			return fmt.Errorf("flags_%w", err)
		}
	}
	if p.S3 != nil {
		if opts.S3, err = s.openS3(p.S3); err != nil {
			return err
		}
	}
	s.postHog, err = posthog.New(opts)
	return err
}

func (s *Shield) openRedis(opts *redistier.Options) (redis.UniversalClient, error) {
	client, err := redistier.NewClient(*opts)
	if err == nil {
		s.closers = append(s.closers, func() { _ = client.Close() })
	}
	return client, err
}

func (s *Shield) openS3(opts *s3tier.Options) (*s3tier.Tier, error) {
	opts.MaxDocument = s.config.Cache.MaxDocument
	tier, err := s3tier.New(*opts)
	if err == nil {
		s.closers = append(s.closers, tier.Close)
	}
	return tier, err
}
