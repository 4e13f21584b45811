package hypercache_test

import (
	"context"
	"flag"
	"fmt"
	"os"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/testing/testenv"
)

func TestMain(m *testing.M) {
	// The same cases on every run, unless -rapid.seed asks for others.
	for name, value := range map[string]string{"rapid.seed": "1", "rapid.nofailfile": "true", "rapid.checks": "40"} {
		if err := flag.Set(name, value); err != nil {
			panic(err)
		}
	}
	os.Exit(m.Run())
}

// model is the cache as a user thinks of it: a map in front of another. With
// revalidation out of the way, what a key reads as is exactly known.
type model struct {
	source, cached map[string]string
}

func (m *model) fetch(key string) string {
	m.cached[key] = "404"
	if body, ok := m.source[key]; ok {
		m.cached[key] = body
	}
	return m.cached[key]
}

func (m *model) read(key string) string {
	if body, ok := m.cached[key]; ok {
		return body
	}
	return m.fetch(key)
}

func TestCacheAgreesWithAModel(t *testing.T) {
	f := fullFleet(t, nil)
	run := 0
	rapid.Check(t, func(rt *rapid.T) {
		run++
		ctx := context.Background()
		f.origin = newOrigin()
		m := &model{source: map[string]string{}, cached: map[string]string{}}
		nodes := []node{f.node(), f.node()}
		defer func() {
			for _, n := range nodes {
				n.store.Close()
			}
		}()
		keys := []string{fmt.Sprint("a", run), fmt.Sprint("A", run)}
		key := rapid.SampledFrom(keys)
		body := rapid.SampledFrom([]string{"v1", "v2", "v3"})
		index := rapid.IntRange(0, len(nodes)-1)
		// The node that made a change must show it at once; others get a moment.
		check := func(rt *rapid.T, n node, key string, atOnce bool) {
			want, deadline := m.read(key), time.Now().Add(3*patient)
			for got := n.read(key); got != want; got = n.read(key) {
				if atOnce || time.Now().After(deadline) {
					rt.Fatalf("%s is %s, want %s", key, got, want)
				}
				time.Sleep(time.Millisecond)
			}
		}
		rt.Repeat(map[string]func(*rapid.T){
			"edit the source": func(rt *rapid.T) {
				k, b := key.Draw(rt, "key"), body.Draw(rt, "body")
				f.origin.set(k, b)
				m.source[k] = b
			},
			"remove from the source": func(rt *rapid.T) {
				k := key.Draw(rt, "key")
				f.origin.remove(k)
				delete(m.source, k)
			},
			"read": func(rt *rapid.T) { check(rt, nodes[index.Draw(rt, "node")], key.Draw(rt, "key"), false) },
			"publish": func(rt *rapid.T) {
				n, k, b := nodes[index.Draw(rt, "node")], key.Draw(rt, "key"), body.Draw(rt, "body")
				if changed := n.set(k, b).Changed; changed != (m.cached[k] != b) {
					rt.Fatalf("changed = %v after %s", changed, m.cached[k])
				}
				m.cached[k] = b
				check(rt, n, k, true)
			},
			"refresh": func(rt *rapid.T) {
				n, k := nodes[index.Draw(rt, "node")], key.Draw(rt, "key")
				n.refresh(k)
				m.fetch(k)
				check(rt, n, k, true)
			},
			"clear": func(rt *rapid.T) {
				n, k := nodes[index.Draw(rt, "node")], key.Draw(rt, "key")
				must(n.Clear(ctx, k))(t)
				delete(m.cached, k)
				check(rt, n, k, true)
			},
			"evict": func(rt *rapid.T) { nodes[index.Draw(rt, "node")].store.Evict(hypercache.Change{}) },
			"replace a node": func(rt *rapid.T) {
				i := index.Draw(rt, "node")
				nodes[i].store.Close()
				nodes[i] = f.node()
			},
			"lose the key in Redis": func(rt *rapid.T) {
				k := key.Draw(rt, "key")
				if m.cached[k] == "" || m.cached[k] == "404" {
					rt.Skip("an unknown key is not kept in S3")
				}
				for _, n := range nodes {
					check(rt, n, k, false)
				}
				testenv.Eventually(t, "S3 to catch up", func() bool {
					return nodes[0].copyIn("s3", k).Revision >= nodes[0].copyIn("redis", k).Revision
				})
				f.redis.Client.Del(ctx, "p:live/cache/team_tokens/"+k+"/documents/doc.json")
			},
		})
	})
}
