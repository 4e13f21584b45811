package hypercache

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"time"

	"github.com/configshield/configshield/hypercache/internal/clock"
	"github.com/configshield/configshield/hypercache/internal/repair"
	"github.com/configshield/configshield/internal/envelope"
)

const (
	notesPrefix = "notes/"
	// maxNoteSize is far above what a note takes.
	maxNoteSize = 4096
)

// A note is owed work as the disk keeps it: the body of a record whose revision
// is the time at which the work was asked for. It names one task, under a key
// that ends in it. Notes of format 1 may name several, under a key that does not.
type note struct {
	Change
	Refresh   bool   `json:"refresh,omitempty"`
	Believe   bool   `json:"believe,omitempty"`
	Overrules uint64 `json:"overrules,omitempty"`
	Copy      bool   `json:"copy,omitempty"`
	Purge     bool   `json:"purge,omitempty"`
}

// notes are what one process leaves on disk for the next. If there is no disk,
// or it fails, owed work is only in memory.
type notes struct {
	disk  *tier // or nil
	clock *clock.Clock
	log   *slog.Logger
}

func noteKey(w repair.Work) string {
	return notesPrefix + w.Document + "/" + w.Key + "/" + string(w.Task)
}

// Write implements [repair.Notes].
func (ns *notes) Write(w repair.Work) {
	body, _ := json.Marshal(note{ // has only strings, numbers and booleans
		Change: Change{w.Document, w.Key}, Believe: w.Believe, Overrules: w.Overrules,
		Refresh: w.Task == taskRefresh, Copy: w.Task == taskCopy, Purge: w.Task == taskPurge,
	})
	value := envelope.Encode(&envelope.Record{Head: envelope.Head{Revision: ns.clock.Next()}, Body: body})
	_ = putAll(context.Background(), noteKey(w), Item{Value: value, Durable: true}, ns.disk) // the breaker logs it
}

// Delete implements [repair.Notes]. Doing a note's work twice does no harm.
func (ns *notes) Delete(w repair.Work) {
	if ns.disk != nil {
		ns.disk.delete(context.Background(), noteKey(w))
	}
}

// read passes each note's work to resume. What that does not take, or what has to
// be noted anew, it passes to owe.
func (ns *notes) read(ctx context.Context, resume func(repair.Work) bool, owe func(repair.Work)) {
	if ns.disk == nil {
		return
	}
	for key, err := range ns.disk.backend.Keys(ctx, notesPrefix) {
		var all []repair.Work
		if err == nil {
			all, err = ns.readOne(ctx, key)
		}
		switch {
		case ctx.Err() != nil, errors.Is(err, ErrAbsent):
		case err != nil:
			ns.log.Warn("cannot read a note of unfinished work", "note", key, "error", err)
		case len(all) == 1 && noteKey(all[0]) == key && resume(all[0]):
		default:
			for _, w := range all {
				owe(w)
			}
			ns.disk.delete(ctx, key)
		}
	}
}

func (ns *notes) readOne(ctx context.Context, key string) (all []repair.Work, err error) {
	value, err := ns.disk.get(ctx, key)
	if err != nil {
		return nil, err
	}
	var n note
	record, err := envelope.Decode(value, maxNoteSize)
	if err == nil {
		err = json.Unmarshal(record.Body, &n)
	}
	for task, named := range map[repair.Task]bool{taskRefresh: n.Refresh, taskCopy: n.Copy, taskPurge: n.Purge} {
		if w := workFor(task, n.Change); named {
			w.Believe, w.Overrules, w.Since = n.Believe, n.Overrules, time.UnixMicro(int64(record.Revision))
			all = append(all, w)
		}
	}
	return all, err
}
