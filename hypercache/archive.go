package hypercache

import (
	"context"
	"strconv"

	"github.com/configshield/configshield/hypercache/internal/rules"
	"github.com/configshield/configshield/internal/envelope"
)

// archivePrefix begins the tier keys of copies that are kept for a rollback.
// Those that a bump replaces are kept under the version before it.
func archivePrefix(version uint64) string { return "v" + strconv.FormatUint(version, 10) + "/" }

// archives returns the tiers that keep copies for a rollback.
func (s *Store) archives() []*tier {
	if s.diskIsHome() {
		return configured(s.disk)
	}
	return configured(s.redis, s.s3)
}

// archive settles what a rollback may do to the new entry, and sets the earlier
// one aside for it. If that fails, a rollback asks the source instead.
func (op *operation) archive(ctx context.Context, c *pendingWrite) {
	next, open := c.next, op.store.versions.current().Open
	underBump := open != nil && open.Version == next.Version && op.HasSource() && !next.Local
	move := rules.IntoSettledVersion
	if c.earlier != nil && c.earlier.Version == next.Version {
		move = rules.WithinVersion
	} else if underBump {
		move = rules.IntoOpenBump
	}
	key := op.path(archivePrefix(next.Version-1), op.id.key)

	next.Final = true
	switch rules.Archive(op.policy, c.trigger, c.facts, op.classifyNew(next), move) {
	case rules.ArchiveUnchanged:
		next.Final = c.earlier.Final
	case rules.ArchiveEarlier:
		old := c.earlier.Record
		old.Local, next.Final = false, false
		if item, err := op.toItem(&old); err == nil {
			item.Renewable = false
			_ = putAll(ctx, key, item, op.store.archives()...)
		}
	case rules.FinalNotTheBumps:
		// A node that does not know the Final flag goes by the archive alone.
		if underBump && c.facts.Copy.IsDocument() {
			for _, t := range op.store.archives() {
				t.delete(ctx, key)
			}
		}
	}
}

// fromArchive returns the document that a rolled-back bump had replaced, or nil.
func (op *operation) fromArchive(ctx context.Context, c *pendingWrite) *entry {
	if c.earlier == nil || !rules.RollsBack(op.policy, c.trigger, c.facts.Copy, op.freshness(c.earlier), c.earlier.Final) {
		return nil
	}
	for _, t := range op.store.archives() {
		value, err := t.get(ctx, op.path(archivePrefix(c.earlier.Version-1), op.id.key))
		if err != nil {
			continue
		}
		if old, err := op.fromStored(value); err == nil && old.State == envelope.Document {
			e := &entry{Record: envelope.Record{Body: old.Body, Packed: old.Packed, Hash: old.Hash, Validator: old.Validator, Private: old.Private || c.earlier.Private}}
			if e.reuse(c.earlier); op.decode(op.id.key, e) == nil {
				return e
			}
		}
	}
	return nil
}
