// Package postgres loads documents from PostgreSQL with the operator's own
// queries, and hears of changes through LISTEN. It knows no schema.
package postgres

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"math"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/configshield/configshield/internal/lib/batch"
)

const (
	// pgx sizes its pool by our processors, but loads wait on the network.
	defaultPoolSize       = 16
	defaultConnectTimeout = 10 * time.Second
	// pingTimeout is how long a live connection may take to answer a ping.
	pingTimeout = 3 * time.Second
	// maxChannelLength is where PostgreSQL would cut a name off.
	maxChannelLength = 63
	// messageSlack leaves room, beside a document, for framing and for the
	// server's other messages.
	messageSlack = 64 << 10
)

// Options configure a [Source].
type Options struct {
	// DSN is a postgres:// URL or a keyword/value string, with pgx's pool
	// settings such as pool_max_conns.
	DSN string
	// Queries holds, by document, SQL that takes the key as $1 and returns one
	// json, jsonb or text value, or no row.
	Queries map[string]string
	// Keys holds, by document, SQL that returns one key in each row.
	Keys map[string]string
	// Listen names the channel on which changes are announced, as
	// "<document>/<key>", or "<document>/*" for all keys.
	Listen string
	// Logger defaults to [slog.Default].
	Logger *slog.Logger
}

// A Source is a hypercache Source, Lister and Watcher over one database.
type Source struct {
	config        *pgxpool.Config
	queries, keys map[string]string
	channel       string
	logger        *slog.Logger

	bulk *batch.Group[*bulkFetch]
	// bulkConns has an element for each connection that bulk fetches hold.
	bulkConns chan struct{}
	// aloneUntil is the Unix time, in nanoseconds, before which nothing is batched.
	aloneUntil atomic.Int64

	mu     sync.Mutex
	pool   *pgxpool.Pool // made on first use, since it runs a goroutine
	closed bool
}

// New checks opts. It does not connect.
func New(opts Options) (*Source, error) {
	config, err := parseDSN(opts.DSN)
	if err != nil {
		return nil, err
	}
	for document, query := range opts.Queries {
		if !strings.Contains(query, "$1") {
			return nil, fmt.Errorf("the query for %s has no $1, so every team would get the same document", document)
		}
	}
	for document := range opts.Keys {
		if _, ok := opts.Queries[document]; !ok {
			return nil, fmt.Errorf("%s has keys but no query", document)
		}
	}
	if len(opts.Listen) > maxChannelLength {
		return nil, fmt.Errorf("the channel's name is longer than %d bytes", maxChannelLength)
	}
	s := &Source{config: config, queries: maps.Clone(opts.Queries), keys: maps.Clone(opts.Keys), channel: opts.Listen, logger: cmp.Or(opts.Logger, slog.Default())}
	s.bulkConns = make(chan struct{}, max(1, config.MaxConns-1))
	s.bulk = batch.New(bulkSize, cap(s.bulkConns), s.sendBulk)
	return s, nil
}

func parseDSN(dsn string) (*pgxpool.Config, error) {
	// An unset variable would otherwise mean whatever database is on this host.
	if strings.TrimSpace(dsn) == "" {
		return nil, errors.New("the DSN is empty")
	}
	// pgx's errors are not passed on: it cannot find the password in a malformed
	// DSN to mask it.
	malformed := errors.New("the DSN is malformed or has a bad setting: expected postgres://user:password@host:port/database, with special characters percent-encoded")
	config, err := pgxpool.ParseConfig(dsn)
	if file, ok := errors.AsType[*fs.PathError](err); ok {
		return nil, fmt.Errorf("a file that the DSN names: %w", file)
	}
	if err != nil {
		return nil, malformed
	}
	// A bare / or @ in a URL's password moves the rest of it into a field that
	// errors do quote.
	conn := config.ConnConfig
	for _, field := range []string{conn.Host, conn.Database} {
		if strings.Contains(dsn, "://") && strings.Contains(field, "@") && strings.Contains(dsn, field) {
			return nil, malformed
		}
	}

	if !strings.Contains(dsn, "pool_max_conns") {
		config.MaxConns = defaultPoolSize
	}
	config.PingTimeout = cmp.Or(config.PingTimeout, pingTimeout)
	conn.ConnectTimeout = cmp.Or(conn.ConnectTimeout, defaultConnectTimeout)
	conn.RuntimeParams["application_name"] = cmp.Or(conn.RuntimeParams["application_name"], "configshield")
	// Text would otherwise arrive in the database's own encoding.
	conn.RuntimeParams["client_encoding"] = "UTF8"
	return config, nil
}

// acquire returns a connection that refuses a row far over maxSize by its
// declared length, before any of it is buffered. Zero is no limit.
func (s *Source) acquire(ctx context.Context, maxSize int64) (*pgxpool.Conn, error) {
	pool, err := s.openPool()
	if err != nil {
		return nil, err
	}
	conn, err := pool.Acquire(ctx)
	if err != nil {
		return nil, err
	}
	limit := 0
	if maxSize > 0 {
		limit = int(min(maxSize, math.MaxInt32-messageSlack)) + messageSlack
	}
	conn.Conn().PgConn().Frontend().SetMaxBodyLen(limit)
	return conn, nil
}

func (s *Source) openPool() (pool *pgxpool.Pool, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return nil, errors.New("the source is closed")
	}
	if s.pool == nil {
		s.pool, err = pgxpool.NewWithConfig(context.Background(), s.config)
	}
	return s.pool, err
}

// resetPool makes later fetches use new connections.
func (s *Source) resetPool() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.pool != nil {
		s.pool.Reset()
	}
}

// Close waits for running fetches and closes their connections. Watch and Keys
// have connections of their own, which end with their contexts.
func (s *Source) Close() {
	s.mu.Lock()
	pool := s.pool
	s.pool, s.closed = nil, true
	s.mu.Unlock()
	if pool != nil {
		pool.Close()
	}
}
