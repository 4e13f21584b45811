package hypercache

import (
	"cmp"
	"context"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"golang.org/x/time/rate"

	"github.com/configshield/configshield/hypercache/internal/clock"
	"github.com/configshield/configshield/hypercache/internal/memory"
	"github.com/configshield/configshield/hypercache/internal/repair"
	"github.com/configshield/configshield/hypercache/internal/rules"
	"github.com/configshield/configshield/internal/lib/breaker"
	"github.com/configshield/configshield/internal/lib/logthrottle"
)

// warningBurst is how many problems with single documents are logged at once.
const warningBurst = 20

// A Store is one set of tiers, shared by every kind registered on it. It is
// safe for concurrent use.
type Store struct {
	opts Options
	// sourceID is what records get, and formerSourceID what they may have instead.
	sourceID, formerSourceID uint64
	warnings                 *slog.Logger

	clock     *clock.Clock
	memory    *memory.Memory[docID, *entry]
	keys      keyStates
	versions  *fleetState[Versions]
	holds     *fleetState[holds]
	repairs   *repair.Queue
	notes     *notes
	rejected  rejections
	abilities abilities
	limits    lookupLimits
	refills   *rate.Limiter

	fleet                      *fleet // nil without Redis
	redis, dedicated, s3, disk *tier  // nil if not configured
	source                     *breaker.Breaker

	// epoch moves when something other than time may have made entries due.
	epoch atomic.Uint32
	// sourceGap is the uptime at which the source last lost track of changes.
	sourceGap atomic.Int64
	// otherSourceSeen is the date of the latest foreign record that was found in a shared tier.
	otherSourceSeen atomic.Int64
	// doubting is set from a weak 404 until a fetch finds some document, unless
	// the doubt is in the queue.
	doubting atomic.Bool
	// deferred is the weight of the entries that wait to be finished and saved.
	deferred atomic.Int64
	// successor is the store that has inherited from this one, if any.
	successor atomic.Pointer[Store]

	mu          sync.RWMutex
	collections map[string]*Collection
	stop        context.CancelFunc
	closed      bool
	running     sync.WaitGroup
}

// New returns a store. It does no I/O, so it succeeds with every tier down.
// [Register] the kinds, then call [Store.Start].
func New(opts Options) (*Store, error) {
	opts, err := opts.withDefaults()
	if err != nil {
		return nil, err
	}
	s := &Store{
		opts:           opts,
		sourceID:       hashOf([]byte(opts.SourceID)),
		formerSourceID: hashOf([]byte(cmp.Or(opts.FormerSourceID, opts.SourceID))),
		warnings:       logthrottle.New(opts.Logger, warningBurst),
		clock:          clock.New(),
		memory:         memory.New(opts.Memory, weigh, func(id docID) { id.c.emit(Event{Op: OpEvict, Key: id.key}) }),
		limits:         newLookupLimits(opts.UnknownRate),
		refills:        rate.NewLimiter(rate.Limit(opts.RefillRate), 1+opts.RefillRate/50),
		redis:          newTier(opts.Redis, "redis", FromRedis, opts.RedisTimeout, opts.Logger),
		dedicated:      newTier(opts.DedicatedRedis, "flags_redis", FromRedis, opts.DedicatedRedisTimeout, opts.Logger),
		s3:             newTier(opts.S3, "s3", FromS3, opts.S3Timeout, opts.Logger),
		disk:           newTier(opts.Disk, "disk", FromDisk, diskTimeout, opts.Logger),
		source:         newBreaker("source", opts.SourceTimeout, sourceFailures, opts.Logger),
		collections:    map[string]*Collection{},
	}
	if opts.Redis != nil {
		s.fleet = newFleet(opts.Redis, s.redis, s.clock)
	}
	s.abilities.log = opts.Logger
	s.abilities.addTier(s.dedicated, AbilityWrite)
	s.abilities.addTier(s.redis, AbilityWrite, AbilityListen)
	s.abilities.addTier(s.s3, AbilityWrite)
	s.abilities.addTier(s.disk, AbilityWrite)
	if prober, ok := opts.Source.(Prober); ok {
		s.abilities.add(s.source.Name, prober, nil, AbilityListen)
	}
	s.notes = &notes{disk: s.disk, clock: s.clock, log: opts.Logger}
	s.repairs = repair.New(s.handlers(), s.notes, opts.Logger)
	if s.versions, err = newFleetState(s, "versions", &Versions{Latest: 1}, rules.Revalidation, s.versionsChanged); err != nil {
		return nil, err
	}
	// Holds end by themselves, so even a copy from before a restart is better than none.
	s.holds, err = newFleetState(s, "holds", &holds{}, rules.Repair, func(_, _ *holds) {})
	return s, err
}

