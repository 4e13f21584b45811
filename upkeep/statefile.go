package upkeep

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync"

	"github.com/configshield/configshield/internal/lib/atomicfile"
)

// stateFiles orders the use of state files within the process: during a reload
// two keepers share a directory.
var stateFiles sync.Mutex

// readState returns the zero T for a file that does not exist. The caller holds
// stateFiles.
func readState[T any](path string) (T, error) {
	var state, zero T
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return zero, nil
	} else if err != nil {
		return zero, err
	}
	if err := json.Unmarshal(data, &state); err != nil {
		return zero, fmt.Errorf("%s is damaged: %w", path, err)
	}
	return state, nil
}

// writeState replaces a file in one step. It does not wait for the disk: what a
// power cut loses costs a cold start or a repeated job. The caller holds stateFiles.
func writeState[T any](path string, state T) error {
	data, err := json.Marshal(state)
	if err != nil {
		return err
	}
	return atomicfile.Write(path, data, false)
}
