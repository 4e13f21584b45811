package dir

import (
	"hash/maphash"
	"io"
	"io/fs"
	"os"
	"time"
)

const (
	// maxHashed is the largest file that is read to see whether it differs.
	maxHashed = 4 << 20
	// clockStep exceeds the step of the clock that kernels stamp files with.
	clockStep = 50 * time.Millisecond
)

// A version is what the watcher remembers of a file.
type version struct {
	stamp stamp
	// sum is a hash of the contents, or 0 if they were not read.
	sum uint64
	// racy means that a further write may have left the stamp as it is.
	racy bool
	link bool
}

// A stamp changes when its file does. It is zero for a link that leads nowhere.
type stamp struct {
	size, modified, changed int64
	inode                   uint64
}

func stampOf(info fs.FileInfo) stamp {
	s := stamp{size: info.Size(), modified: info.ModTime().UnixNano()}
	s.inode, s.changed = inodeAndChangeTime(info)
	return s
}

// within reports whether the file changed less than d from now.
func (s stamp) within(d time.Duration) bool {
	return time.Since(time.Unix(0, s.modified)).Abs() < d || time.Since(time.Unix(0, s.changed)).Abs() < d
}

// statVersion returns the version of the file at path, but for its sum, and
// whether the file is one that can be hashed.
func statVersion(path string) (v version, hashable bool, err error) {
	info, err := os.Lstat(path)
	if err != nil {
		return v, false, err
	}
	if v.link = info.Mode()&fs.ModeSymlink != 0; v.link {
		if info, err = os.Stat(path); err != nil {
			return v, false, nil
		}
	}
	v.stamp = stampOf(info)
	v.racy = v.stamp.within(clockStep)
	return v, info.Mode().IsRegular() && info.Size() <= maxHashed, nil
}

// A hasher sums files through one buffer.
type hasher struct {
	hash   maphash.Hash
	buffer [32 << 10]byte
}

// sum returns 0 if the file cannot be read.
func (h *hasher) sum(path string) uint64 {
	f, err := os.Open(path)
	if err != nil {
		return 0
	}
	defer f.Close()
	h.hash.Reset()
	if _, err := io.CopyBuffer(&h.hash, io.LimitReader(f, maxHashed+1), h.buffer[:]); err != nil {
		return 0
	}
	return h.hash.Sum64()
}
