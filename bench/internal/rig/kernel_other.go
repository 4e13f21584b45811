//go:build !linux

package rig

import (
	"errors"
	"syscall"
	"time"
)

var errNotLinux = errors.New("the benchmark needs Linux")

func ownGroup() *syscall.SysProcAttr { return nil }

func killGroup(int) {}

func cpuTime(int) time.Duration { return 0 }

// FileLimit is unknown here.
func FileLimit() int { return 0 }

// CPUs fails, which stops the benchmark before it starts anything.
func CPUs() (first, last int, err error) { return 0, 0, errNotLinux }

// Confine fails.
func (*Rig) Confine(int) error { return errNotLinux }

// NeedDisk fails.
func (*Rig) NeedDisk(int64) error { return errNotLinux }

func executableMemory() string { return "" }
