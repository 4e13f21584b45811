//go:build linux

package faults

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/configshield/configshield/internal/testing/testcaddy"
	"github.com/configshield/configshield/internal/testing/testenv"
	"github.com/configshield/configshield/internal/wire"
)

const (
	kib = 1 << 10
	mib = 1 << 20

	redisPrefix = "configshield:default:"
	s3Prefix    = "configshield/default/"
)

func check(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

// want fails unless a reply has that status and its body holds each part.
func want(tb testing.TB, reply testcaddy.Reply, status int, parts ...string) testcaddy.Reply {
	tb.Helper()
	if reply.Status != status {
		tb.Fatalf("got %v, want %d", reply, status)
	}
	for _, part := range parts {
		if !strings.Contains(reply.Body, part) {
			tb.Fatalf("got %v, want %s in it", reply, part)
		}
	}
	return reply
}

// ask reads a route of the control API.
func ask[T any](tb testing.TB, n *testcaddy.Node, route string) (value T) {
	tb.Helper()
	check(tb, json.Unmarshal([]byte(want(tb, n.Control(http.MethodGet, route, ""), http.StatusOK).Body), &value))
	return value
}

// copyIn returns what a tier holds of the document at route.
func copyIn(tb testing.TB, n *testcaddy.Node, tier, route string) wire.Copy {
	tb.Helper()
	for _, c := range ask[wire.Inspection](tb, n, route).Tiers {
		if c.Tier == tier {
			if c.Held == nil {
				c.Held = new(wire.Held)
			}
			return c
		}
	}
	tb.Fatalf("%s has no tier %s", route, tier)
	return wire.Copy{}
}

func evict(tb testing.TB, n *testcaddy.Node, key string) {
	tb.Helper()
	want(tb, n.Control(http.MethodPost, "evict", fmt.Sprintf(`{"key":%q}`, key)), http.StatusOK)
}

// redisKeyOf returns the key under which Redis keeps a token's document, or "".
func redisKeyOf(tb testing.TB, redis *testenv.Redis, token string) string {
	tb.Helper()
	keys, err := redis.Client.Keys(tb.Context(), redisPrefix+"live/*/"+token+"/*").Result()
	check(tb, err)
	return strings.Join(keys, " ")
}

// filesIn lists the files below dir, while a node may be writing there.
func filesIn(dir string) (paths []string) {
	_ = filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			paths = append(paths, path)
		}
		return nil
	})
	return paths
}

func number(tb testing.TB, text, pattern string) int64 {
	tb.Helper()
	match := regexp.MustCompile(pattern).FindStringSubmatch(text)
	if match == nil {
		tb.Fatalf("no %s in %.300s", pattern, text)
	}
	n, err := strconv.ParseInt(match[1], 10, 64)
	check(tb, err)
	return n
}

func profile(tb testing.TB, n *testcaddy.Node, query string) string {
	tb.Helper()
	return want(tb, n.Do(http.MethodGet, "http://"+n.Admin+"/debug/pprof/"+query, ""), http.StatusOK).Body
}

// allocated returns the bytes that a node has ever allocated.
func allocated(tb testing.TB, n *testcaddy.Node) float64 {
	tb.Helper()
	return float64(number(tb, n.Do(http.MethodGet, "http://"+n.Admin+"/debug/vars", "").Body, `"TotalAlloc":(\d+)`))
}

// heap returns the bytes that a node has in use.
func heap(tb testing.TB, n *testcaddy.Node) int64 {
	tb.Helper()
	profile(tb, n, "heap?gc=1") // pools take two collections to empty
	return number(tb, profile(tb, n, "heap?gc=1&debug=1"), `# HeapAlloc = (\d+)`)
}

func peakRSS(tb testing.TB, n *testcaddy.Node) int64 {
	tb.Helper()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", n.Pid()))
	check(tb, err)
	return kib * number(tb, string(status), `VmHWM:\s+(\d+) kB`)
}

// resources are what a process could leak.
type resources struct{ goroutines, descriptors int }

func resourcesOf(tb testing.TB, n *testcaddy.Node) resources {
	tb.Helper()
	open, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", n.Pid()))
	check(tb, err)
	return resources{int(number(tb, profile(tb, n, "goroutine?debug=1"), `total (\d+)`)), len(open)}
}

// holds reports whether a file has text in its name or its content.
func holds(path, text string) bool {
	data, _ := os.ReadFile(path) // a temporary file may be gone by now
	return strings.Contains(path, text) || strings.Contains(string(data), text)
}

func removeAll(tb testing.TB, count int, paths []string) {
	tb.Helper()
	if len(paths) != count {
		tb.Fatalf("found %d files to remove, want %d", len(paths), count)
	}
	for _, path := range paths {
		check(tb, os.Remove(path))
	}
}
