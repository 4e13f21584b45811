//go:build linux

package faults

import (
	"bytes"
	"context"
	"fmt"
	"io/fs"
	"maps"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/configshield/configshield/internal/lib/atomicfile"
	"github.com/configshield/configshield/internal/testing/testenv"
	"github.com/configshield/configshield/internal/wire"
)

// A fault breaks something, and mends it before it returns. The documents in
// earlier have just been changed; those in during are the fault's to change.
type fault struct {
	name string
	run  func(earlier, during []*document)
}

func (f *fleet) faults() []fault {
	faults := []fault{
		{"all down, with a restart", f.allDown},
		{"a restart in an outage after a missed change", f.missedChange},
		{"one node cut off from Redis", f.partition},
		{"Redis flushed", f.flush},
		{"Redis flushed while S3 is down", f.flushWithoutS3},
		{"Redis restarted empty", f.restartRedis},
		{"Redis out of memory", f.redisRefusingWrites("OOM", []any{"CONFIG", "SET", "maxmemory", 1}, []any{"CONFIG", "SET", "maxmemory", 0})},
		{"Redis read-only", f.redisRefusingWrites("READONLY", []any{"REPLICAOF", "127.0.0.1", testenv.Port(f.t)}, []any{"REPLICAOF", "NO", "ONE"})},
		{"Redis corrupt", f.corruptRedis},
		{"S3 corrupt", f.corruptS3},
		{"disk corrupt", f.corruptDisk},
		{"state_dir full", f.unwritable((*node).fill)},
		{"state_dir read-only", f.unwritable((*node).protect)},
		{"kill -9 during a write", f.killDuringWrite},
		{"100 reloads", f.reloads},
	}
	for _, name := range slices.Sorted(maps.Keys(f.proxies)) {
		for _, s := range []state{refused, frozen, slow, reset} {
			faults = append(faults, fault{name + " " + string(s), f.network(f.proxies[name], s)})
		}
	}
	return faults
}

// endure writes while a fault lasts, and lets it last a while.
func (f *fleet) endure(during []*document, through []*node) {
	least := 1500 * time.Millisecond
	if *length > 0 {
		least = time.Duration(f.rand.Int64N(int64(8 * time.Second)))
	}
	over := time.After(least)
	f.writeAll(during, through)
	<-over
}

// victim picks a node to restart. The first never is, so that it shows leaks.
func (f *fleet) victim() (victim *node, others []*node) {
	i := 1 + f.rand.IntN(fleetSize-1)
	return f.nodes[i], slices.Delete(slices.Clone(f.nodes[:]), i, i+1)
}

func (f *fleet) setAll(s state) {
	for _, p := range f.proxies {
		p.set(s)
	}
}

func (f *fleet) network(p *proxy, s state) func(_, during []*document) {
	return func(_, during []*document) {
		before := p.struck.Load()
		p.set(s)
		f.endure(during, f.nodes[:])
		if s != refused {
			testenv.Eventually(f.t, "the fault to be met", func() bool { return p.struck.Load() > before })
		}
		p.set(healthy)
	}
}

func (f *fleet) readAll(documents []*document, nodes ...*node) {
	for _, n := range nodes {
		for _, d := range documents {
			f.read(n, d)
			f.readEdge(n, d)
		}
	}
}

// restart brings back a node that is locked and has ended.
func (f *fleet) restart(n *node) {
	n.start(f.t)
	n.up.Unlock()
	f.readAll(f.documents, n)
}

func (f *fleet) allDown(_, during []*document) {
	f.setAll(refused)
	f.endure(during, f.nodes[:])
	n, _ := f.victim()
	n.up.Lock()
	n.Stop()
	f.restart(n)
	f.setAll(healthy)
}

// missedChange has the CDN fill from a node's old disk after a change's purges
// have all gone out.
func (f *fleet) missedChange(_, during []*document) {
	n, others := f.victim()
	n.up.Lock()
	n.Stop()
	f.mustWrite(during, others)
	f.awaitTiers(during, others[:1], "redis")
	testenv.Eventually(f.t, "the outbox to be empty", func() bool { return ask[wire.Purges](f.t, others[0].Node, "purges").Depth == 0 })
	f.setAll(refused)
	f.restart(n)
	f.setAll(healthy)
}

