package hypercache

import (
	"context"
	"crypto/rand"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/configshield/configshield/internal/lib/batch"
	"github.com/configshield/configshield/internal/lib/budget"
)

// maxWritesBehind bounds the writes to S3 that no caller waits for.
const maxWritesBehind = 64

// A Store is one set of tiers, shared by every kind registered on it. It is
// safe for concurrent use.
type Store struct {
	opts     Options
	node     string
	sourceID uint64
	clock    *clock
	memory   *memory
	slots    slots
	notes    notes
	rejected rejections
	recent   recentChanges
	backlog  backlog

	redis, dedicated, s3, disk *tier // nil if not configured
	source                     *guard

	// epoch moves when something other than time may have made entries due.
	epoch atomic.Uint32
	// missedAt is the uptime at which the source last lost track of changes.
	missedAt atomic.Int64
	// doubting is set from a weak 404 until a fetch finds some document.
	doubting atomic.Bool

	unknown, listed *budget.Budget
	floodReads      *batch.Group[*sharedRead]
	refills         *rate.Limiter
	sharedMisses    *rate.Limiter
	complaints      *rate.Limiter

	revalidations, announced, noticed *queue
	distrusted, behind, unsaved       signal
	writesBehind                      chan struct{}
	strays                            chan strayLease

	// heir is the store that has inherited from this one, if any.
	heir atomic.Pointer[Store]

	versionDoc *Cache[*Versions]
	versions   atomic.Pointer[Versions]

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
		opts:          opts,
		node:          rand.Text(),
		sourceID:      hashOf([]byte(opts.SourceID)),
		clock:         newClock(),
		unknown:       budget.New(opts.UnknownRate),
		listed:        budget.New(opts.UnknownRate),
		refills:       rate.NewLimiter(rate.Limit(opts.RefillRate), 1+opts.RefillRate/50),
		sharedMisses:  rate.NewLimiter(rate.Every(DefaultMissTTL/sharedMissesPerDay), sharedMissBurst),
		complaints:    rate.NewLimiter(rate.Every(10*time.Second), 20),
		revalidations: newQueue(),
		announced:     newQueue(),
		noticed:       newQueue(),
		backlog:       backlog{next: make(chan unfinished, maxQueued)},
		distrusted:    newSignal(),
		behind:        newSignal(),
		unsaved:       newSignal(),
		strays:        make(chan strayLease, maxStrays),
		writesBehind:  make(chan struct{}, maxWritesBehind),
		collections:   map[string]*Collection{},
	}
	s.memory = newMemory(opts.Memory, func(id docID) { id.c.emit(Event{Op: OpEvict, Key: id.key}) })
	s.floodReads = batch.New(batchSize, floodWidth, s.readTogether)
	s.source = newGuard("source", opts.SourceTimeout, sourceFailures, opts.Logger)
	s.redis = newTier(opts.Redis, "redis", FromRedis, opts.RedisTimeout, opts.Logger)
	s.dedicated = newTier(opts.DedicatedRedis, "flags_redis", FromRedis, opts.DedicatedRedisTimeout, opts.Logger)
	s.s3 = newTier(opts.S3, "s3", FromS3, opts.S3Timeout, opts.Logger)
	s.disk = newTier(opts.Disk, "disk", FromDisk, diskTimeout, opts.Logger)
	return s, s.registerVersions()
}

// Start begins the background work: revalidation, listening to the source and
// to other nodes, and mending after outages. Without it, reads and writes
// work but nothing is ever revalidated.
func (s *Store) Start() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stop != nil || s.closed {
		return
	}
	ctx, stop := context.WithCancel(context.Background())
	s.stop = stop
	s.backlog.free(s.opts.Memory / backlogShare)

	tasks := []func(context.Context){
		s.revalidations.workers(32, (*Collection).revalidate),
		s.noticed.workers(8, (*Collection).refreshNoticed),
		s.coolReads, s.probeTiers, s.replayNotes, s.followVersions, s.sweepWhenDistrusted, s.catchUpWhenBehind,
		s.saveWhenUnsaved, s.finishBacklog,
	}
	if s.redis != nil {
		tasks = append(tasks, s.announced.workers(8, (*Collection).pullAnnounced), s.listen, s.takePulse)
	}
	if w, ok := s.opts.Source.(Watcher); ok {
		tasks = append(tasks, func(ctx context.Context) { w.Watch(ctx, s.notice) })
	}
	for _, task := range tasks {
		s.running.Go(func() { task(ctx) })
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

// Inherit copies what old has in memory, so that a change of settings starts
// warm. From then on old passes each change to s before it serves it, so that a
// reader who moves from old to s does not go backwards. Inherit never replaces
// a later copy, and may be called again once old has stopped. Kinds of the same
// name must decode alike.
func (s *Store) Inherit(old *Store) {
	s.heir.CompareAndSwap(old, nil) // slots are locked from old to new, never in a ring
	old.heir.Store(s)
	s.clock.offset.CompareAndSwap(0, old.clock.offset.Load())
	for id, e := range old.memory.all() {
		s.inherit(id, e)
	}
	s.notes.inherit(&old.notes)
	s.distrusted.raise()
}

// bequeath passes an entry on to the heir, unless that has been closed, as
// after a reload that failed.
func (s *Store) bequeath(id docID, e *entry) {
	heir := s.heir.Load()
	if heir == nil {
		return
	}
	heir.mu.RLock()
	closed := heir.closed
	heir.mu.RUnlock()
	if closed {
		s.heir.CompareAndSwap(heir, nil)
		return
	}
	heir.inherit(id, e)
}

// Collection returns the registered kind of that name, or nil.
func (s *Store) Collection(name string) *Collection {
	if c := s.collection(name); c != nil && !c.internal {
		return c
	}
	return nil
}

// Collections returns the registered kinds, sorted by name.
func (s *Store) Collections() []*Collection {
	s.mu.RLock()
	all := slices.Collect(maps.Values(s.collections))
	s.mu.RUnlock()
	all = slices.DeleteFunc(all, func(c *Collection) bool { return c.internal })
	slices.SortFunc(all, func(a, b *Collection) int { return strings.Compare(a.name, b.name) })
	return all
}

// Resolve returns the document that a tier keeps under tierKey. The
// collection is nil if it is not the live copy of a registered kind.
func (s *Store) Resolve(tierKey string) (c *Collection, key string) {
	for _, c := range s.Collections() {
		if key, ok := c.keyOf(tierKey); ok {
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

// tiers returns the configured tiers in the order of reading.
func (s *Store) tiers() []*tier {
	return slices.DeleteFunc([]*tier{s.dedicated, s.redis, s.s3, s.disk}, func(t *tier) bool { return t == nil })
}
