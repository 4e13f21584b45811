// Package store is a stand-in for Redis, S3 and the disk, for tests under
// testing/synctest, where no real server can take part. It keeps values in
// memory, and passes the suite in tiertest that the real tiers pass.
package store

import (
	"context"
	"encoding/binary"
	"errors"
	"iter"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/envelope"
	"github.com/configshield/configshield/internal/lib/backoff"
)

// ErrCut is the error of a call over a link that is cut.
var ErrCut = errors.New("the link is cut")

// A Store is one server. Its values never expire.
type Store struct {
	mu      sync.Mutex
	values  map[string][]byte
	leases  map[string]lease
	links   []*Link
	flushes int
	writes  int
}

type lease struct {
	hypercache.Lease
	until time.Time
}

// New returns an empty store.
func New() *Store { return &Store{values: map[string][]byte{}, leases: map[string]lease{}} }

// Value returns what is stored under key, or nil.
func (s *Store) Value(key string) []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.values[key]
}

// Writes counts the values that have been stored.
func (s *Store) Writes() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.writes
}

// Evict drops one key, and tells nobody.
func (s *Store) Evict(key string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.values, key)
}

// Flush drops everything.
func (s *Store) Flush() {
	s.mu.Lock()
	defer s.mu.Unlock()
	clear(s.values)
	clear(s.leases)
	s.flushes++
}

// A Link is one node's connection to a store.
type Link struct {
	store *Store
	// The store's mutex guards these.
	cut, deaf, loseReply bool
	subscription         chan string
}

var _ hypercache.Coordinator = (*Link)(nil)

// Connect returns a new link.
func (s *Store) Connect() *Link {
	s.mu.Lock()
	defer s.mu.Unlock()
	l := &Link{store: s}
	s.links = append(s.links, l)
	return l
}

// Cut makes every call fail until Heal.
func (l *Link) Cut() { l.change(func() { l.cut = true }) }

// DropMessages keeps the subscription down until Heal, while calls work.
func (l *Link) DropMessages() { l.change(func() { l.deaf = true }) }

// LoseReply makes the next commit of a value fail after it has been applied.
func (l *Link) LoseReply() { l.change(func() { l.loseReply = true }) }

// Heal ends every fault of the link.
func (l *Link) Heal() { l.change(func() { l.cut, l.deaf, l.loseReply = false, false, false }) }

func (l *Link) change(edit func()) {
	l.store.mu.Lock()
	defer l.store.mu.Unlock()
	edit()
	if l.subscription != nil && (l.cut || l.deaf) {
		close(l.subscription)
		l.subscription = nil
	}
}

func (l *Link) call(fn func(*Store) error) error {
	l.store.mu.Lock()
	defer l.store.mu.Unlock()
	if l.cut {
		return ErrCut
	}
	return fn(l.store)
}

// Get implements [hypercache.Tier].
func (l *Link) Get(_ context.Context, key string) (value []byte, err error) {
	err = l.call(func(s *Store) error {
		if value = s.values[key]; value == nil {
			return hypercache.ErrAbsent
		}
		return nil
	})
	return value, err
}

// Put implements [hypercache.Tier].
func (l *Link) Put(ctx context.Context, key string, item hypercache.Item) error {
	return l.Commit(ctx, key, hypercache.Write{Item: item})
}

// Delete implements [hypercache.Tier].
func (l *Link) Delete(_ context.Context, key string) error {
	return l.call(func(s *Store) error {
		delete(s.values, key)
		return nil
	})
}

// Keys implements [hypercache.Tier].
func (l *Link) Keys(_ context.Context, prefix string) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		var keys []string
		if err := l.call(func(s *Store) error {
			keys = slices.Sorted(maps.Keys(s.values))
			return nil
		}); err != nil {
			yield("", err)
		}
		for _, key := range keys {
			if strings.HasPrefix(key, prefix) && !yield(key, nil) {
				return
			}
		}
	}
}

// GetMany implements [hypercache.Coordinator].
func (l *Link) GetMany(_ context.Context, keys []string, limit int) (values [][]byte, err error) {
	err = l.call(func(s *Store) error {
		for _, key := range keys {
			values = append(values, leading(s.values[key], limit))
		}
		return nil
	})
	return values, err
}

func leading(value []byte, limit int) []byte {
	if limit > 0 && len(value) > limit {
		return value[:limit]
	}
	return value
}

// Acquire implements [hypercache.Coordinator].
func (l *Link) Acquire(_ context.Context, key string, want hypercache.Lease) (grant hypercache.Grant, err error) {
	err = l.call(func(s *Store) error {
		grant = hypercache.Grant{Now: time.Now(), Head: leading(s.values[key], envelope.HeadSize)}
		holder := s.leases[key]
		if grant.Granted = holder.Rank < want.Rank || !grant.Now.Before(holder.until); grant.Granted {
			s.leases[key] = lease{want, grant.Now.Add(want.Term)}
		}
		return nil
	})
	return grant, err
}

// Commit implements [hypercache.Coordinator].
func (l *Link) Commit(_ context.Context, key string, write hypercache.Write) error {
	return l.call(func(s *Store) error {
		if write.Token != "" {
			if s.leases[key].Token != write.Token {
				return hypercache.ErrSuperseded
			}
			delete(s.leases, key)
		}
		stored := s.values[key]
		switch {
		case write.Value == nil && write.Checked.IsZero():
			return nil
		case write.Value == nil && stored != nil:
			const checkedAt = envelope.HeadSize - 8
			s.values[key] = slices.Clone(stored)
			binary.BigEndian.PutUint64(s.values[key][checkedAt:], uint64(write.Checked.UnixMicro()))
			return nil
		case write.Value == nil, stored != nil && !hypercache.Supersedes(write.Value, stored):
			return hypercache.ErrSuperseded
		}
		s.values[key] = write.Value
		s.writes++
		for _, other := range s.links {
			if write.Message != "" && other.subscription != nil {
				other.subscription <- write.Message
			}
		}
		if l.loseReply {
			l.loseReply = false
			return ErrCut
		}
		return nil
	})
}

// Pulse implements [hypercache.Coordinator].
func (l *Link) Pulse(context.Context) (now time.Time, incarnation string, err error) {
	err = l.call(func(s *Store) error {
		now, incarnation = time.Now(), strconv.Itoa(s.flushes)
		return nil
	})
	return now, incarnation, err
}

// Subscribe implements [hypercache.Coordinator], for one caller at a time.
func (l *Link) Subscribe(ctx context.Context, hear func(message string), gap func()) {
	defer context.AfterFunc(ctx, l.DropMessages)()
	for ok := true; ok; ok = backoff.Sleep(ctx, 250*time.Millisecond) {
		messages := make(chan string, 1024)
		l.change(func() { l.subscription = messages })
		select {
		case message, open := <-messages:
			if !open {
				continue
			}
			gap()
			hear(message)
		default:
			gap()
		}
		for message := range messages {
			hear(message)
		}
	}
}
