package postgres

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/fetch"
	"github.com/configshield/configshield/internal/lib/backoff"
	"github.com/configshield/configshield/internal/lib/logthrottle"
)

// pingAfter is how long the listener trusts a silent connection.
const pingAfter = 2 * time.Second

var reconnectBackoff = backoff.Policy{First: 100 * time.Millisecond, Max: 2 * time.Second}

// Watch implements [hypercache.Watcher]. With no channel to listen on, it
// returns at once.
func (s *Source) Watch(ctx context.Context, notify func(hypercache.Change)) {
	if s.channel == "" {
		return
	}
	badPayloads := logthrottle.New(s.logger, 3)
	config := s.config.ConnConfig.Config.Copy()
	config.OnNotification = func(_ *pgconn.PgConn, n *pgconn.Notification) {
		if change, ok := parsePayload(n.Payload); ok {
			notify(change)
			return
		}
		// The payload is not logged: a wrong trigger may send a whole row.
		badPayloads.Warn("ignored a notification that is not <document>/<key>", "channel", n.Channel, "sender_pid", n.PID, "bytes", len(n.Payload))
	}

	failing := false
	for failures := 1; ; failures++ {
		var since time.Time
		err := s.listen(ctx, config, func() {
			if failing {
				s.logger.Info("listening for changes again", "channel", s.channel)
				// Whatever cut the listener off has most likely cut the pool off
				// too, and the catching up is about to need it.
				s.resetPool()
			}
			failing, since = false, time.Now()
			notify(hypercache.Change{})
		})
		if ctx.Err() != nil {
			return
		}
		if !failing {
			s.logger.Warn("not listening for changes; until that is back they wait for revalidation", "channel", s.channel, "error", err)
		}
		failing = true
		// A connection that is dropped as soon as it is made is no recovery.
		if !since.IsZero() && time.Since(since) > reconnectBackoff.Max {
			failures = 1
		}
		if !backoff.Sleep(ctx, reconnectBackoff.After(failures)) {
			return
		}
	}
}

// listen calls ready once no commit can go unheard, and returns when that ends.
func (s *Source) listen(ctx context.Context, config *pgconn.Config, ready func()) error {
	conn, err := pgconn.ConnectConfig(ctx, config)
	if err != nil {
		return err
	}
	defer hangUp(conn)

	// Saying LISTEN again changes nothing, so it doubles as the ping.
	ping := func() error {
		ctx, cancel := context.WithTimeout(ctx, pingTimeout)
		defer cancel()
		if err := conn.Exec(ctx, "LISTEN "+pgx.Identifier{s.channel}.Sanitize()).Close(); err != nil {
			return fmt.Errorf("LISTEN: %w", err)
		}
		return nil
	}
	if err := ping(); err != nil {
		return err
	}
	ready()
	for {
		wait, cancel := context.WithTimeout(ctx, pingAfter)
		err := conn.WaitForNotification(wait)
		silent := wait.Err() != nil && !conn.IsClosed()
		cancel()
		if silent {
			err = ping()
		}
		if err != nil {
			return err
		}
	}
}

func parsePayload(payload string) (hypercache.Change, bool) {
	document, key, _ := strings.Cut(payload, "/")
	if !hypercache.ValidKey(document) || fetch.CheckName(key) != nil {
		return hypercache.Change{}, false
	}
	if key == "*" {
		key = ""
	}
	return hypercache.Change{Document: document, Key: key}, true
}
