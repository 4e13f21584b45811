package logthrottle

import (
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestBurstPassesAndThenALineAMinute(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out strings.Builder
		log := New(slog.New(slog.NewTextHandler(&out, nil)), 3)
		for range 150 {
			log.Debug("is not enabled, and costs nothing")
			log.With("key", "a").WithGroup("g").Warn("failed")
			time.Sleep(time.Second)
		}
		if got := strings.Count(out.String(), "msg=failed key=a"); got != 5 {
			t.Errorf("%d lines in 150 s, want 3 and 2:\n%s", got, &out)
		}
	})
}
