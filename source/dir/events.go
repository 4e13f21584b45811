package dir

import (
	"errors"
	"sync"
	"time"

	"github.com/fsnotify/fsnotify"
)

const (
	// A file is looked at once it has been left alone for quietFor, so that it is
	// seldom caught half written, and after longestWait in any case.
	quietFor    = 40 * time.Millisecond
	longestWait = 500 * time.Millisecond

	// maxTouched bounds the paths in waiting. Past it, a scan takes their place.
	maxTouched = 50_000
)

// events gathers the operating system's notices on a goroutine of its own, so
// that the kernel's queue drains while a scan runs.
type events struct {
	watcher *fsnotify.Watcher
	done    sync.WaitGroup

	mu      sync.Mutex
	touched map[string]touch
	lost    bool
}

// A touch sums up the notices for one path.
type touch struct {
	first, last time.Time
	// written is false if only attributes changed.
	written bool
}

func (e *events) watch(path string) error {
	if e.watcher == nil {
		watcher, err := fsnotify.NewWatcher()
		if err != nil {
			return err
		}
		e.watcher, e.touched = watcher, make(map[string]touch)
		e.done.Go(e.gather)
	}
	return e.watcher.Add(path)
}

func (e *events) unwatch(path string) {
	if e.watcher != nil {
		_ = e.watcher.Remove(path) // the watch of a deleted folder is gone already
	}
}

func (e *events) close() {
	if e.watcher != nil {
		_ = e.watcher.Close()
	}
	e.done.Wait()
}

func (e *events) gather() {
	for {
		select {
		case event, ok := <-e.watcher.Events:
			if !ok {
				return
			}
			e.note(event)
		case err, ok := <-e.watcher.Errors:
			if !ok || errors.Is(err, fsnotify.ErrClosed) {
				return
			}
			e.mu.Lock()
			e.lost = true
			e.mu.Unlock()
		}
	}
}

func (e *events) note(event fsnotify.Event) {
	e.mu.Lock()
	defer e.mu.Unlock()
	t, ok := e.touched[event.Name]
	if !ok && len(e.touched) >= maxTouched {
		e.lost = true
		return
	}
	t.last = time.Now()
	if !ok {
		t.first = t.last
	}
	t.written = t.written || event.Op != fsnotify.Chmod
	e.touched[event.Name] = t
}

// take returns the paths that are due for a check, and whether notices were lost.
func (e *events) take() (due map[string]touch, lost bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	due = make(map[string]touch)
	now := time.Now()
	for path, t := range e.touched {
		if now.Sub(t.last) >= quietFor || now.Sub(t.first) >= longestWait {
			due[path] = t
			delete(e.touched, path)
		}
	}
	lost, e.lost = e.lost, false
	return due, lost
}
