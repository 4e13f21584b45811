package caddymodule

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/gofrs/flock"

	"github.com/configshield/configshield/internal/lib/backoff"
	"github.com/configshield/configshield/internal/wire"
)

const (
	// lockWait lets a process start while the one that it replaces is still exiting.
	lockWait = 3 * time.Second
	// checkLockEvery is how soon a lock is taken again after its folder was deleted, or
	// could not be written.
	checkLockEvery = 5 * time.Second

	giveOwnStateDir = "Stop that process, or give this one a folder of its own with the line `state_dir <path>` in config_shield."
)

// stateDirLocks is keyed by a state_dir's absolute path, so that the shields and the
// configs of one process share its lock.
var stateDirLocks = caddy.NewUsagePool()

// A stateDirLock keeps other processes out of a state_dir: each would serve and overwrite
// the other's documents. The system frees it when the process dies.
type stateDirLock struct {
	dir    string
	file   *flock.Flock
	keeper *taskGroup
	// lost is set while another process has the lock, which it took when this one could not.
	lost atomic.Bool
}

// lockStateDir fails only if another process has dir. A folder that cannot be written is a
// disk that is down, and the shield serves without it. The caller must release the lock.
func lockStateDir(dir string) (*stateDirLock, error) {
	dir = canonicalDir(dir)
	pooled, _, err := stateDirLocks.LoadOrNew(dir, func() (caddy.Destructor, error) {
		l := &stateDirLock{dir: dir, file: flock.New(filepath.Join(dir, "configshield.lock")), keeper: newTaskGroup()}
		if l.isTakenByAnother(lockWait) {
			return nil, fmt.Errorf("another process uses the state_dir %s. %s", dir, giveOwnStateDir)
		}
		l.keeper.run(l.keep)
		return l, nil
	})
	if err != nil {
		return nil, err
	}
	return pooled.(*stateDirLock), nil
}

// canonicalDir creates dir, and returns one name for all the paths that lead to it.
func canonicalDir(dir string) string {
	if absolute, err := filepath.Abs(dir); err == nil {
		dir = absolute
	}
	_ = os.MkdirAll(dir, 0o700) // health reports a disk that takes no writes
	if resolved, err := filepath.EvalSymlinks(dir); err == nil {
		return resolved
	}
	return dir
}

// isTakenByAnother tries to take the lock for that long.
func (l *stateDirLock) isTakenByAnother(wait time.Duration) bool {
	ctx, cancel := context.WithTimeout(context.Background(), wait)
	defer cancel()
	_, err := l.file.TryLockContext(ctx, 50*time.Millisecond)
	return errors.Is(err, context.DeadlineExceeded)
}

func (l *stateDirLock) keep(ctx context.Context) {
	for backoff.Sleep(ctx, checkLockEvery) {
		if !l.isHeld() {
			_ = l.file.Unlock()
			l.lost.Store(l.isTakenByAnother(100 * time.Millisecond))
		}
	}
}

// isHeld is false if the locked file is no longer the one in the folder.
func (l *stateDirLock) isHeld() bool {
	locked, err := l.file.Stat()
	if err != nil || !l.file.Locked() {
		return false
	}
	named, err := os.Stat(l.file.Path())
	return err == nil && os.SameFile(locked, named)
}

func (l *stateDirLock) faults() []wire.Fault {
	if !l.lost.Load() {
		return nil
	}
	return []wire.Fault{{Part: "disk", Detail: "Another process has begun to use the state_dir " + l.dir + ".", Remedy: giveOwnStateDir}}
}

func (l *stateDirLock) release() {
	_, _ = stateDirLocks.Delete(l.dir) // a lock that cannot be freed goes with the process
}

// Destruct implements [caddy.Destructor].
func (l *stateDirLock) Destruct() error {
	l.keeper.stop()
	return l.file.Unlock()
}
