package hypercache_test

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/testing/testenv"
)

// A slowNode's background work is stuck on its first document until release.
type slowNode struct {
	node
	finished sync.Map
	release  func()
}

func startSlow(t *testing.T, opts hypercache.Options) *slowNode {
	gate := make(chan struct{})
	n := &slowNode{release: sync.OnceFunc(func() { close(gate) })}
	var stuck atomic.Bool
	kind := textKind()
	kind.Finish = func(body string) {
		if body == "first" {
			stuck.Store(true)
			<-gate
		}
		n.finished.Store(body, true)
	}
	n.node = startKind(t, opts, kind)
	t.Cleanup(n.release)
	n.wantFrom("first", "first", hypercache.FromRedis)
	testenv.Eventually(t, "the worker to be stuck", stuck.Load)
	return n
}

func (n *slowNode) done(key, body string) bool {
	_, finished := n.finished.Load(body)
	return finished && n.copyIn("disk", key).State == "document"
}

func TestAReaderFromRedisWaitsNeitherForTheDiskNorForFinish(t *testing.T) {
	f := redisFleet(t, newOrigin("first", "first", "shared", "shared", "fetched", "fetched"))
	other := f.node()
	other.want("first", "first")
	other.want("shared", "shared")
	n := startSlow(t, f.options())

	n.wantFrom("shared", "shared", hypercache.FromRedis)
	if _, finished := n.finished.Load("shared"); finished || n.copyIn("disk", "shared").State != "absent" {
		t.Error("the reader waited")
	}
	n.wantFrom("fetched", "fetched", hypercache.FromSource)
	n.set("published", "published")
	if !n.done("fetched", "fetched") || !n.done("published", "published") {
		t.Error("what this node wrote was served unfinished")
	}
	n.release()
	testenv.Eventually(t, "the rest of the work", func() bool { return n.done("shared", "shared") })
}

func TestAReaderWaitsForTheDiskOnlyIfThatHasAnOlderCopy(t *testing.T) {
	f := redisFleet(t, newOrigin("first", "first", "same", "same", "changed", "v1"))
	opts := f.options()
	before := start(t, opts)
	before.want("same", "same")
	before.want("changed", "v1")
	before.store.Close()
	f.origin.set("changed", "v2")
	other := f.node()
	other.refresh("first")
	latest := other.refresh("changed").ETag

	n := startSlow(t, opts)
	n.wantFrom("same", "same", hypercache.FromRedis)
	n.wantFrom("changed", "v2", hypercache.FromRedis)
	if n.done("same", "same") || n.done("changed", "v2") {
		t.Error("a reader waited for Finish")
	}
	if got := n.copyIn("disk", "changed").ETag; got != latest {
		t.Errorf("a restart would go back to %s", got)
	}
}

func TestTheDiskGetsTheLatestOfWhatWasReadThroughEvictionAndClose(t *testing.T) {
	f := redisFleet(t, newOrigin("first", "first", "kept", "v1", "changed", "v1"))
	other, opts := f.node(), f.options()
	for _, key := range []string{"first", "kept", "changed"} {
		other.refresh(key)
	}
	n := startSlow(t, opts)
	n.want("kept", "v1")
	n.want("changed", "v1")
	n.store.Evict(hypercache.Change{})
	f.origin.set("changed", "v2")
	must(n.Warm(t.Context(), "changed"))(t)
	n.release()
	n.store.Close()

	opts.Redis, opts.Source = nil, hypercache.SourceFunc(func(context.Context, hypercache.Request) (hypercache.Response, error) {
		return hypercache.Response{}, errDown
	})
	restarted := start(t, opts)
	restarted.wantFrom("kept", "v1", hypercache.FromDisk)
	restarted.wantFrom("changed", "v2", hypercache.FromDisk)
}

func TestReadersDoTheWorkThemselvesOnceAnEighthOfMemoryWaits(t *testing.T) {
	const documents, weight = 20, 20 << 10
	f := redisFleet(t, nil)
	other, opts := f.node(), f.options()
	body := func(i int) string { return fmt.Sprint(i, strings.Repeat("x", weight/2)) }
	other.set("first", "first")
	for i := range documents {
		other.set(fmt.Sprint(i), body(i))
	}
	opts.Memory = 8 * weight * documents / 2
	n := startSlow(t, opts)
	waiting := 0
	for i := range documents {
		if n.want(fmt.Sprint(i), body(i)); !n.done(fmt.Sprint(i), body(i)) {
			waiting++
		}
	}
	if waiting == 0 || waiting > documents/2 {
		t.Errorf("%d of %d documents wait", waiting, documents)
	}
}
