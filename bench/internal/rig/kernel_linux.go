package rig

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// ownGroup also has the child stopped if the benchmark is killed outright.
func ownGroup() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGTERM}
}

func killGroup(pid int) { _ = syscall.Kill(-pid, syscall.SIGKILL) }

// cpuTime reads the clock that clock_getcpuclockid(3) names. Unlike /proc it
// counts in nanoseconds and remembers threads that have ended.
func cpuTime(pid int) time.Duration {
	var t unix.Timespec
	_ = unix.ClockGettime(int32(^pid<<3|2), &t) // a process that has ended counts as zero
	return time.Duration(t.Nano())
}

// FileLimit returns how many files a server may open.
func FileLimit() int {
	var limit unix.Rlimit
	_ = unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) // it fails only for an unknown resource
	return int(min(limit.Max, 1<<18))
}

// CPUs returns two cores that this process may use.
func CPUs() (first, last int, err error) {
	var allowed unix.CPUSet
	if err := unix.SchedGetaffinity(0, &allowed); err != nil {
		return 0, 0, err
	}
	if allowed.Count() < 2 {
		return 0, 0, errors.New("the benchmark needs two cores")
	}
	for !allowed.IsSet(first) {
		first++
	}
	for cpu, seen := first, 0; seen < allowed.Count(); cpu++ {
		if allowed.IsSet(cpu) {
			last, seen = cpu, seen+1
		}
	}
	return first, last, nil
}

// Confine keeps this process on one core until the rig is closed.
func (r *Rig) Confine(cpu int) error {
	var before, one unix.CPUSet
	if err := unix.SchedGetaffinity(0, &before); err != nil {
		return err
	}
	one.Set(cpu)
	procs := runtime.GOMAXPROCS(1)
	r.Defer(func() {
		_ = setAffinity(&before)
		runtime.GOMAXPROCS(procs)
	})
	return setAffinity(&one)
}

func setAffinity(set *unix.CPUSet) error {
	threads, err := os.ReadDir("/proc/self/task")
	for _, thread := range threads {
		id, _ := strconv.Atoi(thread.Name())
		if err := unix.SchedSetaffinity(id, set); err != nil && !errors.Is(err, unix.ESRCH) {
			return err
		}
	}
	return err
}

// NeedDisk fails unless the rig's folder is on a disk with that many bytes free.
func (r *Rig) NeedDisk(bytes int64) error {
	var fs unix.Statfs_t
	if err := unix.Statfs(r.dir, &fs); err != nil {
		return err
	}
	if fs.Type == unix.TMPFS_MAGIC {
		return fmt.Errorf("%s is in memory; set TMPDIR to a folder on a disk", r.dir)
	}
	if fs.Bavail*uint64(fs.Bsize) < uint64(bytes) {
		return fmt.Errorf("%s needs %d MiB free; set TMPDIR to a folder that has them", r.dir, bytes>>20)
	}
	return nil
}

// executableMemory returns /dev/shm, or "" if that may hold no program.
func executableMemory() string {
	var fs unix.Statfs_t
	if unix.Statfs("/dev/shm", &fs) != nil || fs.Flags&unix.ST_NOEXEC != 0 {
		return ""
	}
	return "/dev/shm"
}
