package doctor

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/configshield/configshield/internal/lib/atomicfile"
)

// StateDir checks the shield's state directory, and creates it if need be.
func StateDir(dir string) Check {
	return Check{part: "state_dir", tried: dir + " can be written", try: func(context.Context) []Finding {
		path := filepath.Join(dir, "doctor-"+rand.Text())
		err := atomicfile.Write(path, probeItem(1).Value, true)
		if err == nil {
			err = os.Remove(path)
		}
		if err == nil {
			return nil
		}
		mend := "Set state_dir to a directory on a writable file system with free space."
		if errors.Is(err, fs.ErrPermission) {
			mend = "Give it to the user that Caddy runs as, or set state_dir to a directory of that user's."
		}
		return []Finding{failed(fmt.Sprintf("%s cannot be written: %v", dir, err), mend)}
	}}
}