func (f *fleet) flush(_, during []*document) {
	check(f.t, f.redis.Client.FlushAll(f.t.Context()).Err())
	f.writeAll(during, f.nodes[:])
	check(f.t, f.redis.Client.FlushAll(f.t.Context()).Err())
}

func (f *fleet) flushWithoutS3(earlier, during []*document) {
	f.proxies["S3"].set(refused)
	f.flush(earlier, during)
	f.readAll(f.documents, f.nodes[:]...)
	f.proxies["S3"].set(healthy)
}

func (f *fleet) restartRedis(_, during []*document) {
	f.redis.Kill()
	f.endure(during, f.nodes[:])
	f.redis.Start()
}

// partition has each side change the same documents, in both orders.
func (f *fleet) partition(earlier, during []*document) {
	rest, alone := f.nodes[:fleetSize-1], f.nodes[fleetSize-1:]
	f.link.set(frozen)
	f.writeAll(earlier, alone)
	f.endure(slices.Concat(earlier, during), rest)
	f.writeAll(during, alone)
	f.link.set(healthy)
}

func (f *fleet) redisRefusingWrites(code string, begin, end []any) func(_, during []*document) {
	return func(_, during []*document) {
		ctx, client := f.t.Context(), f.redis.Client
		check(f.t, client.Do(ctx, begin...).Err())
		if err := client.Set(ctx, "probe", "", time.Second).Err(); err == nil || !strings.HasPrefix(err.Error(), code) {
			f.t.Fatalf("a write to Redis gave %v, want %s", err, code)
		}
		f.endure(during, f.nodes[:])
		check(f.t, client.Do(ctx, end...).Err())
	}
}

// damage returns one of four corruptions of a stored value.
func damage(kind int, value []byte) []byte {
	switch value = bytes.Clone(value); kind % 4 {
	case 0:
		value[len(value)-5] ^= 1
	case 1:
		value = value[:len(value)/2]
	case 2:
		value[8] = 0x7f // in an envelope, a revision that outranks all others
	default:
		value = []byte("<html>Bad Gateway</html>")
	}
	return value
}

func (f *fleet) damageFile(kind int, path string) {
	value, err := os.ReadFile(path)
	check(f.t, err)
	check(f.t, os.WriteFile(path, damage(kind, value), 0o600))
}

// corrupt damages one copy of each document, makes the nodes read it, and then
// writes over it.
func (f *fleet) corrupt(documents []*document, spoil func(kind int, d *document)) {
	f.awaitNodes()
	f.awaitTiers(documents, f.nodes[:], "redis", "s3", "disk")
	first := f.rand.IntN(4)
	for i, d := range documents {
		spoil(first+i, d)
		for _, n := range f.nodes {
			evict(f.t, n.Node, d.key)
			f.read(n, d)
		}
	}
	f.mustWrite(documents, f.nodes[:])
}

func (f *fleet) corruptRedis(earlier, _ []*document) {
	f.corrupt(earlier, func(kind int, d *document) {
		key := redisKeyOf(f.t, f.redis, d.key)
		value, err := f.redis.Client.Get(f.t.Context(), key).Bytes()
		check(f.t, err)
		check(f.t, f.redis.Client.Set(f.t.Context(), key, damage(kind, value), 0).Err())
	})
}

func (f *fleet) corruptS3(earlier, _ []*document) {
	f.corrupt(earlier, func(kind int, d *document) {
		key := redisKeyOf(f.t, f.redis, d.key)
		f.damageFile(kind, filepath.Join(f.s3.Dir, f.s3.Bucket, s3Prefix, key[len(redisPrefix):]))
		// S3 is read only for what Redis lacks.
		check(f.t, f.redis.Client.Del(f.t.Context(), key).Err())
	})
}

