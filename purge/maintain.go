package purge

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"time"
)

const (
	maintainEvery = time.Second
	renewEvery    = deadAfter / 5
	handOverTime  = 3 * time.Second
	// giveUpAfter is how long a target that Cloudflare refuses is tried.
	giveUpAfter = 24 * time.Hour
)

// maintainJournals keeps the journals in step with memory until ctx is done. While it runs
// nothing else removes a record or changes an entry's id.
func (o *Outbox) maintainJournals(ctx context.Context) {
	ticker := time.NewTicker(maintainEvery)
	defer ticker.Stop()
	var renewed time.Time
	for {
		err := o.removeFinished(ctx)
		short, peekErr := o.watchBacklog(ctx)
		if short || time.Since(renewed) >= renewEvery {
			renewErr := errors.Join(o.renew(ctx), o.replaceRefused(ctx))
			if renewErr == nil {
				renewed = time.Now()
			}
			err = cmp.Or(err, renewErr)
		}
		err = cmp.Or(err, peekErr, o.adopt(ctx), o.makeRoom(ctx))
		if ctx.Err() != nil {
			return
		}
		o.noteJournal(err)

		select {
		case <-ticker.C:
		case <-o.wakeMaintenance:
		case <-ctx.Done():
			return
		}
	}
}

func (o *Outbox) heldNow() []*entry {
	o.mu.Lock()
	defer o.mu.Unlock()
	return slices.Collect(maps.Keys(o.entries))
}

// idsIn returns the ids of those entries that are in j.
func (o *Outbox) idsIn(j journal, entries []*entry) (ids []string, byID map[string]*entry) {
	o.mu.Lock()
	defer o.mu.Unlock()
	byID = make(map[string]*entry)
	for _, e := range entries {
		if e.journal == j {
			ids, byID[e.id] = append(ids, e.id), e
		}
	}
	return ids, byID
}

func (o *Outbox) removeFinished(ctx context.Context) (err error) {
	o.mu.Lock()
	finished := o.finished
	o.finished = nil
	o.mu.Unlock()
	for _, j := range o.journals {
		ids, byID := o.idsIn(j, finished)
		if removeErr := j.remove(ctx, ids); removeErr != nil {
			err = removeErr
			o.mu.Lock()
			o.finished = slices.AppendSeq(o.finished, maps.Values(byID))
			o.mu.Unlock()
		}
	}
	return err
}

// watchBacklog notes the size of the shared outbox, and reports whether that
// is too small to have all that this node put there.
func (o *Outbox) watchBacklog(ctx context.Context) (short bool, err error) {
	if o.redis == nil {
		return false, nil
	}
	mine, _ := o.idsIn(o.redis, o.heldNow())
	shared, _, err := o.redis.peek(ctx, 1)
	o.mu.Lock()
	defer o.mu.Unlock()
	o.report.shared = shared
	return err == nil && shared.depth < len(mine), err
}

// renew keeps others from adopting entries, and stores anew those that a
// flush, a restart or a failover took from the journal.
func (o *Outbox) renew(ctx context.Context) (err error) {
	entries := o.heldNow()
	for _, j := range o.journals {
		err = cmp.Or(err, o.renewIn(ctx, j, entries))
	}
	return err
}

func (o *Outbox) renewIn(ctx context.Context, j journal, entries []*entry) error {
	ids, byID := o.idsIn(j, entries)
	lost, err := j.renew(ctx, ids)
	if err != nil {
		return err
	}
	for _, old := range lost {
		e := byID[old]
		id, err := store(ctx, j, e.record)
		if err != nil {
			return err
		}
		o.mu.Lock()
		e.id = id
		o.mu.Unlock()
	}
	return nil
}

