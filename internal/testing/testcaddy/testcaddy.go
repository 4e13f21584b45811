// Package testcaddy runs the built binary for tests, as a user would: from a
// Caddyfile, in a process of its own, with loopback ports and folders that
// nothing else uses.
package testcaddy

import (
	"bytes"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/configshield/configshield/internal/testing/testenv"
)

var build struct {
	sync.Once
	path string
	err  error
}

// Binary returns the path of cmd/caddy, built with the race detector if the
// test is. CONFIGSHIELD_CADDY names another binary to test, such as xcaddy's.
func Binary(tb testing.TB) string {
	tb.Helper()
	if testing.Short() {
		tb.Skip("-short: needs the built binary")
	}
	testenv.Uncached(tb)
	if path := os.Getenv("CONFIGSHIELD_CADDY"); path != "" {
		return path
	}
	root := testenv.Root(tb)
	build.Do(func() {
		build.path, build.err = compile(root)
	})
	if build.err != nil {
		tb.Fatal(build.err)
	}
	return build.path
}

func compile(root string) (path string, err error) {
	path = filepath.Join(root, ".tools", "test", "caddy")
	args := []string{"build"}
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		path += "-race"
		args = append(args, "-race")
	}
	cmd := exec.Command("go", append(args, "-o", path, "./cmd/caddy")...)
	cmd.Dir = root
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("building cmd/caddy: %w\n%s", err, out)
	}
	return path, nil
}

// A Config is the parts of a Caddyfile that differ between tests.
type Config struct {
	// Shield is the inside of the default shield's block.
	Shield string
	// Site is the inside of the site block. It defaults to remote_config.
	Site string
	// Global holds more global options, and Sites more site blocks.
	Global, Sites string
}

// A Node is one Caddy.
type Node struct {
	*testenv.Process
	// URL is the site's address; Admin is host:port of the admin endpoint.
	URL, Admin string
	// Dir holds the Caddyfile, and Caddy's data with the default state_dir.
	Dir string
	// Env is added to the environment of the node and its commands.
	Env []string
	// Binary is what it runs: the built Caddy, unless it is changed.
	Binary string

	tb     testing.TB
	port   int
	client *http.Client
}

// New returns a node that is not running yet.
func New(tb testing.TB, config Config, env ...string) *Node {
	tb.Helper()
	transport := &http.Transport{DisableCompression: true, MaxIdleConnsPerHost: 256}
	tb.Cleanup(transport.CloseIdleConnections)
	n := &Node{
		Binary: Binary(tb), Admin: "127.0.0.1:" + strconv.Itoa(testenv.Port(tb)), Dir: tb.TempDir(), Env: env,
		tb: tb, port: testenv.Port(tb), client: &http.Client{Transport: transport, Timeout: requestTimeout},
	}
	n.URL = "http://127.0.0.1:" + strconv.Itoa(n.port)
	n.Configure(config)
	return n
}

// Start returns a running node.
func Start(tb testing.TB, config Config, env ...string) *Node {
	tb.Helper()
	n := New(tb, config, env...)
	n.Start()
	return n
}

// Caddyfile returns the path of the node's Caddyfile.
func (n *Node) Caddyfile() string { return filepath.Join(n.Dir, "Caddyfile") }

// StateDir returns the default shield's folder, unless the config names another.
func (n *Node) StateDir() string { return filepath.Join(n.Dir, "caddy", "configshield", "default") }

// Configure rewrites the Caddyfile.
func (n *Node) Configure(c Config) {
	n.tb.Helper()
	if c.Site == "" {
		c.Site = "remote_config"
	}
	if n.Process == nil && strings.Contains(c.Shield, "purge cloudflare") {
		n.noteEmptyCDN()
	}
	n.WriteCaddyfile(fmt.Sprintf("{\nadmin %s\ndefault_bind 127.0.0.1\nskip_install_trust\nconfig_shield {\n%s\n}\n%s\n}\n\n:%d {\n%s\n}\n%s\n",
		n.Admin, c.Shield, c.Global, n.port, c.Site, c.Sites))
}

