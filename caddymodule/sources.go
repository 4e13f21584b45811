package caddymodule

import (
	"log/slog"
	"net/http"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/source/dir"
	"github.com/configshield/configshield/source/httpsource"
	"github.com/configshield/configshield/source/postgres"
	"github.com/configshield/configshield/source/posthog"
)

// The built-in sources. Their settings are in config.go.
func init() {
	for _, module := range []SourceModule{new(DirSource), new(HTTPSource), new(PostHogSource), new(PostgresSource)} {
		caddy.RegisterModule(module)
	}
}

// parseSource reads a source with one argument. Its timeout has been taken out of the
// block, and is listed only so that an error offers it.
func parseSource[T ~string](d *caddyfile.Dispenser, usage string, where *T, block lines) error {
	d.Next()
	return line{usage: usage, block: func() lines { return block.and(taggedLines(new(Source))) }, take: func(args []string) error {
		*where = T(args[0])
		return nil
	}}.parse(d, "source "+d.Val())
}

type closableSource interface {
	hypercache.Source
	Close()
}

// closeLater takes the results of a source's constructor, and closes it with the shield.
func (o SourceOptions) closeLater(source closableSource, err error) (hypercache.Source, error) {
	if err != nil {
		return nil, err
	}
	o.connections.add(source.Close)
	return source, nil
}

// CaddyModule returns the Caddy module information.
func (*DirSource) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: sourceNamespace + ".dir", New: func() caddy.Module { return new(DirSource) }}
}

// UnmarshalCaddyfile implements [caddyfile.Unmarshaler].
//
//	source dir <path>
func (s *DirSource) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	return parseSource(d, "<path>", &s.Path, blockOf(s))
}

// OpenSource implements [SourceModule].
func (s *DirSource) OpenSource(shield SourceOptions) (hypercache.Source, error) {
	return dir.New(s.Path, shield.Logger), nil
}

// CaddyModule returns the Caddy module information.
func (*HTTPSource) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: sourceNamespace + ".http", New: func() caddy.Module { return new(HTTPSource) }}
}

// UnmarshalCaddyfile implements [caddyfile.Unmarshaler].
//
//	source http <url> {
//		header <name> <value>
//		ca_file <path>
//	}
func (s *HTTPSource) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	return parseSource(d, "<url>", &s.URL, blockOf(s))
}

func (s *HTTPSource) lines() lines {
	s.Headers = map[string][]Secret{}
	return taggedLines(s).and(lines{"header": {usage: "<name> <value>", repeats: true, take: func(args []string) error {
		s.Headers[args[0]] = append(s.Headers[args[0]], Secret(args[1]))
		return nil
	}}})
}

// OpenSource implements [SourceModule].
func (s *HTTPSource) OpenSource(shield SourceOptions) (hypercache.Source, error) {
	return shield.closeLater(httpsource.New(s.options(shield.paths)))
}

func (s *HTTPSource) options(paths map[string]string) httpsource.Options {
	header := http.Header{}
	for name, values := range s.Headers {
		for _, value := range values {
			header.Add(name, string(value))
		}
	}
	return httpsource.Options{URL: string(s.URL), Header: header, Paths: paths, CAFile: s.CAFile}
}

// CaddyModule returns the Caddy module information.
func (*PostgresSource) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: sourceNamespace + ".postgres", New: func() caddy.Module { return new(PostgresSource) }}
}

// UnmarshalCaddyfile implements [caddyfile.Unmarshaler].
//
//	source postgres <dsn> {
//		query <document> <sql>
//		keys <document> <sql>
//		listen <channel>
//	}
func (s *PostgresSource) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	return parseSource(d, "<dsn>", &s.DSN, blockOf(s))
}

func (s *PostgresSource) lines() lines {
	sql := func(field *map[string]string) line {
		return line{usage: "<document> <sql>", repeats: true, take: func(args []string) error { return put(field, args[0], args[1]) }}
	}
	return taggedLines(s).and(lines{"query": sql(&s.Queries), "keys": sql(&s.Keys)})
}

// OpenSource implements [SourceModule].
func (s *PostgresSource) OpenSource(shield SourceOptions) (hypercache.Source, error) {
	return shield.closeLater(postgres.New(s.options(shield.Logger)))
}

func (s *PostgresSource) options(log *slog.Logger) postgres.Options {
	return postgres.Options{DSN: string(s.DSN), Queries: s.Queries, Keys: s.Keys, Listen: s.Listen, Logger: log}
}

// CaddyModule returns the Caddy module information.
func (*PostHogSource) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: sourceNamespace + ".posthog", New: func() caddy.Module { return new(PostHogSource) }}
}

// UnmarshalCaddyfile implements [caddyfile.Unmarshaler].
//
//	source posthog <url> {
//		assets <url>
//		ca_file <path>
//		redis <url> { … }
//		flags_redis <url> { … }
//		s3 <bucket> { … }
//		from_env
//	}
func (s *PostHogSource) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	return parseSource(d, "<url>", &s.URL, blockOf(s))
}

func (s *PostHogSource) lines() lines {
	return taggedLines(s).and(lines{"redis": redisLine(&s.Redis), "flags_redis": redisLine(&s.FlagsRedis), "s3": s3Line(&s.S3)})
}

// OpenSource implements [SourceModule].
func (s *PostHogSource) OpenSource(shield SourceOptions) (_ hypercache.Source, err error) {
	opts := posthog.Options{URL: string(s.URL), Assets: string(s.Assets), CAFile: s.CAFile, Logger: shield.Logger}
	if opts.Redis, opts.FlagsRedis, err = shield.connections.openRedisPair(s.Redis, s.FlagsRedis); err != nil {
		return nil, err
	}
	if opts.S3, err = shield.connections.openS3(s.S3, "", shield.maxDocument); err != nil {
		return nil, err
	}
	for _, r := range []*Redis{s.Redis, s.FlagsRedis} {
		if r != nil {
			opts.RedisTimeout = max(opts.RedisTimeout, r.Timeout.value())
		}
	}
	if s.S3 != nil {
		opts.S3Timeout = s.S3.Timeout.value()
	}
	return shield.closeLater(posthog.New(opts))
}
