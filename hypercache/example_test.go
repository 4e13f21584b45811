package hypercache_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/hypercache/disktier"
)

type Settings struct {
	Theme string `json:"theme"`
}

func Example() {
	database := hypercache.SourceFunc(func(_ context.Context, req hypercache.Request) (hypercache.Response, error) {
		if req.Key != "acme" {
			return hypercache.Response{}, hypercache.ErrNotFound
		}
		return hypercache.Response{Body: []byte(`{"theme": "dark"}`)}, nil
	})
	store, err := hypercache.New(hypercache.Options{Source: database})
	if err != nil {
		log.Fatal(err)
	}
	settings, err := hypercache.Register(store, hypercache.Kind[Settings]{Name: "settings"})
	if err != nil {
		log.Fatal(err)
	}
	store.Start()
	defer store.Close()

	ctx := context.Background()
	for range 2 {
		value, info, _ := settings.GetWithSource(ctx, "acme")
		fmt.Println(value.Theme, "from", info.From)
	}
	_, err = settings.Get(ctx, "nobody")
	fmt.Println(errors.Is(err, hypercache.ErrNotFound))
	// Output:
	// dark from source
	// dark from memory
	// true
}

// With no source, documents are published, and a tier is their home.
func ExampleCollection_SetIfMatch() {
	dir, _ := os.MkdirTemp("", "settings")
	defer func() { _ = os.RemoveAll(dir) }()
	store, _ := hypercache.New(hypercache.Options{Disk: disktier.New(dir, 0)})
	settings, _ := hypercache.Register(store, hypercache.Kind[Settings]{Name: "settings"})
	store.Start()
	defer store.Close()

	ctx := context.Background()
	first, _ := settings.Set(ctx, "acme", []byte(`{"theme": "dark"}`))
	second, _ := settings.SetIfMatch(ctx, "acme", []byte(`{"theme": "light"}`), first.ETag)
	fmt.Println("changed:", second.Changed)
	_, err := settings.SetIfMatch(ctx, "acme", []byte(`{"theme": "pink"}`), first.ETag)
	fmt.Println(err)
	// Output:
	// changed: true
	// the document has another ETag
}