// adopt takes on the records that have no live holder. How far that got is
// not stored, so each is purged twice again.
func (o *Outbox) adopt(ctx context.Context) (err error) {
	for _, j := range o.journals {
		found, adoptErr := j.adopt(ctx)
		err = cmp.Or(err, adoptErr)
		if len(found) == 0 {
			continue
		}
		// After an outage of Redis, a node's own records look abandoned too.
		o.mu.Lock()
		own := slices.AppendSeq(slices.Clone(o.finished), maps.Keys(o.entries))
		o.mu.Unlock()
		_, known := o.idsIn(j, own)
		found = slices.DeleteFunc(found, func(s stored) bool { return known[s.id] != nil })

		unreadable := 0
		for _, s := range found {
			rec, ok := decodeRecord(s.data)
			if !ok {
				unreadable++
			}
			e := &entry{record: rec, targets: o.resolver.targets(rec), journal: j, id: s.id}
			o.mu.Lock()
			o.hold(e)
			o.schedule(e)
			o.report.counters.Adopted++
			o.mu.Unlock()
		}
		if len(found) > 0 {
			o.log.Info("took over unfinished purges", "count", len(found))
		}
		if unreadable > 0 {
			o.log.Warn("stored purges are damaged or from a later release; purging all of the shield's documents instead", "count", unreadable)
		}
	}
	return err
}

// replaceRefused keeps targets that can never be purged from filling the
// outbox for good.
func (o *Outbox) replaceRefused(ctx context.Context) error {
	return o.collapse(ctx, "Cloudflare has refused some purges for a day", func() []*entry {
		refusedTargets := make(map[*entry]int)
		for _, q := range o.queues {
			for _, t := range q.targets {
				if t.stuck && t.failure.cause == refused && (target{q.by, t.value}) != o.resolver.everything() {
					for _, owed := range t.owed {
						refusedTargets[owed.entry]++
					}
				}
			}
		}
		return o.held(func(e *entry) bool { return refusedTargets[e] == e.unrepeated && time.Since(e.Recorded) >= giveUpAfter })
	})
}

// handOver frees, for the next outbox, every entry whose change has been made.
// The others follow when it has.
func (o *Outbox) handOver(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), handOverTime)
	defer cancel()
	o.mu.Lock()
	entries := o.held(func(e *entry) bool { return e.ready })
	for _, e := range entries {
		o.drop(e)
	}
	for _, q := range o.queues {
		q.prune()
	}
	o.mu.Unlock()

	for _, j := range o.journals {
		err := o.renewIn(ctx, j, entries)
		ids, byID := o.idsIn(j, entries)
		if err = cmp.Or(err, j.release(ctx, ids)); err == nil {
			continue
		}
		// Redis may come back empty, and then this was the only copy.
		if o.dir != nil && j != journal(o.dir) {
			err = o.saveToStateDir(ctx, byID)
		}
		if err != nil {
			o.log.Error("could not hand over unfinished purges; they go out only if their store has kept them", "count", len(ids), "error", err)
		}
	}
	if err := o.removeFinished(ctx); err != nil {
		o.log.Debug("finished purges are still stored, and will be sent again", "error", err)
	}
}

// saveToStateDir saves entries in the state directory, merged, since a shutdown has no
// time to sync a file for each.
func (o *Outbox) saveToStateDir(ctx context.Context, entries map[string]*entry) error {
	var changes, literals record
	for _, e := range entries {
		merged := &changes
		if e.literals() > 0 {
			merged = &literals
		}
		merged.Recorded = sooner(merged.Recorded, e.Recorded)
		merged.Changes = append(merged.Changes, e.Changes...)
		merged.Tags = append(merged.Tags, e.Tags...)
		merged.URLs = append(merged.URLs, e.URLs...)
	}
	for _, rec := range []record{changes, literals} {
		if len(rec.Changes)+rec.literals() == 0 {
			continue
		}
		id, err := store(ctx, o.dir, rec)
		if err == nil {
			err = o.dir.release(ctx, []string{id})
		}
		if err != nil {
			return err
		}
	}
	return nil
}
