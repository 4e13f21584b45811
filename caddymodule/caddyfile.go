package caddymodule

import (
	"cmp"
	"encoding/json"
	"errors"

	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
)

func init() { httpcaddyfile.RegisterGlobalOption(appName, parseGlobalOption) }

// parseGlobalOption adds one shield to the app. docs/reference/configuration.md describes
// each line. Most come from the args tags in config.go, and the rest are below.
//
//	config_shield [<name>] {
//		source <module> <where> { … }
//		redis <url> { … }
//		s3 <bucket> { … }
//		document <name> { … }
//		purge cloudflare { … }
//		upkeep { … }
//		direct <address> { … }
//		…
//	}
func parseGlobalOption(d *caddyfile.Dispenser, existing any) (any, error) {
	var app App
	if earlier, ok := existing.(httpcaddyfile.App); ok {
		if err := json.Unmarshal(earlier.Value, &app); err != nil {
			return nil, err
		}
	}
	d.Next()
	at, shield := *d, &Shield{}
	err := line{usage: "[<name>]", block: shield.lines, take: func(args []string) error {
		name := cmp.Or(optional(args, 0), defaultShield)
		return cmp.Or(checkName(name), put(&app.Shields, name, shield))
	}}.parse(d, appName)
	if err != nil {
		return nil, err
	}
	if err := shield.validate(); err != nil {
		return nil, at.WrapErr(err)
	}
	return httpcaddyfile.App{Name: appName, Value: caddyconfig.JSON(&app, nil)}, nil
}

func (s *Shield) lines() lines {
	var document *Document
	return taggedLines(s).and(lines{
		"prefix":    neverEmpty("<prefix>", &s.Prefix),
		"state_dir": neverEmpty("<path>", &s.StateDir),
		"source": {read: func(d *caddyfile.Dispenser) error {
			s.Source = &Source{}
			return s.Source.unmarshalCaddyfile(d)
		}},
		"redis":       redisLine(&s.Redis),
		"flags_redis": redisLine(&s.FlagsRedis),
		"s3":          s3Line(&s.S3),
		"direct":      directLine(&s.Direct),
		"document": {usage: "<name>", repeats: true,
			take: func(args []string) error {
				document = &Document{}
				return cmp.Or(checkName(args[0]), put(&s.Documents, args[0], document))
			},
			block: func() lines { return taggedLines(document) },
		},
		"purge": {usage: "cloudflare",
			take: func(args []string) error {
				s.Purge = &Purge{Cloudflare: &Cloudflare{}}
				return malformed(args[0], args[0] == "cloudflare", "cloudflare")
			},
			block: func() lines { return taggedLines(s.Purge.Cloudflare) },
		},
		"upkeep": {block: func() lines {
			s.Upkeep = &Upkeep{}
			return taggedLines(s.Upkeep)
		}},
	})
}

// neverEmpty refuses "", which a quoted {$VARIABLE} leaves, and JSON would take for the default.
func neverEmpty(usage string, field *string) line {
	return line{usage: usage, take: func(args []string) error {
		if *field = args[0]; *field == "" {
			return errors.New("it is empty; is a {$VARIABLE} not set?")
		}
		return nil
	}}
}

func redisLine(field **Redis) line {
	r := &Redis{}
	return line{usage: "<url>", block: r.lines, take: func(args []string) error {
		*field, r.URL = r, URL(args[0])
		return nil
	}}
}

func (r *Redis) lines() lines {
	return taggedLines(r).and(lines{"sentinel": {usage: "<master> <addr>...", take: func(args []string) error {
		r.SentinelMaster, r.Sentinels = args[0], args[1:]
		return nil
	}}})
}

func s3Line(field **S3) line {
	s := &S3{}
	return line{usage: "<bucket>", block: func() lines { return taggedLines(s) }, take: func(args []string) error {
		*field, s.Bucket = s, args[0]
		return nil
	}}
}
