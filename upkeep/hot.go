package upkeep

import (
	"context"
	"math"
	"path/filepath"
	"slices"
	"time"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/lib/backoff"
)

const (
	hotKeysFile = "hottest.json"
	// preloadBatch is small enough that keys come in roughly hottest first.
	preloadBatch = 256
	preloadRetry = time.Second
)

// Ready reports whether enough of the keys that were hottest before a restart
// are back in memory, or the wait for them is over. Once true it stays so.
func (k *Keeper) Ready() bool { return k.ready.Load() }

// Inherit makes k ready if old is, for a store that inherits old's memory.
func (k *Keeper) Inherit(old *Keeper) {
	if old.Ready() {
		k.ready.Store(true)
	}
}

func (k *Keeper) keepsHotKeys() bool { return k.opts.StateDir != "" && k.opts.SaveEvery > 0 }

func (k *Keeper) keepHotKeys(ctx context.Context) {
	path := filepath.Join(k.opts.StateDir, hotKeysFile)
	saved, err := readState[[]hypercache.Change](path)
	if err != nil {
		k.log.Warn("cannot read the hottest keys; starting cold", "error", err)
	}
	// What did not load stays on the list, lest a restart during an outage
	// leave the next one cold too.
	unloaded := k.preload(ctx, saved[:min(len(saved), k.opts.HotKeys)])

	var failing bool
	for running := true; running; {
		running = backoff.Sleep(ctx, k.opts.SaveEvery)
		err := k.saveHotKeys(path, unloaded)
		if err != nil && !failing {
			k.log.Warn("cannot save the hottest keys; the next start will be cold", "error", err)
		}
		failing = err != nil
	}
}

func (k *Keeper) saveHotKeys(path string, unloaded []hypercache.Change) error {
	hottest := k.store.Hottest(k.opts.HotKeys)
	inMemory := map[hypercache.Change]bool{}
	for _, hot := range hottest {
		inMemory[hot] = true
	}
	for _, cold := range unloaded {
		if len(hottest) < k.opts.HotKeys && !inMemory[cold] {
			hottest = append(hottest, cold)
		}
	}
	if len(hottest) == 0 {
		return nil
	}
	return writeState(path, hottest)
}

// preload brings keys into memory, makes the node ready, and returns the keys
// that it could not load.
func (k *Keeper) preload(ctx context.Context, keys []hypercache.Change) (left []hypercache.Change) {
	defer k.ready.Store(true)
	deadline := time.Now().Add(k.opts.ReadyTimeout)
	defer time.AfterFunc(k.opts.ReadyTimeout, func() { k.ready.Store(true) }).Stop()

	needed := int(math.Ceil(k.opts.ReadyShare * float64(len(keys))))
	for left = keys; len(left) > 0; {
		var failed []hypercache.Change
		for batch := range slices.Chunk(left, preloadBatch) {
			unloaded := k.preloadBatch(ctx, batch)
			failed = append(failed, unloaded...)
			if needed -= len(batch) - len(unloaded); needed <= 0 {
				k.ready.Store(true)
			}
		}
		left = failed
		if len(left) > 0 && (time.Now().After(deadline) || !backoff.Sleep(ctx, preloadRetry)) {
			if ctx.Err() == nil {
				k.log.Warn("some of the hottest keys could not be loaded", "keys", len(left), "of", len(keys))
			}
			break
		}
	}
	return left
}

// preloadBatch returns the keys that are worth trying again.
func (k *Keeper) preloadBatch(ctx context.Context, batch []hypercache.Change) (failed []hypercache.Change) {
	if ctx.Err() != nil {
		return batch
	}
	for _, c := range k.store.Collections() {
		var keys []string
		for _, hot := range batch {
			if hot.Document == c.Name() {
				keys = append(keys, hot.Key)
			}
		}
		for i, err := range c.Preload(ctx, keys) {
			if err != nil && !concernsOnlyKey(err) {
				failed = append(failed, hypercache.Change{Document: c.Name(), Key: keys[i]})
			}
		}
	}
	return failed
}
