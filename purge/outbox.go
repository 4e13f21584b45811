// Package purge removes changed documents from Cloudflare's cache, and loses
// no purge. An intent is stored before its change is made, sent after it, sent
// once more a little later, and only then forgotten.
//
// The package knows the names and routes of documents, but not their content
// or how they are cached.
package purge

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
	"unicode/utf8"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/cachetag"
)

const (
	// maxChanges is how many changes a node holds before it merges them into
	// one purge of everything.
	maxChanges = 10_000
	// maxLiterals is how many tags and URLs from requests a node holds. They
	// may name what the shield's tag does not cover, so more are refused.
	maxLiterals = 10_000

	maxRequestItems = 1000
	maxTagLength    = 1024
	maxURLLength    = 2048

	// redisTimeout bounds one command, with the client's retries.
	redisTimeout = time.Second
)

// ErrInvalidRequest means that a [Request] was refused for its content.
var ErrInvalidRequest = errors.New("invalid purge request")

// An Outbox stores purges and sends them. Its methods may be called
// concurrently, and before or after [Outbox.Run].
type Outbox struct {
	opts  Options // normalized
	log   *slog.Logger
	pacer *pacer

	redis    *redisJournal // or nil
	dir      *dirJournal   // or nil
	journals []journal     // new records go to the first

	wakeMaintenance chan struct{} // wakes the goroutine that maintains the journals
	collapsing      sync.Mutex
	shares          atomic.Pointer[string] // see [Outbox.Shares]

	mu       sync.Mutex
	queues   map[Method]*sendQueue
	entries  map[*entry]struct{}
	finished map[*entry]struct{} // to remove from their journals
	changes  int                 // in entries
	literals int                 // in entries
	stopped  bool
	report   report
}

var _ hypercache.Purger = (*Outbox)(nil)

// An entry is a record that this node holds.
type entry struct {
	record
	targets []target
	journal journal
	id      string

	ready      bool // its change has been made
	dropped    bool
	unsent     int // targets that await their first purge
	unrepeated int // targets that await their last
	sent       time.Time
	repeated   time.Time
}

// New checks the options and returns an outbox. It does no I/O.
func New(opts Options) (*Outbox, error) {
	cf, err := opts.Cloudflare.normalize()
	if err != nil {
		return nil, fmt.Errorf("purge cloudflare: %w", err)
	}
	opts.Cloudflare, opts.HTTPClient = cf, cmp.Or(opts.HTTPClient, &http.Client{})
	limits := plans[cf.Plan]
	o := &Outbox{
		opts:            opts,
		log:             cmp.Or(opts.Logger, slog.Default()),
		pacer:           &pacer{limits: limits, client: opts.Redis, key: opts.Prefix + "purge:pace", full: make(map[string]time.Time)},
		wakeMaintenance: make(chan struct{}, 1),
		queues:          map[Method]*sendQueue{ByTag: newSendQueue(ByTag, tagsPerCall), ByURL: newSendQueue(ByURL, limits.urlsPerCall)},
		entries:         make(map[*entry]struct{}),
		finished:        make(map[*entry]struct{}),
	}
	if opts.Redis != nil {
		o.redis = &redisJournal{client: opts.Redis, stream: opts.Prefix + "purge:outbox", consumer: rand.Text(), cursor: "0-0"}
		o.journals = append(o.journals, o.redis)
	}
	if opts.StateDir != "" {
		dir, err := filepath.Abs(filepath.Join(opts.StateDir, "outbox", cachetag.Shield(opts.Shield)))
		if err != nil {
			return nil, fmt.Errorf("purge: state_dir: %w", err)
		}
		o.dir = &dirJournal{dir}
		o.journals = append(o.journals, o.dir)
	}
	if len(o.journals) == 0 {
		return nil, errors.New("purge: the outbox needs Redis or a state_dir")
	}
	return o, nil
}

// Run sends purges, and takes over those that other outboxes left, until ctx
// is done. It then hands its own over and returns. Call it once.
func (o *Outbox) Run(ctx context.Context) {
	var wg sync.WaitGroup
	for _, q := range o.queues {
		wg.Go(func() { o.send(ctx, q) })
	}
	o.maintainJournals(ctx)
	wg.Wait()

	o.mu.Lock()
	o.stopped = true
	o.mu.Unlock()
	o.handOver(ctx)
}

// Record durably notes that change is about to be made. The purge goes out
// after done is called, or after the process has died. If the note cannot be
// stored the error is [hypercache.ErrUnavailable].
func (o *Outbox) Record(ctx context.Context, change hypercache.Change) (done func(), err error) {
	if err := o.makeRoom(ctx); err != nil {
		return nil, err
	}
	return o.accept(ctx, changeRecord(change, time.Now()))
}

// A Request names tags and URLs to purge just as they are.
type Request struct {
	Tags []string
	URLs []string
}

