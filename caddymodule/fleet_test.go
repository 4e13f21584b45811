package caddymodule

import (
	"testing"

	"github.com/caddyserver/caddy/v2"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/metrics"
)

func TestHiddenKindsStayOutOfTheListOfChanges(t *testing.T) {
	in, err := newInstance(caddy.Context{Context: t.Context()}, "default", &Shield{StateDir: t.TempDir(), Prefix: defaultPrefix}, metrics.New("default"))
	if err != nil {
		t.Fatal(err)
	}
	defer in.stop()
	for _, document := range builtInDocuments {
		in.observe(hypercache.Event{Op: hypercache.OpChange, Document: document, Key: "k"})
	}
	if listed := in.changelog.Newest(100); len(listed) != len(builtInDocuments)-len(hiddenDocuments) {
		t.Errorf("%+v", listed)
	}
}
