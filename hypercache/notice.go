package hypercache

import (
	"context"

	"golang.org/x/sync/errgroup"

	"github.com/configshield/configshield/internal/envelope"
)

// backgroundFetches is how many keys a catch-up or a replay fetches at a time.
const backgroundFetches = 8

// notice takes a source's word that something has changed.
func (s *Store) notice(change Change) {
	if change.Document != "" && change.Key != "" {
		c := s.Collection(change.Document)
		if c == nil || c.source == nil || !c.validKey(change.Key) || s.noticed.push(docID{c, change.Key}) {
			return
		}
	}
	s.missedAt.Store(int64(max(1, s.clock.uptime())))
	s.epoch.Add(1)
	s.behind.raise()
}

func (c *Collection) refreshNoticed(ctx context.Context, key string) {
	_, _ = c.notify(ctx, key, false, CauseWatch) // failures are logged and noted
}

// catchUpWhenBehind revalidates every document that this node knows after the
// source has lost track of its changes. Waiting for reads would not do: the
// CDN may be answering those.
func (s *Store) catchUpWhenBehind(ctx context.Context) {
	for s.behind.wait(ctx) {
		var fetches errgroup.Group
		fetches.SetLimit(backgroundFetches)
		check := func(c *Collection, key string) {
			fetches.Go(func() error { return c.catchUp(ctx, key) })
		}
		for id := range s.memory.documents.Load().Keys() {
			check(id.c, id.key)
		}
		known := []*tier{s.disk}
		if s.opts.Purger != nil {
			// This node may be new, and the CDN full of what others served.
			known = append(known, s.redis)
		}
		for _, t := range known {
			if t == nil {
				continue
			}
			for tierKey, err := range t.backend.Keys(ctx, LivePrefix) {
				if err != nil && t == s.redis {
					fetches.Go(func() error { return err })
				} else if c, key := s.Resolve(tierKey); c != nil && (t != s.redis || c.purged()) {
					check(c, key)
				}
			}
		}
		if fetches.Wait() != nil && pause(ctx, maxRetry) {
			s.behind.raise()
		}
	}
}

// catchUp returns an error if the whole round is worth repeating.
func (c *Collection) catchUp(ctx context.Context, key string) error {
	s := c.store
	if ctx.Err() != nil || c.source == nil {
		return nil
	}
	p := c.begin(ctx, key, false)
	defer p.end()
	if p.held() == nil {
		p.pull(ctx)
	}
	if e := p.held(); e == nil || e.State == envelope.Missing || c.fetchDue(key, e) != 0 {
		return nil
	}
	if s.source.open() {
		return s.source.refusal()
	}
	if err := s.refills.Wait(ctx); err != nil {
		return err
	}
	if _, err := p.sync(ctx, job{cause: CauseRevalidate}); !isAnswer(err) {
		if !s.source.closed() || ctx.Err() != nil {
			return err
		}
		s.note(note{Change: Change{c.name, key}, Refresh: true})
	}
	return nil
}
