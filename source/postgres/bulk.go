package postgres

import (
	"context"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/configshield/configshield/hypercache"
)

// WarmConcurrency is how many keys a warm-up needs under way to fill a batch for
// each connection. The database sees no more queries at once than the pool allows.
const WarmConcurrency = bulkSize * defaultPoolSize

const (
	// bulkSize is how many queries share a round trip and a transaction. One
	// connection runs them in turn, so more would leave the others idle.
	bulkSize = 8
	// bulkPatience leaves the keys of a slow batch time to be fetched alone,
	// which all keys then are for bulkRest.
	bulkPatience = time.Second
	bulkRest     = time.Minute
)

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
	if time.Now().UnixNano() >= s.aloneUntil.Load() {
		_ = s.bulk.Do(ctx, f)
	}
	if f.answered {
		return f.body, f.err
	}
	return s.loadAlone(ctx, query, req)
}

func (s *Source) sendBulk(ctx context.Context, fetches []*bulkFetch) error {
	if len(fetches) == 1 {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, bulkPatience)
	defer cancel()
	err := s.queryBulk(ctx, fetches)
	if err != nil && ctx.Err() != nil {
		s.aloneUntil.Store(time.Now().Add(bulkRest).UnixNano())
	}
	return err
}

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
