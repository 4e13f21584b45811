package caddymodule

import (
	"cmp"
	"encoding/json"
	"fmt"

	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
)

func init() { httpcaddyfile.RegisterGlobalOption(appName, parseGlobalOption) }

// parseGlobalOption adds one shield to the app. docs/configuration.md describes
// each line; the tables below are the grammar.
//
//	config_shield [<name>] {
//		source dir|http|posthog|postgres <where> { … }
//		redis <url> { … }
//		s3 <bucket> { … }
//		document <name> { … }
//		purge cloudflare { … }
//		upkeep { … }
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
	return httpcaddyfile.App{Name: appName, Value: caddyconfig.JSON(app, nil)}, nil
}

func (s *Shield) lines() lines {
	var document *Document
	return lines{
		"source":          sourceLine(&s.Source),
		"from_env":        flag(&s.FromEnv),
		"memory":          value("<size>", &s.Memory),
		"state_dir":       value("<path>", &s.StateDir),
		"state_limit":     value("<size>", &s.StateLimit),
		"redis":           redisLine(&s.Redis),
		"flags_redis":     redisLine(&s.FlagsRedis),
		"s3":              s3Line(&s.S3),
		"prefix":          value("<prefix>", &s.Prefix),
		"revalidate":      value("<duration>", &s.Revalidate),
		"max_document":    value("<size>", &s.MaxDocument),
		"unknown_rate":    value("<per-second>", &s.UnknownRate),
		"refill_rate":     value("<per-second>", &s.RefillRate),
		"max_streams":     value("<count>", &s.MaxStreams),
		"max_sites":       value("<count>", &s.MaxSites),
		"posthog_metrics": flag(&s.PostHogMetrics),
		"document": {usage: "<name>", repeats: true,
			take: func(args []string) error {
				document = &Document{}
				return cmp.Or(checkName(args[0]), put(&s.Documents, args[0], document))
			},
			block: func() lines { return document.lines() },
		},
		"purge": {usage: "cloudflare",
			take: func(args []string) error {
				s.Purge = &Purge{Cloudflare: &Cloudflare{}}
				return malformed(args[0], args[0] == "cloudflare", "cloudflare")
			},
			block: func() lines { return s.Purge.Cloudflare.lines() },
		},
		"upkeep": {block: func() lines {
			s.Upkeep = &Upkeep{}
			return s.Upkeep.lines()
		}},
	}
}

func sourceLine(field **Source) line {
	source, block := &Source{}, lines{}
	return line{usage: "dir|http|posthog|postgres <where>",
		take: func(args []string) error {
			switch *field = source; args[0] {
			case "dir":
				source.Dir = &DirSource{Path: args[1]}
			case "http":
				source.HTTP = &HTTPSource{URL: URL(args[1])}
				block = source.HTTP.lines()
			case "posthog":
				source.PostHog = &PostHogSource{URL: URL(args[1])}
				block = source.PostHog.lines()
			case "postgres":
				source.Postgres = &PostgresSource{DSN: Secret(args[1])}
				block = source.Postgres.lines()
			default:
				return fmt.Errorf("want dir, http, posthog or postgres, not %q", args[0])
			}
			return nil
		},
		block: func() lines {
			block["timeout"] = value("<duration>", &source.Timeout)
			return block
		},
	}
}

func (s *HTTPSource) lines() lines {
	s.Headers = map[string][]Secret{}
	return lines{"header": {usage: "<name> <value>", repeats: true, take: func(args []string) error {
		s.Headers[args[0]] = append(s.Headers[args[0]], Secret(args[1]))
		return nil
	}}}
}

func (s *PostHogSource) lines() lines {
	return lines{
		"assets":      value("<url>", &s.Assets),
		"redis":       redisLine(&s.Redis),
		"flags_redis": redisLine(&s.FlagsRedis),
		"s3":          s3Line(&s.S3),
		"from_env":    flag(&s.FromEnv),
	}
}

func (s *PostgresSource) lines() lines {
	sql := func(field *map[string]string) line {
		return line{usage: "<document> <sql>", repeats: true, take: func(args []string) error { return put(field, args[0], args[1]) }}
	}
	return lines{"query": sql(&s.Queries), "keys": sql(&s.Keys), "listen": value("<channel>", &s.Listen)}
}

func redisLine(field **Redis) line {
	r := &Redis{}
	l := value("<url>", &r.URL)
	l.block = func() lines {
		*field = r
		return lines{
			"timeout": value("<duration>", &r.Timeout),
			"ca_file": value("<path>", &r.CAFile),
			"cluster": list("<addr>...", &r.Cluster),
			"sentinel": {usage: "<master> <addr>...", take: func(args []string) error {
				r.SentinelMaster, r.Sentinels = args[0], args[1:]
				return nil
			}},
			"sentinel_username": value("<name>", &r.SentinelUsername),
			"sentinel_password": value("<secret>", &r.SentinelPassword),
		}
	}
	return l
}

func s3Line(field **S3) line {
	s := &S3{}
	l := value("<bucket>", &s.Bucket)
	l.block = func() lines {
		*field = s
		return lines{
			"endpoint":   value("<url>", &s.Endpoint),
			"region":     value("<region>", &s.Region),
			"access_key": value("<key>", &s.AccessKey),
			"secret_key": value("<secret>", &s.SecretKey),
			"timeout":    value("<duration>", &s.Timeout),
		}
	}
	return l
}

func (d *Document) lines() lines {
	return lines{
		"ttl":        value("<duration>", &d.TTL),
		"miss_ttl":   value("<duration>", &d.MissTTL),
		"revalidate": value("<duration>", &d.Revalidate),
		"path":       value("<template>", &d.Path),
	}
}

func (c *Cloudflare) lines() lines {
	return lines{
		"zone":      value("<id>", &c.Zone),
		"api_token": value("<token>", &c.APIToken),
		"domains":   list("<host>...", &c.Domains),
		"by":        oneOf(&c.By, "tag", "url"),
		"plan":      oneOf(&c.Plan, "free", "pro", "business", "enterprise"),
		"base_url":  value("<url>", &c.BaseURL),
	}
}

func (u *Upkeep) lines() lines {
	return lines{
		"rate":              value("<per-second>", &u.Rate),
		"job_rate":          value("<per-second>", &u.JobRate),
		"concurrency":       value("<count>", &u.Concurrency),
		"time_limit":        value("<duration>", &u.TimeLimit),
		"refresh_every":     value("<duration>|off", &u.RefreshEvery),
		"refresh_threshold": value("<duration>", &u.RefreshThreshold),
		"refresh_limit":     value("<count>", &u.RefreshLimit),
		"prune_every":       value("<duration>|off", &u.PruneEvery),
		"verify_every":      value("<duration>|off", &u.VerifyEvery),
		"verify_sample":     value("<share>", &u.VerifySample),
		"grace":             value("<duration>|off", &u.Grace),
		"hot_keys":          value("<count>", &u.HotKeys),
		"save_every":        value("<duration>|off", &u.SaveEvery),
		"ready_share":       value("<share>", &u.ReadyShare),
		"ready_timeout":     value("<duration>", &u.ReadyTimeout),
		"list_every":        value("<duration>|off", &u.ListEvery),
	}
}
