package hypercache_test

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/configshield/configshield/hypercache"
)

// BenchmarkHit reads 1,024 keys in turn, from the cache and from a bare table of
// the kind that is underneath it.
func BenchmarkHit(b *testing.B) {
	source := hypercache.SourceFunc(func(context.Context, hypercache.Request) (hypercache.Response, error) {
		return hypercache.Response{Body: []byte(`{"theme": "dark"}`)}, nil
	})
	store, err := hypercache.New(hypercache.Options{Source: source, Revalidate: time.Hour})
	if err != nil {
		b.Fatal(err)
	}
	cache, err := hypercache.Register(store, hypercache.Kind[*Settings]{Name: "settings"})
	if err != nil {
		b.Fatal(err)
	}
	store.Start()
	defer store.Close()

	ctx := b.Context()
	table := otter.Must(&otter.Options[string, *Settings]{MaximumWeight: 1 << 20, Weigher: func(string, *Settings) uint32 { return 1 }})
	var keys [1024]string
	for i := range keys {
		keys[i] = fmt.Sprintf("phc_%043d", i)
		value, err := cache.Get(ctx, keys[i])
		if err != nil {
			b.Fatal(err)
		}
		table.Set(strings.Clone(keys[i]), value) // as the cache does: a request never brings the stored string
	}

	for _, reader := range []struct {
		name string
		read func(key string) bool
	}{
		{"Get", func(key string) bool { _, err := cache.Get(ctx, key); return err == nil }},
		{"otter", func(key string) bool { _, ok := table.GetIfPresent(key); return ok }},
	} {
		loop := func(next func() bool) {
			for i := 0; next(); i++ {
				if !reader.read(keys[i%len(keys)]) {
					b.Error("not a hit")
				}
			}
		}
		b.Run(reader.name, func(b *testing.B) {
			b.ReportAllocs()
			loop(b.Loop)
		})
		b.Run(reader.name+"-parallel", func(b *testing.B) {
			b.ReportAllocs()
			b.RunParallel(func(pb *testing.PB) { loop(pb.Next) })
		})
	}
}
