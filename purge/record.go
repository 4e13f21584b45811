package purge

import (
	"context"
	"encoding/json"
	"time"

	"github.com/configshield/configshield/hypercache"
)

const formatVersion = 1

// A record is the stored form of an intent. It names changes rather than their
// tags or URLs, so that it is sent under the settings of whoever sends it.
type record struct {
	Version  int                 `json:"version"`
	Recorded time.Time           `json:"recorded"`
	Changes  []hypercache.Change `json:"changes,omitempty"`
	Tags     []string            `json:"tags,omitempty"`
	URLs     []string            `json:"urls,omitempty"`
}

func changeRecord(change hypercache.Change, at time.Time) record {
	return record{Recorded: at, Changes: []hypercache.Change{change}}
}

func (r record) literals() int { return len(r.Tags) + len(r.URLs) }

func store(ctx context.Context, j journal, r record) (id string, err error) {
	r.Version, r.Recorded = formatVersion, r.Recorded.UTC()
	data, err := json.Marshal(r)
	if err != nil {
		return "", err
	}
	return j.add(ctx, data)
}

// decodeRecord reads a stored intent. One that is damaged, or from a later
// release, could have named anything: it comes back as a purge of everything,
// and not ok.
func decodeRecord(data []byte) (r record, ok bool) {
	if json.Unmarshal(data, &r) != nil || r.Version != formatVersion || len(r.Changes)+r.literals() == 0 {
		return changeRecord(hypercache.Change{}, time.Now()), false
	}
	return r, true
}

// A journal keeps records until they are purged. Each record has one holder,
// which alone is expected to send it. Two holders cost a needless purge and
// lose nothing, so a journal prefers that to none.
type journal interface {
	// add durably stores a record, held by the caller.
	add(ctx context.Context, data []byte) (id string, err error)
	// renew shows that the holder is alive, and returns the records that the
	// journal no longer has.
	renew(ctx context.Context, ids []string) (lost []string, err error)
	// adopt makes the caller the holder of some records that have no live one.
	// It may return records together with an error.
	adopt(ctx context.Context) ([]stored, error)
	// release lets others adopt records at once.
	release(ctx context.Context, ids []string) error
	remove(ctx context.Context, ids []string) error
}

type stored struct {
	id   string
	data []byte
}

// adoptLimit is about the most records that one call to adopt returns, which
// lets the outbox apply its bound between calls.
const adoptLimit = 5000
