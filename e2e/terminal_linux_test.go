package e2e

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/configshield/configshield/internal/testing/testcaddy"
)

// onTerminal runs a command on a pseudo-terminal, and returns what it sent there.
func onTerminal(t *testing.T, n *testcaddy.Node, args ...string) string {
	t.Helper()
	screen, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	check(t, err)
	defer func() { _ = screen.Close() }()
	check(t, unix.IoctlSetPointerInt(int(screen.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetInt(int(screen.Fd()), unix.TIOCGPTN)
	check(t, err)
	terminal, err := os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	check(t, err)

	cmd := n.Command(args...)
	cmd.Stdout, cmd.Stderr = terminal, terminal
	check(t, cmd.Start())
	check(t, terminal.Close())
	out, _ := io.ReadAll(screen) // ends with EIO when the command does
	if err := cmd.Wait(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	return string(out)
}

func TestWarmShowsAProgressBarOnlyOnATerminal(t *testing.T) {
	t.Parallel()
	data := t.TempDir()
	for i := range 40 {
		writeFile(t, filepath.Join(data, "remote_config", fmt.Sprint("phc_", i, ".json")), version(1))
	}
	n := testcaddy.Start(t, testcaddy.Config{Shield: "source dir " + data})
	out := onTerminal(t, n, "shield", "warm", "--rate", "30")
	if !regexp.MustCompile(`Warming +\d+% \|.*/40`).MatchString(out) || !strings.Contains(out, "\rWarmed 40 of 40 keys") {
		t.Errorf("on a terminal: %q", out)
	}
	if out := shield(t, n, "warm", 0, "Warmed 40 of 40 keys"); strings.Count(out, "\n") != 1 || strings.Contains(out, "\r") {
		t.Errorf("in a pipe: %q", out)
	}
}
