package upkeep

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"maps"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/bits-and-blooms/bloom/v3"
	"golang.org/x/time/rate"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/lib/backoff"
)

// DefaultListEvery is how often a [Listing] is rebuilt unless told otherwise.
const DefaultListEvery = 10 * time.Minute

const (
	// falsePositives is the share of made-up keys that pass for listed: of a
	// flood of 100,000 a second, 10. It costs 2.4 bytes a key.
	falsePositives = 1e-4
	// A filter is sized for minListed to maxListed keys, so takes at most 10 MB.
	// With more keys than that, more made-up ones pass.
	minListed = 1 << 12
	maxListed = 1 << 22
	// maxAnnounced bounds the keys that are remembered between two rebuilds.
	maxAnnounced = 10_000
	// relistAfter is the wait after a failure, or with maxAnnounced reached.
	relistAfter = 10 * time.Second
)

// A Listing knows, in a Bloom filter for each kind, which keys a source has. It
// is made before the store, whose options need two of its methods.
type Listing struct {
	lister hypercache.Lister
	every  time.Duration
	log    *slog.Logger

	// filters, and each filter in it, is replaced and never changed.
	filters atomic.Pointer[map[string]filter]
	// announced holds the changes that the filters may have missed.
	announced      sync.Map // of hypercache.Change
	announcedCount atomic.Int64
}

type filter struct {
	*bloom.BloomFilter
	capacity uint
}

// NewListing returns an empty listing, which [Listing.Run] fills, and again at
// each interval. If the source is no [hypercache.Lister] or the interval is
// [Off], it stays empty. A nil logger means [slog.Default].
func NewListing(source hypercache.Source, every time.Duration, logger *slog.Logger) *Listing {
	l := &Listing{every: cmp.Or(every, DefaultListEvery), log: cmp.Or(logger, slog.Default())}
	if every >= 0 {
		l.lister, _ = source.(hypercache.Lister)
	}
	l.filters.Store(&map[string]filter{})
	return l
}

// Listed is for [hypercache.Options.Listed]. It takes no lock.
func (l *Listing) Listed(document, key string) bool {
	// In this order, since a rebuild adds a key to the filter before it forgets it.
	if _, ok := l.announced.Load(hypercache.Change{Document: document, Key: key}); ok {
		return true
	}
	f, ok := (*l.filters.Load())[document]
	return ok && f.TestString(key)
}

// Observe is for [hypercache.Options.Observer]. It makes a new document count
// as listed from the moment that it is announced.
func (l *Listing) Observe(event hypercache.Event) {
	if event.Op == hypercache.OpChange && event.ETag != "" {
		l.announce(event.Document, event.Key)
	}
}

func (l *Listing) announce(document, key string) {
	if l.lister == nil || l.announcedCount.Load() >= maxAnnounced {
		return
	}
	if _, known := l.announced.LoadOrStore(hypercache.Change{Document: document, Key: strings.Clone(key)}, nil); !known {
		l.announcedCount.Add(1)
	}
}

// Run keeps the listing of the store's kinds current until ctx is done.
func (l *Listing) Run(ctx context.Context, store *hypercache.Store) {
	if l.lister == nil {
		return
	}
	rebuilt := map[string]time.Time{} // by document
	warning := rate.Sometimes{Interval: l.every}
	for ok := true; ok; ok = backoff.Sleep(ctx, min(relistAfter, l.every)) {
		now, full := time.Now(), l.announcedCount.Load() >= maxAnnounced
		for _, c := range store.Collections() {
			if !full && now.Sub(rebuilt[c.Name()]) < l.every {
				continue
			}
			if err := l.rebuild(ctx, c.Name()); err == nil {
				rebuilt[c.Name()] = now
			} else if ctx.Err() == nil {
				warning.Do(func() { l.log.Warn("cannot list the source's keys; keeping the last list", "error", err) })
			}
		}
	}
}

func (l *Listing) rebuild(ctx context.Context, document string) error {
	var covered []hypercache.Change
	for key := range l.announced.Range {
		if change := key.(hypercache.Change); change.Document == document {
			covered = append(covered, change)
		}
	}

	filters := maps.Clone(*l.filters.Load())
	f, n, err := l.fill(ctx, document, max(minListed, filters[document].capacity))
	if err == nil && n > f.capacity && f.capacity < maxListed {
		f, _, err = l.fill(ctx, document, min(maxListed, n+n/4))
	}
	if err == nil {
		filters[document] = f
		l.filters.Store(&filters)
	} else if !errors.Is(err, errors.ErrUnsupported) {
		return err
	}

	for _, change := range covered {
		l.announced.Delete(change)
	}
	l.announcedCount.Add(-int64(len(covered)))
	return nil
}

func (l *Listing) fill(ctx context.Context, document string, capacity uint) (f filter, n uint, err error) {
	f = filter{bloom.NewWithEstimates(capacity, falsePositives), capacity}
	err = list(ctx, l.lister, document, func(key string) bool {
		f.AddString(key)
		n++
		return true
	})
	return f, n, err
}