// Start begins the background work: revalidation, listening to the source and
// to other nodes, and mending after outages. Without it, reads and writes
// work but no document is revalidated in the background, and nothing is retried.
func (s *Store) Start() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stop != nil || s.closed {
		return
	}
	ctx, stop := context.WithCancel(context.Background())
	s.stop = stop
	s.repairs.Start(ctx)
	s.running.Go(func() { s.resume(ctx) })
	s.running.Go(func() { s.ageMemory(ctx) })
	s.running.Go(func() { s.versions.poll(ctx, func(context.Context, *Versions) {}) })
	s.running.Go(func() { s.followHolds(ctx) })
	s.running.Go(func() { awaitRecovery(ctx, s.dedicated, s.s3) })
	if s.fleet != nil {
		s.running.Go(func() { s.fleet.listen(ctx, s.changedElsewhere, s.missedMessages) })
		s.running.Go(func() { s.fleet.watchRedis(ctx, s.missedMessages) })
	}
	if w, ok := s.opts.Source.(Watcher); ok {
		s.running.Go(func() { w.Watch(ctx, s.changedAtSource) })
	}
	for _, m := range s.abilities.all {
		s.running.Go(func() { s.abilities.watch(ctx, m, s.lostAbility) })
	}
}

// Close stops the background work and waits for it, and for loads under way.
// It does not close the tiers or the source.
func (s *Store) Close() {
	s.mu.Lock()
	s.closed = true
	if s.stop != nil {
		s.stop()
	}
	s.mu.Unlock()
	s.running.Wait()
	s.repairs.Stop()
}

// track makes Close wait until done is called. Work that starts after Close
// still runs, within its own deadline, so that a late reader gets an answer.
func (s *Store) track() (done func()) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if s.closed {
		return func() {}
	}
	s.running.Add(1)
	return s.running.Done
}

func (s *Store) isClosed() bool {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.closed
}

// Collection returns the registered kind of that name, or nil.
func (s *Store) Collection(name string) *Collection {
	if c := s.collection(name); c != nil && !c.internal() {
		return c
	}
	return nil
}

// Collections returns the registered kinds, sorted by name.
func (s *Store) Collections() []*Collection {
	s.mu.RLock()
	all := slices.Collect(maps.Values(s.collections))
	s.mu.RUnlock()
	slices.SortFunc(all, func(a, b *Collection) int { return strings.Compare(a.Name(), b.Name()) })
	return slices.DeleteFunc(all, (*Collection).internal)
}

// Resolve returns the document that a tier keeps under tierKey. The
// collection is nil if it is not the live copy of a registered kind.
func (s *Store) Resolve(tierKey string) (c *Collection, key string) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	for _, c := range s.collections {
		if key, ok := c.keyOf(tierKey); ok && !c.isState() {
			return c, key
		}
	}
	return nil, ""
}

func (s *Store) collection(name string) *Collection {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.collections[name]
}

// diskIsHome reports whether the disk is the only place that outlives memory.
func (s *Store) diskIsHome() bool { return s.redis == nil && s.s3 == nil }
