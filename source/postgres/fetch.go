package postgres

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/fetch"
)

// Fetch implements [hypercache.Source]. No row is [hypercache.ErrNotFound], and
// so is a key that the type of $1 cannot hold. NULL, several rows, and data that
// the query cannot convert are [hypercache.ErrInvalidDocument]. So is a document
// with no query, which is [errors.ErrUnsupported] as well.
func (s *Source) Fetch(ctx context.Context, req hypercache.Request) (hypercache.Response, error) {
	location := "the query for " + req.Document
	body, err := s.load(ctx, req)
	if err != nil {
		return hypercache.Response{}, fmt.Errorf("%s: %w", location, err)
	}
	return hypercache.Response{Body: body, Location: location}, nil
}

func (s *Source) load(ctx context.Context, req hypercache.Request) ([]byte, error) {
	query, ok := s.queries[req.Document]
	if !ok {
		return nil, noQueryError(req.Document)
	}
	if req.Bulk {
		return s.loadInBulk(ctx, query, req)
	}
	return s.loadAlone(ctx, query, req)
}

func tooLarge(body []byte, req hypercache.Request) bool {
	return req.MaxSize > 0 && int64(len(body)) > req.MaxSize
}

func (s *Source) loadAlone(ctx context.Context, query string, req hypercache.Request) ([]byte, error) {
	pooled, err := s.acquire(ctx, req.MaxSize)
	if err != nil {
		return nil, err
	}
	defer pooled.Release()
	conn := pooled.Conn()

	body, err := queryValue(ctx, conn, query, req.Key)
	if _, over := errors.AsType[*pgproto3.ExceededMaxBodyLenErr](err); over || tooLarge(body, req) {
		return nil, fetch.TooLarge(req.MaxSize)
	}
	if cause, ok := dataError(err); ok {
		// One code covers both a bad key and a bad row, and only the first may
		// pass for "no such team".
		if keyDoesNotFit(ctx, conn.PgConn(), query, req.Key) {
			return nil, fmt.Errorf("the key does not fit the type of $1: %w", hypercache.ErrNotFound)
		}
		return nil, fmt.Errorf("%w: %s", hypercache.ErrInvalidDocument, cause)
	}
	return body, err
}

// A noQueryError names a document that has no query. That is not "no such
// team", or a line dropped from the config would delete every cached copy.
// Nor is it an outage: as an invalid document, its refresh is not retried.
type noQueryError string

func (e noQueryError) Error() string {
	return "none is configured; add `query " + string(e) + " <sql>` to the source"
}

func (noQueryError) Unwrap() []error {
	return []error{hypercache.ErrInvalidDocument, errors.ErrUnsupported}
}

func queryValue(ctx context.Context, conn *pgx.Conn, query, key string) ([]byte, error) {
	rows, err := conn.Query(ctx, query, pgx.QueryResultFormats{pgx.TextFormatCode}, key)
	if err != nil {
		return nil, err
	}
	return oneValue(rows)
}

func oneValue(rows pgx.Rows) ([]byte, error) {
	body, err := pgx.CollectExactlyOneRow(rows, func(row pgx.CollectableRow) (body []byte, err error) {
		switch values := row.RawValues(); {
		case len(values) != 1:
			return nil, fmt.Errorf("%w: it returned %d columns, not one", hypercache.ErrInvalidDocument, len(values))
		case values[0] == nil:
			return nil, fmt.Errorf("%w: it returned NULL; for a team that does not exist, return no row", hypercache.ErrInvalidDocument)
		}
		err = row.Scan(&body)
		return body, err
	})
	switch {
	case errors.Is(err, pgx.ErrNoRows):
		return nil, hypercache.ErrNotFound
	case errors.Is(err, pgx.ErrTooManyRows):
		return nil, fmt.Errorf("%w: it returned more than one row", hypercache.ErrInvalidDocument)
	}
	return body, err
}

// dataError describes err if it is about a value rather than about the query or
// the server: a cardinality violation, a data exception or a domain's check.
func dataError(err error) (cause string, ok bool) {
	e, ok := errors.AsType[*pgconn.PgError](err)
	if !ok || (!strings.HasPrefix(e.Code, "21") && !strings.HasPrefix(e.Code, "22") && e.Code != "23514") {
		return "", false
	}
	// What the message quotes is a row's data, which may be secret.
	message := e.Message
	if i := strings.IndexAny(message, `"«»`); i >= 0 {
		message = strings.TrimRight(message[:i], ": ")
	}
	return fmt.Sprintf("%s (SQLSTATE %s)", message, e.Code), true
}

// keyDoesNotFit reports whether the server refuses key as a value of the type
// that query gives to $1.
func keyDoesNotFit(ctx context.Context, conn *pgconn.PgConn, query, key string) bool {
	statement, err := conn.Prepare(ctx, "", query, nil)
	if err != nil {
		return false
	}
	_, err = conn.ExecParams(ctx, "SELECT $1", [][]byte{[]byte(key)}, statement.ParamOIDs, nil, nil).Close()
	_, refused := dataError(err)
	return refused
}
