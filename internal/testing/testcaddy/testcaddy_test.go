package testcaddy

import (
	"crypto/rand"
	"os"
	"os/exec"
	"strings"
	"testing"
)

func TestAResultThatUsedTheBinaryIsNeverCached(t *testing.T) {
	if testing.Short() {
		t.Skip("-short: links a test binary")
	}
	const inner = "CONFIGSHIELD_INNER_TEST"
	if os.Getenv(inner) != "" {
		Binary(t)
		return
	}
	// The value is new, so that the first run has no earlier result to find.
	env := append(os.Environ(), inner+"="+rand.Text(), "CONFIGSHIELD_CADDY=never-run", "GOFLAGS=-buildvcs=false")
	for range 2 {
		cmd := exec.CommandContext(t.Context(), "go", "test", "-vet=off", "-run", t.Name(), ".")
		cmd.Env = env
		if out, err := cmd.CombinedOutput(); err != nil || strings.Contains(string(out), "(cached)") {
			t.Fatalf("%v\n%s", err, out)
		}
	}
}
