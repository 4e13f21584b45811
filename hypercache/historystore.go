package hypercache

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/configshield/configshield/hypercache/internal/history"
	"github.com/configshield/configshield/hypercache/internal/repair"
	"github.com/configshield/configshield/hypercache/internal/rules"
	"github.com/configshield/configshield/internal/envelope"
)

const (
	// HistoryPrefix begins the tier key of each key's replaced copies. The value's
	// date is that of its last change.
	HistoryPrefix = "history/"
	// HistoryAge is how long a replaced copy is kept.
	HistoryAge = 30 * 24 * time.Hour
	// historyBytes bounds one key's copies together, as MaxDocument does too.
	historyBytes = 8 << 20
	// historyRoom is more than one copy's details take.
	historyRoom = 16 << 10
)

// A storedHistory is a key's list as some tiers have it. Each change writes the
// whole list, so that any one tier can give it back to the others.
type storedHistory struct {
	*operation
	lists   map[*tier]history.List
	highest uint64
	// failed is the first error of a shared tier, or of the disk if that is alone.
	failed error
}

func (op *operation) readHistory(ctx context.Context, tiers ...*tier) *storedHistory {
	h := &storedHistory{operation: op, lists: map[*tier]history.List{}}
	for _, t := range configured(tiers...) {
		value, err := t.get(ctx, h.path(HistoryPrefix, op.id.key))
		if err != nil && !errors.Is(err, ErrAbsent) && !errors.Is(err, ErrDenied) {
			h.fail(t, err)
			continue
		}
		// What cannot be read is replaced, unless a later release wrote it.
		record, _ := envelope.Decode(value, op.store.opts.MaxDocument+historyRoom)
		h.lists[t], _ = history.Decode(record.Body)
		h.highest = max(h.highest, record.Revision)
	}
	return h
}

func (h *storedHistory) fail(t *tier, err error) {
	if t != h.store.disk || h.store.diskIsHome() {
		h.failed = cmp.Or(h.failed, err)
	}
}

func (h *storedHistory) merged(more ...history.List) history.List {
	for _, l := range h.lists {
		more = append(more, l)
	}
	s := h.store
	return history.Merge(history.Bounds{Count: h.historyCount, Bytes: min(historyBytes, s.opts.MaxDocument), Oldest: s.clock.Now() - HistoryAge.Microseconds()}, more...)
}

// write gives list to each tier that was read and has another.
func (h *storedHistory) write(ctx context.Context, list history.List, durable bool) {
	if len(list.Copies) == 0 {
		return
	}
	changed := list.Copies[0].Time
	item := Item{TTL: max(time.Millisecond, HistoryAge-time.Duration(h.store.clock.Now()-changed)*time.Microsecond), Durable: durable}
	for _, t := range configured(h.store.redis, h.store.s3, h.store.disk) {
		if has, read := h.lists[t]; !read || has.Equal(list) {
			continue
		}
		if item.Value == nil {
			item.Value = envelope.Encode(&envelope.Record{Head: envelope.Head{Revision: max(h.highest+1, uint64(changed)), Checked: changed}, Body: list.Encode()})
		}
		if err := t.put(ctx, h.path(HistoryPrefix, h.id.key), item); err != nil {
			h.fail(t, err)
		}
	}
}

// keepReplaced adds the document that a write is about to replace to its history,
// under the lease and before the write, so that no crash loses it. It holds up no
// change: what fails is done later. It returns the step that follows the write.
func (op *operation) keepReplaced(ctx context.Context, c *pendingWrite, replaced *envelope.Record) (afterwards func()) {
	s := op.store
	// Two deployments on one prefix would share the list, and either could revert to the other's.
	if op.historyCount == 0 || replaced == nil || s.clash() != nil {
		return func() {}
	}
	whole, err := op.withBody(replaced)
	if err != nil {
		op.warn("cannot keep a replaced document", op.id.key, err)
		return func() {}
	}
	h := op.readHistory(ctx, s.redis, s.disk)
	if s.redis == nil && s.disk == nil {
		h = op.readHistory(ctx, s.s3)
	}
	// Clocks may differ or go back, and the list is in the order of its times.
	at := c.lease.began
	if known := h.merged().Copies; len(known) > 0 {
		at = max(at, known[0].Time+1)
	}
	added := history.List{Copies: []history.Copy{{
		Hash: whole.Hash, Schema: whole.Schema, Size: len(whole.Body), Body: whole.Body,
		Time: at, Next: c.next.etag(), Cause: string(c.cause), Node: s.opts.Node, Author: c.by.Author, Message: c.by.Message,
	}}}
	h.write(ctx, h.merged(added), s.diskIsHome() && c.trigger == rules.Publish)
	return func() {
		// An operator's change waits for S3, as its document does.
		later := op.work(taskHistory)
		if h.failed == nil && s.s3 == nil || c.trigger != rules.Publish && s.repairs.Try(later) {
			return
		}
		if op.mergeHistory(ctx, later) != nil {
			s.repairs.Try(later)
		}
	}
}

// mergeHistory makes every tier's list the union of all.
func (op *operation) mergeHistory(ctx context.Context, _ repair.Work) error {
	h := op.readHistory(ctx, op.store.redis, op.store.s3, op.store.disk)
	h.write(ctx, h.merged(), false)
	return h.failed
}

// scanHistory finds the lists on this node's disk that Redis has lost, or has got
// back from a node that made only the earlier changes.
func (s *Store) scanHistory(ctx context.Context, feed func(repair.Work)) error {
	if s.redis == nil || s.disk == nil {
		return nil
	}
	var batch []string
	compare := func() error {
		heads, err := s.redis.getMany(ctx, batch, envelope.HeadSize)
		for i, head := range heads {
			if id, ok := s.resolveHistory(batch[i]); ok && s.diskHasLaterHistory(ctx, batch[i], head) {
				feed(id.work(taskHistory))
			}
		}
		batch = batch[:0]
		return err
	}
	for tierKey, err := range s.disk.backend.Keys(ctx, HistoryPrefix) {
		if err != nil {
			break // what cannot be listed cannot be read either
		}
		if batch = append(batch, tierKey); len(batch) == batchSize {
			if err := compare(); err != nil {
				return err
			}
		}
	}
	if len(batch) == 0 {
		return nil
	}
	return compare()
}

func (s *Store) diskHasLaterHistory(ctx context.Context, tierKey string, headInRedis []byte) bool {
	inRedis, err := envelope.ReadHead(headInRedis)
	if err != nil {
		return true
	}
	value, _ := s.disk.get(ctx, tierKey)
	onDisk, err := envelope.ReadHead(value)
	return err == nil && onDisk.Checked > inRedis.Checked
}

func (s *Store) resolveHistory(tierKey string) (docID, bool) {
	c, key := s.Resolve(LivePrefix + strings.TrimPrefix(tierKey, HistoryPrefix))
	return docID{c, key}, c != nil && c.historyCount > 0
}

// replacedBy returns the document that a write takes from readers, or nil.
func replacedBy(next *envelope.Record, known ...*envelope.Record) *envelope.Record {
	i := slices.IndexFunc(known, func(r *envelope.Record) bool {
		return r != nil && r.State == envelope.Document && !rules.SameContent(r, next)
	})
	if i < 0 {
		return nil
	}
	return known[i]
}