func (f *fleet) corruptDisk(earlier, _ []*document) {
	f.corrupt(earlier, func(kind int, d *document) {
		for _, n := range f.nodes {
			paths := slices.DeleteFunc(filesIn(filepath.Join(n.StateDir(), "cache", "live")), func(path string) bool {
				return atomicfile.IsTemporary(path) || !holds(path, "/"+d.key+"/")
			})
			if len(paths) != 1 {
				f.t.Fatalf("node %d keeps %s in %q", n.index, d.key, paths)
			}
			f.damageFile(kind, paths[0])
		}
	})
}

// unwritable changes documents while one node cannot write to its disk. The
// disk must have them soon after, or a restart would take the node backwards.
func (f *fleet) unwritable(set func(n *node, t *testing.T, broken bool)) func(_, during []*document) {
	return func(_, during []*document) {
		n := f.nodes[f.rand.IntN(fleetSize)]
		set(n, f.t, true)
		defer set(n, f.t, false)
		f.mustWrite(during, f.nodes[:])
		f.awaitNodes()
		if d := during[0]; d.isOwed(copyIn(f.t, n.Node, "disk", d.route()).ETag) {
			f.t.Fatal("the disk could be written after all")
		}
	}
}

// fill lets the node create files but put nothing in them, as a full disk does.
func (n *node) fill(t *testing.T, full bool) {
	limit := "--fsize=unlimited:"
	if full {
		limit = "--fsize=0:"
	}
	if out, err := exec.Command(testenv.Tool(t, "prlimit"), "--pid", strconv.Itoa(n.Pid()), limit).CombinedOutput(); err != nil {
		t.Fatalf("prlimit: %v: %s", err, out)
	}
}

func (n *node) protect(t *testing.T, readOnly bool) {
	mode := fs.FileMode(0o700)
	if readOnly {
		mode = 0o500
	}
	check(t, filepath.WalkDir(n.StateDir(), func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() {
			err = os.Chmod(path, mode)
		}
		return err
	}))
}

// keepWriting changes each document again and again through n until stop.
func (f *fleet) keepWriting(documents []*document, n *node, pause time.Duration) (stop func()) {
	ctx, cancel := context.WithCancel(f.t.Context())
	var writers sync.WaitGroup
	for _, d := range documents {
		writers.Go(func() {
			for ctx.Err() == nil {
				f.write(n, d)
				time.Sleep(pause)
			}
		})
	}
	return func() {
		cancel()
		writers.Wait()
	}
}

func (f *fleet) killDuringWrite(_, during []*document) {
	n, _ := f.victim()
	during = slices.DeleteFunc(slices.Clone(during), func(d *document) bool { return d.kind == polled })
	before := during[0].latest.Load()
	stop := f.keepWriting(during, n, 0)
	defer stop()
	testenv.Eventually(f.t, "writes to be under way", func() bool { return during[0].owed.Load() > before+1 })
	time.Sleep(time.Duration(f.rand.Int64N(int64(20 * time.Millisecond))))
	n.up.Lock()
	n.Kill()
	stop()
	f.restart(n)
}

// reloads changes the site's settings each time, and the shield's every other.
func (f *fleet) reloads(_, during []*document) {
	n := f.nodes[0]
	n.reloads.Add(1)
	defer n.reloads.Add(1)
	defer f.keepWriting(during[:2], f.nodes[1], 100*time.Millisecond)()
	for i := range 100 {
		config := f.config
		config.Shield += fmt.Sprintf("memory %dMiB", 100+i/2)
		config.Site += fmt.Sprintf("\nheader X-Reload %d", i)
		n.Configure(config)
		text, err := os.ReadFile(n.Caddyfile())
		check(f.t, err)
		// Each reload replaces the admin server, which may drop a new connection.
		testenv.Eventually(f.t, "a reload to be answered", func() bool {
			reply := n.Do(http.MethodPost, "http://"+n.Admin+"/load", string(text), "Content-Type", "text/caddyfile", "Connection", "close")
			return reply.Status != 0 && want(f.t, reply, http.StatusOK).Status != 0
		})
		f.write(n, during[2])
		f.read(n, during[i%3])
	}
	f.readAll(during, n)
}