// CDNRecord returns the path of the default shield's record of what the CDN holds.
func (n *Node) CDNRecord() string { return filepath.Join(n.StateDir(), "shared-replies") }

// noteEmptyCDN tells a new node what is true of a test's new CDN. It would otherwise start by
// purging the whole shield, twice, and that could pass for the purge that a test is about.
func (n *Node) noteEmptyCDN() {
	n.tb.Helper()
	if err := errors.Join(os.MkdirAll(n.StateDir(), 0o700), os.WriteFile(n.CDNRecord(), nil, 0o600)); err != nil {
		n.tb.Fatal(err)
	}
}

// WriteCaddyfile replaces the Caddyfile with text.
func (n *Node) WriteCaddyfile(text string) {
	n.tb.Helper()
	if err := os.WriteFile(n.Caddyfile(), []byte(text), 0o600); err != nil {
		n.tb.Fatal(err)
	}
}

// Command returns a call of the binary in the node's environment, which has
// nothing of the test's own.
func (n *Node) Command(args ...string) *exec.Cmd {
	cmd := exec.Command(n.Binary, args...)
	cmd.Dir = n.Dir
	cmd.Env = append([]string{
		"HOME=" + n.Dir, "XDG_DATA_HOME=" + n.Dir, "XDG_CONFIG_HOME=" + n.Dir, "CADDY_ADMIN=" + n.Admin, "GORACE=atexit_sleep_ms=0",
	}, n.Env...)
	return cmd
}

// Start starts the node, or starts it again with the state that it left.
func (n *Node) Start() {
	n.tb.Helper()
	n.StartCommand(n.Command("run", "--config", n.Caddyfile()))
}

// StartCommand is Start with a command of the caller's making.
func (n *Node) StartCommand(cmd *exec.Cmd) {
	n.tb.Helper()
	n.client.CloseIdleConnections()
	process := testenv.StartProcess(n.tb, cmd)
	n.Process = process
	n.tb.Cleanup(func() {
		n.client.CloseIdleConnections()
		process.Stop()
		if log := process.Log(); strings.Contains(log, "DATA RACE") || strings.Contains(log, "panic") {
			n.tb.Error("the node logged a data race or a panic")
		}
	})
	process.Await("Caddy to start", func() bool {
		resp, err := n.client.Get("http://" + n.Admin + "/config/admin")
		if err == nil {
			// The config is locked until its load is over.
			err = resp.Body.Close()
		}
		return err == nil
	})
}

// Run runs a command such as "shield status" with input, and returns all that
// it printed and its exit code.
func (n *Node) Run(input string, args ...string) (output string, exit int) {
	n.tb.Helper()
	var out bytes.Buffer
	cmd := n.Command(args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(input), &out, &out
	if err := cmd.Run(); err != nil && !errors.As(err, new(*exec.ExitError)) {
		n.tb.Fatal(err)
	}
	return out.String(), cmd.ProcessState.ExitCode()
}

// Reload runs "caddy reload --force" with a new config.
func (n *Node) Reload(config Config) error {
	n.tb.Helper()
	n.Configure(config)
	if out, exit := n.Run("", "reload", "--force", "--config", n.Caddyfile()); exit != 0 {
		return errors.New(out)
	}
	return nil
}

// Redis returns the lines for a Redis, with a deadline that a loaded machine
// does not miss.
func Redis(url string) string { return "redis " + url + " {\ntimeout 10s\n}\n" }

// S3 returns the lines for a bucket, with such a deadline too.
func S3(s3 *testenv.S3) string {
	return fmt.Sprintf("s3 %s {\nendpoint %s\nregion %s\naccess_key %s\nsecret_key %s\ntimeout 10s\n}\n",
		s3.Bucket, s3.Endpoint, s3.Region, s3.AccessKey, s3.SecretKey)
}
