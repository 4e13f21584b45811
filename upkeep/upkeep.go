// Package upkeep looks after a cache in bulk: it warms it, compares it with its
// source, and removes what nothing needs, on request and on a schedule.
//
// Every change to a document goes through package hypercache. This package
// knows nothing of what documents mean, nor of HTTP.
package upkeep

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/configshield/configshield/hypercache"
)

// ErrInvalidRequest means that a request was refused before any work began.
var ErrInvalidRequest = errors.New("invalid request")

// Defaults for the zero fields of [Options].
const (
	DefaultRate        = 10_000
	DefaultJobRate     = 200
	DefaultConcurrency = 64
	DefaultTimeLimit   = 10 * time.Minute

	DefaultRefreshEvery     = time.Hour
	DefaultRefreshThreshold = 24 * time.Hour
	DefaultRefreshLimit     = 5000
	DefaultPruneEvery       = 24 * time.Hour
	DefaultVerifyEvery      = time.Hour
	DefaultVerifySample     = 0.1
	DefaultGrace            = 5 * time.Minute

	DefaultHotKeys      = 10_000
	DefaultSaveEvery    = time.Minute
	DefaultReadyShare   = 0.9
	DefaultReadyTimeout = 30 * time.Second
)

// Off turns off the work whose interval it is. As [Options.Grace] it is no grace.
const Off time.Duration = -1

// Options configure a [Keeper]. Every field is optional.
type Options struct {
	// Redis holds the locks and the progress of scheduled jobs for the fleet,
	// under keys that begin with Prefix, as in "configshield:default:".
	Redis  redis.UniversalClient
	Prefix string
	// StateDir holds the hottest keys, and without Redis the progress of jobs.
	// It must be this shield's own.
	StateDir string

	// Rate is how many keys a second a request may take, unless it names a rate
	// itself. JobRate is the same for scheduled jobs.
	Rate, JobRate int
	// Concurrency is how many keys a request or a job works on at a time.
	Concurrency int
	// TimeLimit ends a scheduled run. The next one goes on from there.
	TimeLimit time.Duration

	// Every RefreshEvery, up to RefreshLimit documents with less than
	// RefreshThreshold left to live are fetched again.
	RefreshEvery, RefreshThreshold time.Duration
	RefreshLimit                   int
	// PruneEvery is how often Redis's set of expiries is rid of keys that are gone.
	PruneEvery time.Duration
	// Every VerifyEvery, the share VerifySample of each kind's keys is compared
	// with the source and repaired. Successive runs take successive shares.
	VerifyEvery  time.Duration
	VerifySample float64
	// Grace is how long after a change the tiers may still disagree.
	Grace time.Duration

	// The HotKeys most read keys are saved every SaveEvery and at shutdown.
	HotKeys   int
	SaveEvery time.Duration
	// A node is ready once the share ReadyShare of them is back in memory, or
	// after ReadyTimeout.
	ReadyShare   float64
	ReadyTimeout time.Duration

	// Observer is told the result of each scheduled run on this node.
	Observer func(Result)
}

func (o Options) withDefaults() (Options, error) {
	if min(o.Rate, o.JobRate, o.Concurrency, o.RefreshLimit, o.HotKeys) < 0 || min(o.TimeLimit, o.RefreshThreshold, o.ReadyTimeout) < 0 {
		return o, errors.New("rates, limits and thresholds cannot be negative")
	}
	if !isShare(o.VerifySample) || !isShare(o.ReadyShare) {
		return o, errors.New("the sample to verify and the share to be ready must be from 0 to 1")
	}
	o.Rate = cmp.Or(o.Rate, DefaultRate)
	o.JobRate = cmp.Or(o.JobRate, DefaultJobRate)
	o.Concurrency = cmp.Or(o.Concurrency, DefaultConcurrency)
	o.TimeLimit = cmp.Or(o.TimeLimit, DefaultTimeLimit)
	o.RefreshEvery = cmp.Or(o.RefreshEvery, DefaultRefreshEvery)
	o.RefreshThreshold = cmp.Or(o.RefreshThreshold, DefaultRefreshThreshold)
	o.RefreshLimit = cmp.Or(o.RefreshLimit, DefaultRefreshLimit)
	o.PruneEvery = cmp.Or(o.PruneEvery, DefaultPruneEvery)
	o.VerifyEvery = cmp.Or(o.VerifyEvery, DefaultVerifyEvery)
	o.VerifySample = cmp.Or(o.VerifySample, DefaultVerifySample)
	o.Grace = max(0, cmp.Or(o.Grace, DefaultGrace))
	o.HotKeys = cmp.Or(o.HotKeys, DefaultHotKeys)
	o.SaveEvery = cmp.Or(o.SaveEvery, DefaultSaveEvery)
	o.ReadyShare = cmp.Or(o.ReadyShare, DefaultReadyShare)
	o.ReadyTimeout = cmp.Or(o.ReadyTimeout, DefaultReadyTimeout)
	return o, nil
}

func isShare(x float64) bool { return x >= 0 && x <= 1 }

// A Keeper does the upkeep of one store. It is safe for concurrent use.
type Keeper struct {
	opts   Options
	store  *hypercache.Store
	lister hypercache.Lister // nil if the source has no list
	// expiries is nil without Redis.
	expiries expirySet
	tiers    []tier
	// shared is set if some tier serves more than this node.
	shared   bool
	jobStore jobStore
	log      *slog.Logger

	ready atomic.Bool

	mu     sync.Mutex
	status map[jobID]JobStatus
}

// A tier is one of the store's, under the name that [hypercache.Copy] gives it.
type tier struct {
	name string
	hypercache.Tier
}

// New returns the keeper of store, which was made with cache. It does no I/O.
func New(store *hypercache.Store, cache hypercache.Options, opts Options) (*Keeper, error) {
	opts, err := opts.withDefaults()
	if err != nil {
		return nil, err
	}
	k := &Keeper{
		opts:   opts,
		store:  store,
		shared: cache.Redis != nil || cache.S3 != nil,
		log:    cmp.Or(cache.Logger, slog.Default()),
		status: map[jobID]JobStatus{},
	}
	k.lister, _ = cache.Source.(hypercache.Lister)
	k.expiries, _ = cache.Redis.(expirySet)
	for _, t := range []tier{{"flags_redis", cache.DedicatedRedis}, {"redis", cache.Redis}, {"s3", cache.S3}, {"disk", cache.Disk}} {
		if t.Tier != nil {
			k.tiers = append(k.tiers, t)
		}
	}
	if opts.Redis != nil {
		k.jobStore = &redisJobStore{client: opts.Redis, prefix: opts.Prefix}
	} else {
		k.jobStore = &localJobStore{dir: opts.StateDir, unsaved: map[jobID]localRecord{}}
	}
	k.ready.Store(!k.keepsHotKeys())
	return k, nil
}

// Run warms the hottest keys, and runs the scheduled jobs until ctx is done.
// It saves the hottest keys once more before it returns. Call it once.
func (k *Keeper) Run(ctx context.Context) {
	var wg sync.WaitGroup
	if k.keepsHotKeys() {
		wg.Go(func() { k.keepHotKeys(ctx) })
	}
	k.runJobs(ctx)
	wg.Wait()
}

// collections returns the kind of that name, or every kind if it is empty.
func (k *Keeper) collections(document string) ([]*hypercache.Collection, error) {
	if document == "" {
		return k.store.Collections(), nil
	}
	if c := k.store.Collection(document); c != nil {
		return []*hypercache.Collection{c}, nil
	}
	return nil, fmt.Errorf("%w: there is no document %q", ErrInvalidRequest, document)
}
