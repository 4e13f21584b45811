//go:build !unix

package testenv

import (
	"errors"
	"os"
	"os/exec"
)

func freeze(*os.Process) error { return errors.ErrUnsupported }

func thaw(*os.Process) error { return errors.ErrUnsupported }

// runAs is only called by root, which these systems do not have.
func runAs(*exec.Cmd, int, int) {}
