package hypercache

import (
	"context"

	"github.com/configshield/configshield/internal/envelope"
)

// archives returns the tiers that keep copies for a rollback.
func (p *pass) archives() []*tier {
	if p.diskIsHome() {
		return []*tier{p.store.disk}
	}
	return []*tier{p.store.redis, p.store.s3}
}

// archive keeps the document that the open bump is about to replace. If that
// fails, a rollback fetches the document from the source instead. So it does
// after a change that somebody announced, which is not the bump's to undo.
func (p *pass) archive(ctx context.Context, j job, prior, next *entry) {
	open := p.store.versions.Load().Open
	if open == nil || p.source == nil || next.Version != open.Version || next.State == envelope.Missing {
		return
	}
	key := p.path(archivePrefix(open.Version-1), p.id.key)
	if !next.isDocument() || j.announces() && (next.Published || p.changes(j, prior, next)) {
		for _, t := range p.archives() {
			if t != nil {
				_ = t.delete(ctx, key) // the guard has logged a failure
			}
		}
		return
	}
	if !prior.isDocument() || prior.Version >= open.Version || prior.unconfirmed && !p.diskIsHome() {
		return
	}
	old := prior.Record
	old.Local = false
	item := p.item(&old)
	item.Renewable = false
	_ = putAll(ctx, p.archives(), key, item)
}

// restore returns the document that a rolled-back bump had replaced with prior.
// A removal or a publish is not the bump's doing, and stays.
func (p *pass) restore(ctx context.Context, j job, prior *entry) (*entry, bool) {
	if j.forced || !prior.isDocument() || prior.Published || !p.store.versions.Load().undid(prior.Version) {
		return nil, false
	}
	for _, t := range p.archives() {
		if t == nil {
			continue
		}
		value, err := t.get(ctx, p.path(archivePrefix(prior.Version-1), p.id.key))
		if err != nil {
			continue
		}
		if old, err := p.open(value); err == nil && old.State == envelope.Document {
			e := &entry{Record: envelope.Record{Body: old.Body, Hash: old.Hash, Validator: old.Validator}}
			if e.borrow(prior); p.prepare(p.id.key, e) == nil {
				return e, true
			}
		}
	}
	return nil, false
}
