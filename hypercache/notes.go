package hypercache

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/configshield/configshield/internal/envelope"
)

const (
	notesPrefix = "notes/"
	// maxNotes bounds the notes. Past it, one note stands for everything.
	maxNotes = 20_000
	// maxNoteSize is far above what a note takes.
	maxNoteSize = 4096
	// replayEvery is the pause between rounds of replay.
	replayEvery = 500 * time.Millisecond
)

// A note is work that an outage left undone for one key. It is kept on disk
// until the work is done.
type note struct {
	Change
	// Refresh asks for a fetch on behalf of the fleet, under the job rules
	// Believe and Overrules.
	Refresh   bool   `json:"refresh,omitempty"`
	Believe   bool   `json:"believe,omitempty"`
	Overrules uint64 `json:"overrules,omitempty"`
	// Copy asks that S3 and the dedicated Redis be brought up to date.
	Copy bool `json:"copy,omitempty"`
	// Purge asks for a purge.
	Purge bool `json:"purge,omitempty"`

	// minor notes are about a missing copy, not a wrong one, and may be lost.
	minor bool
	// serial tells a note from one made since its replay began.
	serial   uint64
	failures int
	notUntil time.Duration
}

func (n note) path() string { return notesPrefix + n.Document + "/" + n.Key }

type notes struct {
	mu      sync.Mutex
	pending map[Change]note
}

// merge adds n to what is owed for its key. The caller holds the lock.
func (ns *notes) merge(n note) note {
	if ns.pending == nil {
		ns.pending = map[Change]note{}
	}
	if old, ok := ns.pending[n.Change]; ok {
		n.Refresh, n.Believe = n.Refresh || old.Refresh, n.Believe || old.Believe
		n.Copy, n.Purge, n.minor = n.Copy || old.Copy, n.Purge || old.Purge, n.minor && old.minor
		n.Overrules, n.serial = max(n.Overrules, old.Overrules), max(n.serial, old.serial)
	}
	ns.pending[n.Change] = n
	return n
}

func (ns *notes) list() []note {
	ns.mu.Lock()
	defer ns.mu.Unlock()
	return slices.Collect(maps.Values(ns.pending))
}

func (ns *notes) count() int {
	ns.mu.Lock()
	defer ns.mu.Unlock()
	return len(ns.pending)
}

func (ns *notes) inherit(old *notes) {
	for _, n := range old.list() {
		n.failures, n.notUntil = 0, 0
		ns.mu.Lock()
		ns.merge(n)
		ns.mu.Unlock()
	}
}

// note records work to be done later. If the disk fails too, memory has it.
func (s *Store) note(n note) {
	s.notes.mu.Lock()
	defer s.notes.mu.Unlock()
	if _, ok := s.notes.pending[n.Change]; !ok {
		switch count := len(s.notes.pending); {
		case n.minor && count >= maxNotes/2:
			return
		case count >= maxNotes:
			n = note{Refresh: true, Purge: true}
		}
	}
	n.serial = s.clock.ticket()
	n = s.notes.merge(n)
	if s.disk != nil && !n.minor {
		body, _ := json.Marshal(n) // has only strings, numbers and booleans
		value := envelope.Encode(&envelope.Record{Head: envelope.Head{Revision: n.serial}, Body: body})
		_ = s.disk.put(context.Background(), n.path(), Item{Value: value, Durable: true})
	}
}

func (s *Store) readNotes(ctx context.Context) {
	if s.disk == nil {
		return
	}
	for key, err := range s.disk.backend.Keys(ctx, notesPrefix) {
		var n note
		if err == nil {
			n, err = s.readNote(ctx, key)
		}
		if err != nil {
			if ctx.Err() == nil && !errors.Is(err, ErrAbsent) {
				s.opts.Logger.Warn("cannot read a note of unfinished work", "note", key, "error", err)
			}
			continue
		}
		s.notes.mu.Lock()
		s.notes.merge(n)
		s.notes.mu.Unlock()
	}
}

func (s *Store) readNote(ctx context.Context, key string) (note, error) {
	value, err := s.disk.get(ctx, key)
	if err != nil {
		return note{}, err
	}
	record, err := envelope.Decode(value, maxNoteSize)
	if err != nil {
		return note{}, err
	}
	n := note{serial: record.Revision}
	return n, json.Unmarshal(record.Body, &n)
}

func (s *Store) replayNotes(ctx context.Context) {
	s.readNotes(ctx)
	for ok := true; ok; ok = pause(ctx, replayEvery) {
		var replays errgroup.Group
		replays.SetLimit(backgroundFetches)
		for _, n := range s.notes.list() {
			if ctx.Err() != nil || s.redis != nil && !s.redis.closed() {
				break
			}
			if s.clock.uptime() >= n.notUntil {
				replays.Go(func() error {
					s.settleNote(ctx, s.replay(ctx, n))
					return nil
				})
			}
		}
		_ = replays.Wait() // what failed stays noted
	}
}

// replay does what it can of a note, and returns what is left.
func (s *Store) replay(ctx context.Context, n note) note {
	subject := n.Change
	if c := s.collection(n.Document); c != nil {
		subject = c.subject(n.Key)
		n = c.replay(ctx, n)
	} else {
		if n.Change == (Change{}) {
			s.notice(Change{})
		}
		n.Refresh, n.Copy = false, false
	}
	if n.Purge && !n.Refresh && s.purge(ctx, subject) == nil {
		n.Purge = false
	}
	return n
}

func (c *Collection) replay(ctx context.Context, n note) note {
	p := c.begin(ctx, n.Key, false)
	defer p.end()
	if n.Refresh && c.source != nil {
		r, err := p.sync(ctx, job{cause: CauseRefresh, rank: rankRefresh, forced: true, rewrite: true,
			believe: n.Believe, overrules: n.Overrules, replay: true})
		if r.alone || err != nil && !errors.Is(err, ErrInvalidDocument) {
			return n
		}
		n.Purge = n.Purge && !r.Changed // else the write has seen to it
	}
	n.Refresh = false
	if n.Copy && (c.store.s3 == nil || c.store.s3.closed()) && p.spread(ctx) == nil {
		n.Copy = false
	}
	return n
}

func (s *Store) purge(ctx context.Context, change Change) error {
	if s.opts.Purger == nil {
		return nil
	}
	done, err := s.opts.Purger.Record(ctx, change)
	if err == nil {
		done()
	}
	return err
}

// settleNote drops a note, or keeps what is left of it for another round.
func (s *Store) settleNote(ctx context.Context, left note) {
	s.notes.mu.Lock()
	defer s.notes.mu.Unlock()
	switch {
	case s.notes.pending[left.Change].serial != left.serial:
	case left.Refresh || left.Copy || left.Purge:
		left.failures++
		left.notUntil = s.clock.uptime() + min(time.Duration(left.failures)*replayEvery, maxRetry)
		s.notes.pending[left.Change] = left
	default:
		delete(s.notes.pending, left.Change)
		if s.disk != nil && !left.minor {
			_ = s.disk.delete(context.WithoutCancel(ctx), left.path()) // replaying it twice does no harm
		}
	}
}
