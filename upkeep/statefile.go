package upkeep

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/configshield/configshield/internal/lib/atomicfile"
)

// readState returns the zero T for a file that does not exist.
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
// power cut loses costs a cold start or a repeated job.
func writeState(path string, state any) error {
	data, err := json.Marshal(state)
	if err != nil {
		return err
	}
	return atomicfile.Write(path, data, false)
}
