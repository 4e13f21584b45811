package hypercache

import (
	"context"
	"strings"
	"sync"
	"time"

	"github.com/configshield/configshield/internal/envelope"
)

// pulseEvery bounds how long a flush or a recovery of Redis goes unnoticed.
const pulseEvery = 500 * time.Millisecond

// message returns what tells other nodes to read the key again. Since it
// carries no content, losing one costs only time, and their order is of no
// account.
func (p *pass) message() string { return p.store.node + " " + p.name + " " + p.id.key }

func (s *Store) listen(ctx context.Context) {
	s.opts.Redis.Subscribe(ctx, func(message string) {
		node, rest, _ := strings.Cut(message, " ")
		name, key, _ := strings.Cut(rest, " ")
		c := s.collection(name)
		if node != s.node && c != nil && c.validKey(key) && !s.announced.push(docID{c, key}) {
			s.distrusted.raise()
		}
	}, s.distrusted.raise)
}

// pullAnnounced follows another node's change, if this node has the key at all.
func (c *Collection) pullAnnounced(ctx context.Context, key string) {
	p := c.begin(ctx, key, false)
	defer p.end()
	before := p.held()
	if before == nil && !c.store.slots.shared(p.slot) {
		return
	}
	p.look(ctx, c.store.redis, &p.redis)
	switch e := p.held(); {
	case p.redis.err != nil:
		c.store.distrusted.raise()
	case p.redis.newer:
		// This release cannot read the change, but the source has it too.
		c.store.notice(Change{c.name, key})
	case e != nil && p.redis.revision != 0 && (e.Revision != p.redis.revision || e.Local):
		c.store.revalidations.push(p.id)
	case e.revision() != before.revision():
		p.slot.interrupt()
	}
}

// takePulse keeps fleet time, closes Redis's breaker when it is back, and
// notices when it has lost data.
func (s *Store) takePulse(ctx context.Context) {
	var last string
	for ok := true; ok; ok = pause(ctx, pulseEvery) {
		wasClosed := s.redis.closed()
		err := s.redis.try(ctx, "pulse", "", func(ctx context.Context) error {
			now, incarnation, err := s.opts.Redis.Pulse(ctx)
			if err != nil {
				return err
			}
			s.clock.follow(now)
			if incarnation != last || !wasClosed {
				s.distrusted.raise()
			}
			last = incarnation
			return nil
		})
		if err == nil {
			s.freeStrays(ctx)
		}
	}
}

// sweepWhenDistrusted checks all of memory against Redis whenever a message
// may have been missed. Reads are answered from memory meanwhile.
func (s *Store) sweepWhenDistrusted(ctx context.Context) {
	for s.distrusted.wait(ctx) {
		if !s.sweep(ctx) {
			s.distrusted.raise()
		}
		pause(ctx, pulseEvery/2)
	}
}

func (s *Store) sweep(ctx context.Context) (complete bool) {
	if s.redis != nil && !s.redis.closed() {
		return false
	}
	batch := make([]docID, 0, batchSize)
	for id := range s.memory.all() {
		if batch = append(batch, id); len(batch) == batchSize {
			if !s.sweepBatch(ctx, batch) {
				return false
			}
			batch = batch[:0]
		}
	}
	return s.sweepBatch(ctx, batch) && s.sweepRecent(ctx)
}

// recentChanges are the last keys that this node changed. A replica that takes
// over may lack them, and memory need not have kept them.
type recentChanges struct {
	mu   sync.Mutex
	ids  [1024]docID
	next int
}

func (r *recentChanges) add(id docID) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.ids[r.next], r.next = id, (r.next+1)%len(r.ids)
}

// sweepRecent restores from S3 the recent changes that Redis has lost.
func (s *Store) sweepRecent(ctx context.Context) (complete bool) {
	if s.redis == nil || s.s3 == nil {
		return true
	}
	s.recent.mu.Lock()
	ids := s.recent.ids
	s.recent.mu.Unlock()
	for _, id := range ids {
		if id.c == nil || s.memory.peek(id) != nil {
			continue
		}
		p := id.c.begin(ctx, id.key, false)
		if p.pull(ctx); p.redis.answered {
			p.lookBelow(ctx)
			p.fillRedis(ctx)
		}
		if p.end(); !p.redis.answered {
			return false
		}
	}
	return true
}

func (s *Store) sweepBatch(ctx context.Context, batch []docID) bool {
	heads := make([][]byte, len(batch))
	if s.redis != nil && len(batch) > 0 {
		paths := make([]string, len(batch))
		for i, id := range batch {
			paths[i] = id.c.path(LivePrefix, id.key)
		}
		var err error
		if heads, err = s.redis.getMany(ctx, paths, envelope.HeadSize); err != nil {
			return false
		}
	}
	for i, id := range batch {
		e := s.memory.peek(id)
		if e == nil {
			continue
		}
		if s.redis != nil && !id.c.reconcile(ctx, id.key, e, heads[i]) {
			return false
		}
		if s.versions.Load().undid(e.Version) && e.isDocument() {
			id.c.revalidate(ctx, id.key)
		}
	}
	return ctx.Err() == nil
}

// reconcile settles a difference between memory and Redis, and reports false
// if Redis failed. It leaves the source alone: what only the source can settle
// is made due, and waits for a read.
func (c *Collection) reconcile(ctx context.Context, key string, e *entry, head []byte) bool {
	if h, err := envelope.ReadHead(head); err == nil && h.Revision == e.Revision && !e.Local {
		return true
	}
	if head == nil && e.State == envelope.Missing && c.source != nil {
		return true
	}
	if head != nil || e.Published || e.State == envelope.Removed {
		p := c.begin(ctx, key, false)
		defer p.end()
		p.lookByHead(ctx, head)
		p.lookBelow(ctx)
		p.fillRedis(ctx)
		if e = p.held(); e == nil || p.redis.revision == e.Revision && !e.Local {
			return true
		}
		if p.redis.err != nil {
			return false
		}
	}
	e.due.Store(0)
	if e.Local {
		c.store.revalidations.push(docID{c, key})
	}
	return true
}
