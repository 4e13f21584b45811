package purge

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"time"
)

const (
	recordSuffix  = ".json"
	partialSuffix = ".partial"
)

// heldFiles is the set of record files that some outbox of this process holds.
// It spans outboxes because two share a directory during a reload, and it dies
// with the process, which frees the files for the next one at once.
var heldFiles sync.Map

// A dirJournal keeps one file for each record. An id is a file's name without
// its suffix.
type dirJournal struct{ dir string }

func (j *dirJournal) path(id string) string { return filepath.Join(j.dir, id) }

func (j *dirJournal) add(_ context.Context, data []byte) (string, error) {
	id := fmt.Sprintf("%d-%s", time.Now().UnixMilli(), rand.Text())
	path := j.path(id)
	heldFiles.Store(path, nil)
	if err := j.write(path, data); err != nil {
		_ = os.Remove(path + partialSuffix) // or else adopt does
		heldFiles.Delete(path)
		return "", err
	}
	return id, nil
}

func (j *dirJournal) write(path string, data []byte) error {
	if err := makeDir(j.dir); err != nil {
		return err
	}
	f, err := os.OpenFile(path+partialSuffix, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	if err = errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	if err := os.Rename(path+partialSuffix, path+recordSuffix); err != nil {
		return err
	}
	return syncDir(j.dir)
}

func (j *dirJournal) renew(_ context.Context, ids []string) (lost []string, err error) {
	for _, id := range ids {
		if _, err := os.Stat(j.path(id) + recordSuffix); errors.Is(err, fs.ErrNotExist) {
			heldFiles.Delete(j.path(id))
			lost = append(lost, id)
		}
	}
	return lost, nil
}

func (j *dirJournal) adopt(context.Context) (found []stored, err error) {
	files, err := os.ReadDir(j.dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for _, file := range files {
		suffix := filepath.Ext(file.Name())
		if file.IsDir() || suffix != recordSuffix && suffix != partialSuffix {
			continue
		}
		id := strings.TrimSuffix(file.Name(), suffix)
		path := j.path(id)
		if _, held := heldFiles.LoadOrStore(path, nil); held {
			continue
		}
		if suffix == partialSuffix {
			// Its Record never returned, so its change was never made.
			_ = os.Remove(path + partialSuffix)
			heldFiles.Delete(path)
			continue
		}
		data, readErr := os.ReadFile(path + recordSuffix)
		if readErr != nil {
			heldFiles.Delete(path)
			if !errors.Is(readErr, fs.ErrNotExist) {
				err = readErr
			}
			continue
		}
		if found = append(found, stored{id, data}); len(found) == adoptLimit {
			break
		}
	}
	return found, err
}

func (j *dirJournal) release(_ context.Context, ids []string) error {
	for _, id := range ids {
		heldFiles.Delete(j.path(id))
	}
	return nil
}

// remove does not sync: a file that a power cut brings back costs one purge.
func (j *dirJournal) remove(_ context.Context, ids []string) (failed error) {
	for _, id := range ids {
		if err := os.Remove(j.path(id) + recordSuffix); err != nil && !errors.Is(err, fs.ErrNotExist) {
			failed = err
		} else {
			heldFiles.Delete(j.path(id))
		}
	}
	return failed
}

// makeDir is [os.MkdirAll], but what it makes survives a power cut.
func makeDir(dir string) error {
	parent := filepath.Dir(dir)
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) || parent == dir {
		return err
	}
	if err := makeDir(parent); err != nil {
		return err
	}
	if err := os.Mkdir(dir, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return syncDir(parent)
}

func syncDir(dir string) error {
	if runtime.GOOS == "windows" {
		return nil // It cannot sync a directory.
	}
	d, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(d.Sync(), d.Close())
}
