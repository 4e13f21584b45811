package purge

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"maps"
	"slices"
	"time"

	"github.com/configshield/configshield/hypercache"
)

const (
	maintainEvery = time.Second
	renewEvery    = deadAfter / 5
	handOverTime  = 3 * time.Second
	// giveUpAfter is how long a target that Cloudflare refuses is tried.
	giveUpAfter = 24 * time.Hour
)

// maintainJournals keeps the journals in step with memory until ctx is done.
// While it runs nothing else removes a record or changes an entry's id.
func (o *Outbox) maintainJournals(ctx context.Context) {
	ticker := time.NewTicker(maintainEvery)
	defer ticker.Stop()
	var renewed time.Time
	var shared sharedList
	for {
		err := o.eachJournal(ctx, o.removeFinished)
		short, peekErr := o.watchBacklog(ctx)
		if short || time.Since(renewed) >= renewEvery {
			renewErr := errors.Join(o.eachJournal(ctx, o.renewHeld), o.replaceRefused(ctx))
			if renewErr == nil {
				renewed = time.Now()
			}
			err = cmp.Or(err, renewErr)
		}
		err = cmp.Or(err, peekErr, o.eachJournal(ctx, o.adopt), o.makeRoom(ctx), o.purgeWithdrawn(ctx, &shared))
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

// eachJournal takes a step in every journal, and returns the first error.
func (o *Outbox) eachJournal(ctx context.Context, step func(context.Context, journal) error) (err error) {
	for _, j := range o.journals {
		err = cmp.Or(err, step(ctx, j))
	}
	return err
}

// byID returns those entries that are in j. It reads them with o.mu held.
func (o *Outbox) byID(j journal, sets ...iter.Seq[*entry]) map[string]*entry {
	o.mu.Lock()
	defer o.mu.Unlock()
	found := make(map[string]*entry)
	for _, entries := range sets {
		for e := range entries {
			if e.journal == j {
				found[e.id] = e
			}
		}
	}
	return found
}

func ids(entries map[string]*entry) []string { return slices.Collect(maps.Keys(entries)) }

func (o *Outbox) removeFinished(ctx context.Context, j journal) error {
	finished := o.byID(j, maps.Keys(o.finished))
	if err := j.remove(ctx, ids(finished)); err != nil {
		return err
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, e := range finished {
		delete(o.finished, e)
	}
	return nil
}

func (o *Outbox) renewHeld(ctx context.Context, j journal) error {
	return o.renew(ctx, j, maps.Keys(o.entries))
}

// renew keeps others from adopting entries, and stores anew those that a
// flush, a restart or a failover took from the journal.
func (o *Outbox) renew(ctx context.Context, j journal, entries iter.Seq[*entry]) error {
	held := o.byID(j, entries)
	lost, err := j.renew(ctx, ids(held))
	if err != nil {
		return err
	}
	for _, old := range lost {
		id, err := store(ctx, j, held[old].record)
		if err != nil {
			return err
		}
		o.mu.Lock()
		held[old].id = id
		o.mu.Unlock()
	}
	return nil
}

// adopt takes on the records that have no live holder. How far that got is
// not stored, so each is purged twice again.
func (o *Outbox) adopt(ctx context.Context, j journal) error {
	found, err := j.adopt(ctx)
	if len(found) == 0 {
		return err
	}
	// After an outage of Redis, a node's own records look abandoned too.
	own := o.byID(j, maps.Keys(o.entries), maps.Keys(o.finished))
	found = slices.DeleteFunc(found, func(s stored) bool { return own[s.id] != nil })

	unreadable := 0
	for _, s := range found {
		rec, ok := decodeRecord(s.data)
		if !ok {
			unreadable++
		}
		e := &entry{record: rec, targets: o.targets(rec), journal: j, id: s.id}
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
	return err
}

// watchBacklog notes the size of the shared outbox, and reports whether that
// is too small to have all that this node put there.
func (o *Outbox) watchBacklog(ctx context.Context) (short bool, err error) {
	if o.redis == nil {
		return false, nil
	}
	mine := o.byID(o.redis, maps.Keys(o.entries))
	shared, _, err := o.redis.peek(ctx, 1)
	o.mu.Lock()
	defer o.mu.Unlock()
	o.report.shared = shared
	return err == nil && shared.depth < len(mine), err
}

// replaceRefused keeps targets that can never be purged from filling the
// outbox for good.
func (o *Outbox) replaceRefused(ctx context.Context) error {
	return o.collapse(ctx, "Cloudflare has refused some purges for a day", func() []*entry {
		everything := target{ByTag, o.tag(hypercache.Change{})}
		refusedTargets := make(map[*entry]int)
		for _, q := range o.queues {
			for _, t := range q.targets {
				if t.stuck && t.failure.cause == refused && (target{q.by, t.value}) != everything {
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
		err := o.renew(ctx, j, slices.Values(entries))
		unfinished := o.byID(j, slices.Values(entries))
		err = cmp.Or(err, j.release(ctx, ids(unfinished)))
		// Redis may come back empty, and then this was the only copy.
		if err != nil && o.dir != nil && j != journal(o.dir) {
			err = o.saveToStateDir(ctx, unfinished)
		}
		if err != nil {
			o.log.Error("could not hand over unfinished purges; they go out only if their store has kept them", "count", len(unfinished), "error", err)
		}
		if err := o.removeFinished(ctx, j); err != nil {
			o.log.Debug("finished purges are still stored, and will be sent again", "error", err)
		}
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
