package shield

import (
	"context"

	"github.com/configshield/configshield/control"
	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/doctor"
	"github.com/configshield/configshield/internal/wire"
)

func (s *Shield) openControl() (err error) {
	c := &s.config
	s.Control, err = control.New(control.Options{
		Shield: c.Name, Store: s.store, MaxDocument: c.Cache.MaxDocument, Hidden: hiddenDocuments(),
		Outbox: s.outbox, Config: c.Shown, RefreshSites: s.Configs.RefreshSites, TeamID: s.teamID,
		Upkeep: s.keeper, Metrics: c.Metrics, Doctor: s.doctor, Stopping: s.users.ctx.Done(),
	})
	return err
}

func (s *Shield) teamID(ctx context.Context, token string) (string, error) {
	team, err := s.Teams.Get(ctx, token)
	if err != nil {
		return "", err
	}
	if team.ID == "" {
		return "", hypercache.ErrNotFound
	}
	return team.ID, nil
}

func (s *Shield) doctor(ctx context.Context) []wire.Check {
	c := &s.config
	checks := []doctor.Check{doctor.StateDir(c.StateDir)}
	if s.redis != nil {
		checks = append(checks, doctor.Redis("redis", s.redis, s.redisPrefix()))
	}
	if s.flagsRedis != nil {
		checks = append(checks, doctor.Redis("flags_redis", s.flagsRedis, s.redisPrefix()))
	}
	if c.Cache.S3 != nil {
		checks = append(checks, doctor.S3(c.Cache.S3))
	}
	if c.Cache.Source != nil {
		checks = append(checks, doctor.Source(s.store, c.Cache.Source))
	}
	if s.outbox != nil {
		checks = append(checks, doctor.Cloudflare(s.outbox))
	}
	var out []wire.Check
	for _, f := range doctor.Run(ctx, checks...) {
		out = append(out, wire.Check{Part: f.Part, Status: string(f.Status), Detail: f.Detail, Remedy: f.Mend})
	}
	return out
}
