package rig

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"
)

// pids returns the server's processes with their descendants.
func (s *Server) pids() (pids []int) {
	for _, p := range s.processes {
		pids = append(pids, p.pid)
	}
	stats, _ := filepath.Glob("/proc/[0-9]*/stat") // the pattern is well-formed
	for _, path := range stats {
		stat, _ := os.ReadFile(path) // a process may end at any time
		pid, group := parseStat(string(stat))
		if pid != group && slices.Contains(pids[:len(s.processes)], group) {
			pids = append(pids, pid)
		}
	}
	return pids
}

func parseStat(stat string) (pid, group int) {
	// The name between the first two fields may hold spaces and brackets.
	if fields := strings.Fields(stat[strings.LastIndexByte(stat, ')')+1:]); len(fields) > 2 {
		pid, _ = strconv.Atoi(stat[:strings.IndexByte(stat, ' ')])
		group, _ = strconv.Atoi(fields[2])
	}
	return pid, group
}

// CPU returns the user and kernel time of all the server's processes so far.
func (s *Server) CPU() time.Duration { return s.Clock()() }

// A Clock reads the CPU time of some processes.
type Clock func() time.Duration

// Clock returns that of the processes that the server has now. To find them
// takes milliseconds, and to read it does not.
func (s *Server) Clock() Clock {
	pids := s.pids()
	return func() (total time.Duration) {
		for _, pid := range pids {
			total += cpuTime(pid)
		}
		return total
	}
}

// Memory returns the bytes that the server's processes hold, with each shared
// page counted once, and those of nginx's cache, which is in tmpfs.
func (s *Server) Memory() int64 {
	return s.Anonymous() + s.mapped("Pss_Shmem") + DiskUsage(filepath.Join(s.Dir, "cache"))
}

// Anonymous returns the resident bytes of all the server's processes that no
// file backs. That leaves out their code, and the ring that Varnish logs to.
func (s *Server) Anonymous() int64 { return s.mapped("Pss_Anon") }

func (s *Server) mapped(kind string) (total int64) {
	for _, pid := range s.pids() {
		total += procBytes(pid, "smaps_rollup", kind)
	}
	return total
}

// Resident returns the resident bytes of the first process, now and at their peak.
func (s *Server) Resident() (now, peak int64) {
	pid := s.processes[0].pid
	return procBytes(pid, "status", "VmRSS"), procBytes(pid, "status", "VmHWM")
}

func procBytes(pid int, file, name string) (bytes int64) {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/%s", pid, file))
	_, rest, _ := strings.Cut(string(text), "\n"+name+":")
	_, _ = fmt.Sscan(rest, &bytes) // a process that has ended holds nothing
	return bytes << 10
}

// DiskUsage returns the bytes that the files under dir take in blocks of 4 KiB.
func DiskUsage(dir string) (total int64) {
	const block = 4096
	_ = filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			if info, err := entry.Info(); err == nil {
				total += (info.Size() + block - 1) / block * block
			}
		}
		return nil
	})
	return total
}
