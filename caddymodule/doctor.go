package caddymodule

import (
	"context"
	"sync"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/doctor"
	"github.com/configshield/configshield/internal/wire"
)

// doctor tries each part that the shield has.
func (in *instance) doctor(ctx context.Context) []wire.Check {
	checks := []doctor.Check{doctor.StateDir(in.stateDir())}
	if in.redis != nil {
		checks = append(checks, doctor.Redis("redis", in.redis, in.redisPrefix()))
	}
	if in.flagsRedis != nil {
		checks = append(checks, doctor.Redis("flags_redis", in.flagsRedis, in.redisPrefix()))
	}
	if in.s3 != nil {
		checks = append(checks, doctor.S3(in.s3))
	}
	if source := in.settings.Source; source != nil && source.Dir != nil {
		checks = append(checks, doctor.DirSource(in.store, in.source, source.Dir.Path))
	} else if source != nil {
		checks = append(checks, doctor.Source(in.store, in.source))
		checks = append(checks, in.queryChecks()...)
	}
	if source, ok := in.source.(Diagnoser); ok {
		checks = append(checks, doctor.Own("source", source.Diagnose))
	}
	if in.outbox != nil {
		checks = append(checks, doctor.Cloudflare(in.outbox))
	}
	if app := in.app.Load(); app != nil {
		for _, f := range app.mistakes[in.name] {
			checks = append(checks, doctor.Known("settings", f))
		}
		for _, f := range app.cdnFindings(in) {
			checks = append(checks, doctor.Known("cdn", f))
		}
	}
	var abilities []hypercache.AbilityStatus
	var probing sync.WaitGroup
	probing.Go(func() { abilities = in.store.TryAbilities(ctx) })
	findings := doctor.Run(ctx, checks...)
	probing.Wait()
	return doctor.WithAbilities(findings, abilities)
}
