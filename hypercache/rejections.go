package hypercache

import (
	"errors"
	"maps"
	"slices"
	"sync"
	"time"
)

// maxRejections bounds the bad documents that the status names.
const maxRejections = 100

// A Rejection is a document that the source has, but in a form that was refused.
// Its last good copy, if there is one, is still served.
type Rejection struct {
	Change
	Err   error
	Since time.Time
}

type rejections struct {
	mu    sync.Mutex
	byKey map[Change]Rejection
}

// noteFetchResult lists a document while the source has it in a bad form.
func (c *Collection) noteFetchResult(key string, err error) {
	r, change := &c.store.rejected, Change{c.Name(), key}
	bad := errors.Is(err, ErrInvalidDocument) && !errors.Is(err, errors.ErrUnsupported)
	if bad {
		c.warn("the source has a bad document; keeping the last good one", key, err)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	old, known := r.byKey[change]
	switch {
	case !bad && isAnswer(err):
		delete(r.byKey, change)
	case bad && known:
		r.byKey[change] = Rejection{change, err, old.Since}
	case bad && len(r.byKey) < maxRejections:
		if r.byKey == nil {
			r.byKey = map[Change]Rejection{}
		}
		r.byKey[change] = Rejection{change, err, time.Now()}
	}
}

// forget drops a rejection that a write has made moot.
func (r *rejections) forget(change Change) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.byKey, change)
}

func (r *rejections) list() []Rejection {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.SortedFunc(maps.Values(r.byKey), func(a, b Rejection) int { return a.Since.Compare(b.Since) })
}
