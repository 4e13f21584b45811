// Package testenv starts the real servers that tests need, on loopback ports,
// and stops them when the test ends. It knows nothing of the product.
//
// Under -short, whatever needs more than Go skips the test. Otherwise a missing
// part fails it, with a message that says how to get the part.
package testenv

import (
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"testing"
	"time"
)

// patience is long because it is only ever spent in full by a failing test.
const patience = 60 * time.Second

// Eventually waits until cond holds, and fails the test if that takes a minute.
// what completes the sentence "timed out waiting for".
func Eventually(tb testing.TB, what string, cond func() bool) {
	tb.Helper()
	deadline := time.Now().Add(patience)
	for pause := time.Millisecond; !cond(); pause = min(2*pause, 25*time.Millisecond) {
		if time.Now().After(deadline) {
			tb.Fatalf("timed out waiting for %s", what)
		}
		time.Sleep(pause)
	}
}

// All of these lie below the ports that kernels give to outgoing connections.
const (
	firstPort   = 12000
	portCount   = 4000
	claimOffset = portCount
	busOffset   = 10000 // Redis Cluster also listens this far above its port
)

// Port returns a free loopback port that no other test, in any process, gets
// before this one ends, even while nothing listens on it.
func Port(tb testing.TB) int {
	tb.Helper()
	start := rand.IntN(portCount)
	for i := range portCount {
		port := firstPort + (start+i)%portCount
		// A listener on a companion port is a lock that dies with its process.
		claim, err := net.Listen("tcp", loopback(port+claimOffset))
		if err != nil {
			continue
		}
		if free(port) && free(port+busOffset) {
			tb.Cleanup(func() { _ = claim.Close() })
			return port
		}
		_ = claim.Close()
	}
	tb.Fatalf("no free port from %d to %d", firstPort, firstPort+portCount-1)
	return 0
}

func free(port int) bool {
	l, err := net.Listen("tcp", loopback(port))
	if err != nil {
		return false
	}
	// A child that another test is forking holds a copy of the socket until it
	// execs, so the port can outlive Close for a moment.
	_ = l.Close()
	return !accepts(loopback(port))
}

func accepts(addr string) bool {
	conn, err := net.DialTimeout("tcp", addr, time.Second)
	if err != nil {
		return false
	}
	_ = conn.Close()
	return true
}

func loopback(port int) string { return "127.0.0.1:" + strconv.Itoa(port) }

// Root returns the top folder of the checkout.
func Root(tb testing.TB) string {
	tb.Helper()
	for dir := startDir; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "internal", "testing", "testenv")); err == nil {
			return dir
		}
	}
	tb.Fatalf("%q is not inside the checkout", startDir)
	return ""
}

// startDir is read before any test can change the working directory.
var startDir, _ = os.Getwd()

// debianPackages names the package of each tool that is not named after it.
var debianPackages = map[string]string{
	"initdb":    "postgresql",
	"postgres":  "postgresql",
	"psql":      "postgresql",
	"node":      "nodejs",
	"promtool":  "prometheus",
	"redis-cli": "redis-tools",
	"varnishd":  "varnish",
}

// Tool returns the path of a program, from .tools/bin in the checkout or else
// from PATH.
func Tool(tb testing.TB, name string) string {
	tb.Helper()
	skipIfShort(tb, name)
	// Debian keeps PostgreSQL's server programs off PATH, and /usr/sbin off a user's.
	postgres, _ := filepath.Glob("/usr/lib/postgresql/*/bin/" + name)
	slices.Reverse(postgres)
	for _, candidate := range append([]string{filepath.Join(Root(tb), ".tools", "bin", name), name, "/usr/sbin/" + name}, postgres...) {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	switch pkg, ok := debianPackages[name]; {
	case name == "versitygw" || name == "xcaddy":
		tb.Fatalf("%s is missing: run ./test.sh, which builds it into .tools/bin", name)
	case ok:
		tb.Fatalf("%s is missing: run ./test.sh, or install the package %s", name, pkg)
	default:
		tb.Fatalf("%s is missing: run ./test.sh, or install the package of that name", name)
	}
	return ""
}

// NodeModules returns the folder that holds the real SDKs.
func NodeModules(tb testing.TB) string {
	tb.Helper()
	skipIfShort(tb, "the npm packages of e2e/sdk")
	Uncached(tb)
	dir := filepath.Join(Root(tb), "e2e", "sdk", "node_modules")
	if _, err := os.Stat(filepath.Join(dir, "posthog-js", "package.json")); err != nil {
		tb.Fatalf("the SDKs are missing: run ./test.sh, or `npm ci` in e2e/sdk (%v)", err)
	}
	return dir
}

func skipIfShort(tb testing.TB, need string) {
	tb.Helper()
	if testing.Short() {
		tb.Skipf("needs %s, and -short uses only Go", need)
	}
}
