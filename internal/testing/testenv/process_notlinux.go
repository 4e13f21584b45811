//go:build !linux

package testenv

import "os/exec"

// Only Linux can tie a child to its parent's life or show its threads' states.

func dieWithParent(*exec.Cmd) {}

func frozen(int) bool { return true }
