package postgres

import (
	"context"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/configshield/configshield/hypercache"
)

const (
	// bulkSize is how many queries share a round trip and a transaction. One
	// connection runs them in turn, so more would leave the others idle.
	bulkSize = 8
	// bulkTimeout leaves the keys of a slow batch time to be fetched alone,
	// which all keys then are for bulkPause.
	bulkTimeout = time.Second
	bulkPause   = time.Minute
)

// WarmConcurrency returns how many keys a warm-up needs under way to fill a batch
// for each connection, up to the default pool's worth.
func (s *Source) WarmConcurrency() int {
	return bulkSize * min(int(s.config.MaxConns), defaultPoolSize)
}

// inBulk runs fn, which takes a connection, once that would not be the last:
// readers do not queue behind a warm-up.
func (s *Source) inBulk(ctx context.Context, fn func()) error {
	select {
	case s.bulkConns <- struct{}{}:
		defer func() { <-s.bulkConns }()
		fn()
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// A bulkFetch is one key of a batch.
type bulkFetch struct {
	query string
	req   hypercache.Request

	// answered is set once body and err hold the document or its absence.
	answered bool
	body     []byte
	err      error
}

// loadInBulk tries to get a document along with others. A batch only ever
// reports a document or its absence: whatever goes wrong in it, the keys are
// fetched alone, so that each gets its own error and none gets another's.
func (s *Source) loadInBulk(ctx context.Context, query string, req hypercache.Request) ([]byte, error) {
	f := &bulkFetch{query: query, req: req}
	_ = s.bulk.Do(ctx, f)
	if !f.answered {
		if err := s.inBulk(ctx, func() { f.body, f.err = s.loadAlone(ctx, query, req) }); err != nil {
			return nil, err
		}
	}
	return f.body, f.err
}

func (s *Source) sendBulk(ctx context.Context, fetches []*bulkFetch) error {
	if len(fetches) == 1 || s.batchingPaused() {
		return nil
	}
	return s.inBulk(ctx, func() {
		ctx, cancel := context.WithTimeout(ctx, bulkTimeout)
		defer cancel()
		if s.queryBulk(ctx, fetches) != nil && ctx.Err() != nil {
			s.aloneUntil.Store(time.Now().Add(bulkPause).UnixNano())
		}
	})
}

func (s *Source) batchingPaused() bool { return time.Now().UnixNano() < s.aloneUntil.Load() }

func (s *Source) queryBulk(ctx context.Context, fetches []*bulkFetch) error {
	pooled, err := s.acquire(ctx, fetches[0].req.MaxSize)
	if err != nil {
		return err
	}
	defer pooled.Release()
	var queries pgx.Batch
	for _, f := range fetches {
		queries.Queue(f.query, f.req.Key).Query(f.read)
	}
	return pooled.SendBatch(ctx, &queries).Close()
}

func (f *bulkFetch) read(rows pgx.Rows) error {
	f.body, f.err = oneValue(rows)
	f.answered = f.err == nil && !tooLarge(f.body, f.req) || errors.Is(f.err, hypercache.ErrNotFound)
	return rows.Err()
}
