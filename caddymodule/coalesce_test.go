package caddymodule

import (
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2/caddyconfig"
)

func TestCoalesceWritesIsAListenerWrapperWithNoOptions(t *testing.T) {
	adapt := func(line string) (string, error) {
		config, _, err := caddyconfig.GetAdapter("caddyfile").Adapt([]byte("{\nservers {\nlistener_wrappers {\n"+line+"\ntls\n}\n}\n}\n:8080\n"), nil)
		return string(config), err
	}
	if config, err := adapt("coalesce_writes"); err != nil || !strings.Contains(config, `[{"wrapper":"coalesce_writes"},{"wrapper":"tls"}]`) {
		t.Errorf("got %s: %v", config, err)
	}
	if _, err := adapt("coalesce_writes 1ms"); err == nil || !strings.Contains(err.Error(), "expected: coalesce_writes") {
		t.Errorf("an argument gives %v", err)
	}
}
