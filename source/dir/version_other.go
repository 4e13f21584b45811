//go:build !linux

package dir

import "io/fs"

func inodeAndChangeTime(fs.FileInfo) (inode uint64, changed int64) { return 0, 0 }
