package postgres

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

// listTimeout bounds each step of a listing, the first of which runs the whole
// query.
const listTimeout = 5 * time.Minute

// Keys implements the hypercache Lister. Rows whose key is NULL are left out.
func (s *Source) Keys(ctx context.Context, document string) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		if err := s.list(ctx, document, yield); err != nil {
			yield("", fmt.Errorf("listing the keys of %s: %w", document, err))
		}
	}
}

func (s *Source) list(ctx context.Context, document string, yield func(string, error) bool) error {
	query, ok := s.keys[document]
	if !ok {
		return fmt.Errorf("%w: add `keys %s <sql>` to the source", errors.ErrUnsupported, document)
	}
	// The caller fetches between keys, so a pooled connection held here could
	// be the one that it waits for.
	conn, err := pgconn.ConnectConfig(ctx, s.config.ConnConfig.Config.Copy())
	if err != nil {
		return err
	}
	defer hangUp(conn)

	// WITH HOLD has the server set the result aside. However slowly the keys are
	// used, no lock or snapshot stays on the application's tables.
	if _, err := listStep(ctx, conn, "DECLARE keys NO SCROLL CURSOR WITH HOLD FOR "+query); err != nil {
		return err
	}
	for {
		rows, err := listStep(ctx, conn, "FETCH 2000 FROM keys")
		if err != nil || len(rows) == 0 {
			return err
		}
		for _, row := range rows {
			if len(row) != 1 {
				return fmt.Errorf("the query returned %d columns, not one", len(row))
			}
			if row[0] != nil && !yield(string(row[0]), nil) {
				return nil
			}
		}
	}
}

func listStep(ctx context.Context, conn *pgconn.PgConn, sql string) ([][][]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, listTimeout)
	defer cancel()
	result := conn.ExecParams(ctx, sql, nil, nil, nil, nil).Read()
	return result.Rows, result.Err
}

// hangUp closes a connection without waiting on a server that may be gone.
func hangUp(conn *pgconn.PgConn) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_ = conn.Close(ctx)
	// After a timeout, pgconn tries for a while to part in good order.
	_ = conn.Conn().Close()
}
