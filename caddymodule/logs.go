package caddymodule

import (
	"context"
	"fmt"
	"log/slog"
	"sync/atomic"

	"github.com/redis/go-redis/v9"
)

// A switchableHandler passes records to the log of the running config. A shield
// outlives reloads, and each of those closes the logs of the config before it.
type switchableHandler struct {
	target *atomic.Pointer[slog.Handler]
	// derive applies this handler's attributes and groups to the target.
	derive func(slog.Handler) slog.Handler
}

func newSwitchableHandler(target slog.Handler) *switchableHandler {
	s := &switchableHandler{target: new(atomic.Pointer[slog.Handler]), derive: func(h slog.Handler) slog.Handler { return h }}
	s.switchTo(target)
	return s
}

func (s *switchableHandler) switchTo(target slog.Handler) { s.target.Store(&target) }

func (s *switchableHandler) Enabled(ctx context.Context, level slog.Level) bool {
	return (*s.target.Load()).Enabled(ctx, level)
}

func (s *switchableHandler) Handle(ctx context.Context, record slog.Record) error {
	return s.derive(*s.target.Load()).Handle(ctx, record)
}

func (s *switchableHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return &switchableHandler{s.target, func(h slog.Handler) slog.Handler { return s.derive(h).WithAttrs(attrs) }}
}

func (s *switchableHandler) WithGroup(name string) slog.Handler {
	return &switchableHandler{s.target, func(h slog.Handler) slog.Handler { return s.derive(h).WithGroup(name) }}
}

// redisLog takes go-redis's messages, which it would otherwise print once for
// each failed dial, and logs them at debug level.
type redisLog struct{ atomic.Pointer[slog.Logger] }

var redisLogs redisLog

func init() { redis.SetLogger(&redisLogs) }

func (l *redisLog) Printf(ctx context.Context, format string, args ...any) {
	if log := l.Load(); log != nil && log.Enabled(ctx, slog.LevelDebug) {
		log.DebugContext(ctx, fmt.Sprintf(format, args...))
	}
}