// RecordRequest is [Outbox.Record] for literal tags and URLs, up to 1,000 of
// them. It returns [ErrInvalidRequest] for what Cloudflare could never accept,
// and [hypercache.ErrUnavailable] while too many are waiting.
func (o *Outbox) RecordRequest(ctx context.Context, req Request) (done func(), err error) {
	if err := req.check(); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrInvalidRequest, err)
	}
	return o.accept(ctx, record{Recorded: time.Now(), Tags: slices.Clone(req.Tags), URLs: slices.Clone(req.URLs)})
}

func (r Request) check() error {
	if n := len(r.Tags) + len(r.URLs); n == 0 || n > maxRequestItems {
		return fmt.Errorf("it must name 1 to %d tags and URLs, not %d", maxRequestItems, n)
	}
	for i, tag := range r.Tags {
		if tag == "" || len(tag) > maxTagLength || !visibleASCII(tag) || strings.Contains(tag, ",") {
			return fmt.Errorf("tag %d must be 1 to %d printable ASCII characters, with no space or comma", i+1, maxTagLength)
		}
	}
	for i, u := range r.URLs {
		if _, ok := webURL(u); !ok || len(u) > maxURLLength || !utf8.ValidString(u) {
			return fmt.Errorf("URL %d must be a whole http or https address of up to %d bytes, with no user", i+1, maxURLLength)
		}
	}
	return nil
}

func (o *Outbox) accept(ctx context.Context, rec record) (done func(), err error) {
	// Room is taken before the write, so that concurrent requests cannot
	// overrun the bound together.
	n := rec.literals()
	o.mu.Lock()
	if n > 0 && o.literals+n > maxLiterals {
		o.mu.Unlock()
		return nil, fmt.Errorf("%w: the purge outbox holds no more than %d requested tags and URLs", hypercache.ErrUnavailable, maxLiterals)
	}
	o.literals += n
	o.mu.Unlock()

	e := &entry{record: rec, targets: o.targets(rec), journal: o.journals[0]}
	e.id, err = store(ctx, e.journal, rec)

	o.mu.Lock()
	defer o.mu.Unlock()
	o.literals -= n
	if err != nil {
		return nil, fmt.Errorf("%w: recording a purge: %w", hypercache.ErrUnavailable, err)
	}
	o.hold(e)
	o.report.counters.Recorded++
	return sync.OnceFunc(func() {
		o.mu.Lock()
		o.schedule(e)
		stopped := o.stopped
		o.mu.Unlock()
		if stopped {
			o.handOver(ctx)
		}
	}), nil
}

// hold, schedule and drop are the life of an entry. They need o.mu.
func (o *Outbox) hold(e *entry) {
	e.unsent, e.unrepeated = len(e.targets), len(e.targets)
	o.entries[e] = struct{}{}
	o.changes += len(e.Changes)
	o.literals += e.literals()
}

func (o *Outbox) schedule(e *entry) {
	e.ready = true
	after := time.Now().Add(settleTime)
	for _, t := range e.targets {
		o.queues[t.by].add(t.value, owedPurge{entry: e, after: after})
	}
}

func (o *Outbox) drop(e *entry) {
	e.dropped = true
	delete(o.entries, e)
	o.changes -= len(e.Changes)
	o.literals -= e.literals()
}

// finish drops an entry that needs no more purges. It needs o.mu.
func (o *Outbox) finish(e *entry) {
	if !e.dropped {
		o.drop(e)
		o.finished[e] = struct{}{}
		signal(o.wakeMaintenance)
	}
}

// held returns the entries that match. It needs o.mu.
func (o *Outbox) held(match func(*entry) bool) []*entry {
	var entries []*entry
	for e := range o.entries {
		if match(e) {
			entries = append(entries, e)
		}
	}
	return entries
}

// makeRoom applies the bound on changes.
func (o *Outbox) makeRoom(ctx context.Context) error {
	return o.collapse(ctx, "the purge outbox is full", func() []*entry {
		if o.changes < maxChanges {
			return nil
		}
		entries := o.held(func(e *entry) bool { return e.ready && e.literals() == 0 })
		if len(entries) == 1 && len(entries[0].Changes) == 1 {
			return nil
		}
		return entries
	})
}

// collapse replaces entries, whose changes must have been made, by one purge
// of everything. That is stored before they are forgotten. It calls choose
// with o.mu held.
func (o *Outbox) collapse(ctx context.Context, why string, choose func() []*entry) error {
	o.collapsing.Lock()
	defer o.collapsing.Unlock()
	o.mu.Lock()
	entries := choose()
	o.mu.Unlock()
	if len(entries) == 0 {
		return nil
	}
	done, err := o.accept(ctx, changeRecord(hypercache.Change{}, slices.MinFunc(entries, byAge).Recorded))
	if err != nil {
		return err
	}
	defer done()
	o.log.Warn(why+"; purging all of the shield's documents instead", "replaced", len(entries))

	o.mu.Lock()
	defer o.mu.Unlock()
	o.report.counters.Collapsed += uint64(len(entries))
	for _, e := range entries {
		o.finish(e)
	}
	for _, q := range o.queues {
		q.prune()
	}
	return nil
}

func byAge(a, b *entry) int { return a.Recorded.Compare(b.Recorded) }
