// Package logthrottle keeps a fault that repeats from filling the log.
package logthrottle

import (
	"context"
	"log/slog"
	"time"

	"golang.org/x/time/rate"
)

// New returns a logger that passes burst lines to log at once, and then one a
// minute. It drops the rest. Loggers derived from it share its allowance.
func New(log *slog.Logger, burst int) *slog.Logger {
	return slog.New(handler{log.Handler(), rate.NewLimiter(rate.Every(time.Minute), burst)})
}

type handler struct {
	slog.Handler
	lines *rate.Limiter
}

func (h handler) Handle(ctx context.Context, record slog.Record) error {
	if !h.lines.Allow() {
		return nil
	}
	return h.Handler.Handle(ctx, record)
}

func (h handler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return handler{h.Handler.WithAttrs(attrs), h.lines}
}

func (h handler) WithGroup(name string) slog.Handler {
	return handler{h.Handler.WithGroup(name), h.lines}
}
