package purge

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/configshield/configshield/internal/lib/atomicfile"
)

const (
	recordSuffix = ".json"
	// partialSuffix is that of a write which an earlier release did not finish.
	partialSuffix = ".partial"
)

// heldFiles is the set of record files that some outbox of this process holds.
// It spans outboxes because two share a directory during a reload, and it dies
// with the process, which frees the files for the next one at once.
var heldFiles sync.Map

// A dirJournal keeps one file for each record. An id is a file's name without
// its suffix.
type dirJournal struct{ dir string }

func (j *dirJournal) path(id string) string { return filepath.Join(j.dir, id+recordSuffix) }

func (j *dirJournal) add(_ context.Context, data []byte) (string, error) {
	id := fmt.Sprintf("%d-%s", time.Now().UnixMilli(), rand.Text())
	path := j.path(id)
	heldFiles.Store(path, nil)
	if err := atomicfile.Write(path, data, true); err != nil {
		heldFiles.Delete(path)
		return "", err
	}
	return id, nil
}

func (j *dirJournal) renew(_ context.Context, ids []string) (lost []string, err error) {
	for _, id := range ids {
		if _, err := os.Stat(j.path(id)); errors.Is(err, fs.ErrNotExist) {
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
		path := filepath.Join(j.dir, file.Name())
		id, isRecord := strings.CutSuffix(file.Name(), recordSuffix)
		if !isRecord {
			removeUnfinished(path)
		}
		if !isRecord || file.IsDir() {
			continue
		}
		if _, held := heldFiles.LoadOrStore(path, nil); held {
			continue
		}
		data, readErr := os.ReadFile(path)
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

// removeUnfinished removes what a crash left of a write. Its Record never
// returned, so its change was never made.
func removeUnfinished(path string) {
	if strings.HasSuffix(path, partialSuffix) {
		_ = os.Remove(path) // or else the next adopt does
	} else {
		atomicfile.RemoveIfAbandoned(path)
	}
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
		if err := os.Remove(j.path(id)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			failed = err
		} else {
			heldFiles.Delete(j.path(id))
		}
	}
	return failed
}
