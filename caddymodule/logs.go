package caddymodule

import (
	"context"
	"fmt"
	"log/slog"
	"sync/atomic"

	"github.com/redis/go-redis/v9"
)

// A relay passes records to the log of the running config. A shield outlives
// reloads, and each of those closes the logs of the config before it.
type relay struct {
	target *atomic.Pointer[slog.Handler]
	derive func(slog.Handler) slog.Handler
}

func newRelay(target slog.Handler) *relay {
	r := &relay{target: new(atomic.Pointer[slog.Handler]), derive: func(h slog.Handler) slog.Handler { return h }}
	r.to(target)
	return r
}

func (r *relay) to(target slog.Handler) { r.target.Store(&target) }

func (r *relay) Enabled(ctx context.Context, level slog.Level) bool {
	return (*r.target.Load()).Enabled(ctx, level)
}

func (r *relay) Handle(ctx context.Context, record slog.Record) error {
	return r.derive(*r.target.Load()).Handle(ctx, record)
}

func (r *relay) WithAttrs(attrs []slog.Attr) slog.Handler {
	return &relay{r.target, func(h slog.Handler) slog.Handler { return r.derive(h).WithAttrs(attrs) }}
}

func (r *relay) WithGroup(name string) slog.Handler {
	return &relay{r.target, func(h slog.Handler) slog.Handler { return r.derive(h).WithGroup(name) }}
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
