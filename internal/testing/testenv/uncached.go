package testenv

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"
)

// Uncached keeps "go test" from caching the result of the calling package. It is
// for tests whose child processes read the checkout, since the cache knows only
// of the files that the test's own process opens.
func Uncached(tb testing.TB) {
	tb.Helper()
	// No result is cached that depends on a file which has only just changed, and
	// this one seems so for a year.
	path := filepath.Join(Root(tb), ".tools", "test", "uncached")
	err := os.MkdirAll(filepath.Dir(path), 0o755)
	if err == nil {
		var file *os.File
		if file, err = os.OpenFile(path, os.O_RDONLY|os.O_CREATE, 0o644); err == nil {
			err = errors.Join(file.Close(), os.Chtimes(path, time.Time{}, time.Now().AddDate(1, 0, 0)))
		}
	}
	if err != nil {
		tb.Fatal(err)
	}
}
