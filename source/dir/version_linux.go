package dir

import (
	"io/fs"
	"syscall"
)

// inodeAndChangeTime returns what still differs when a tool that keeps
// modification times replaces a file with one of the same size.
func inodeAndChangeTime(info fs.FileInfo) (inode uint64, changed int64) {
	stat := info.Sys().(*syscall.Stat_t)
	return stat.Ino, stat.Ctim.Nano()
}
