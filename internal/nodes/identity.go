package nodes

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// Name returns the name of the node on this host that has that state_dir. Each
// process needs its own folder and keeps it, so nothing has to be stored for the
// name to be both unique and lasting.
func Name(stateDir string) string {
	host, _ := os.Hostname() // the rest still tells the nodes of one host apart
	if absolute, err := filepath.Abs(stateDir); err == nil {
		stateDir = absolute
	}
	sum := sha256.Sum256([]byte(stateDir))
	return fmt.Sprintf("%s-%x", cmp.Or(strings.Join(strings.Fields(host), "-"), "node"), sum[:3])
}
