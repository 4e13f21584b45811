package postgres

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"golang.org/x/time/rate"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/fetch"
)

const (
	// pingAfter is how long the listener trusts a silent connection.
	pingAfter = 2 * time.Second

	firstRetry   = 100 * time.Millisecond
	longestRetry = 2 * time.Second
)

// Watch implements [hypercache.Watcher]. With no channel to listen on, it
// returns at once.
func (s *Source) Watch(ctx context.Context, notify func(hypercache.Change)) {
	if s.channel == "" {
		return
	}
	badPayloads := rate.Sometimes{First: 3, Interval: time.Minute}
	config := s.config.ConnConfig.Config.Copy()
	config.OnNotification = func(_ *pgconn.PgConn, n *pgconn.Notification) {
		if change, ok := parsePayload(n.Payload); ok {
			notify(change)
			return
		}
		// The payload is not logged: a wrong trigger may send a whole row.
		badPayloads.Do(func() {
			s.logger.Warn("ignored a notification that is not <document>/<key>", "channel", n.Channel, "sender_pid", n.PID, "bytes", len(n.Payload))
		})
	}

	failing, retry := false, firstRetry
	for {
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
		if !since.IsZero() && time.Since(since) > longestRetry {
			retry = firstRetry
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(retry/2 + rand.N(retry/2)):
		}
		failing, retry = true, min(2*retry, longestRetry)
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
