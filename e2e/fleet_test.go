package e2e

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"

	"github.com/configshield/configshield/internal/testing/standin/cloudflare"
	"github.com/configshield/configshield/internal/testing/testcaddy"
	"github.com/configshield/configshield/internal/testing/testenv"
	"github.com/configshield/configshield/internal/wire"
)

// A fleet is nodes with one config.
type fleet []*testcaddy.Node

// startFleet returns once each node hears the others through redis.
func startFleet(t *testing.T, size int, redis *testenv.Redis, config testcaddy.Config) fleet {
	t.Helper()
	config.Shield += "\n" + testcaddy.Redis(redis.URL)
	nodes := make(fleet, size)
	for i := range nodes {
		nodes[i] = testcaddy.Start(t, config)
	}
	awaitSubscribers(t, redis, size)
	return nodes
}

func awaitSubscribers(t *testing.T, redis *testenv.Redis, count int) {
	t.Helper()
	testenv.Eventually(t, "the nodes to subscribe", func() bool {
		return strings.Count(fmt.Sprint(redis.Client.Do(t.Context(), "CLIENT", "LIST", "TYPE", "pubsub").Val()), "\n") == count
	})
}

func (f fleet) awaitConfig(token, body string) {
	for _, n := range f {
		n.AwaitConfig(token, body)
	}
}

func (f fleet) awaitGone(token string) {
	for _, n := range f {
		n.Await(token+" to go", func() bool { return n.Config(token).Status == http.StatusNotFound })
	}
}

// recorded counts the purges that the nodes have put in the outbox.
func (f fleet) recorded(t *testing.T) (count uint64) {
	t.Helper()
	for _, n := range f {
		count += state[wire.Purges](t, n, "purges").Counters.Recorded
	}
	return count
}

// state reads a route of the control API.
func state[T any](t *testing.T, n *testcaddy.Node, route string) T {
	t.Helper()
	return decode[T](t, want(t, n.Control(http.MethodGet, route, ""), http.StatusOK).Body)
}

// shield runs "caddy shield", and fails unless it exits so and prints each part.
func shield(t *testing.T, n *testcaddy.Node, args string, exit int, parts ...string) string {
	t.Helper()
	out, got := n.Run("", append([]string{"shield"}, strings.Fields(args)...)...)
	if got != exit {
		t.Fatalf("shield %s: exit %d, want %d\n%s", args, got, exit, out)
	}
	for _, part := range parts {
		if !strings.Contains(out, part) {
			t.Fatalf("shield %s: want %q in\n%s", args, part, out)
		}
	}
	return out
}

func purgeBlock(api string, lines ...string) string {
	return fmt.Sprintf("\npurge cloudflare {\nzone %s\napi_token %s\nbase_url %s\n%s\n}\n",
		cloudflare.Zone, cloudflare.Token, api, strings.Join(lines, "\n"))
}

// tags returns a reply's cache tags for the shield and for the team.
func tags(t *testing.T, reply testcaddy.Reply) (shield, team string) {
	t.Helper()
	all := strings.Split(reply.Header.Get("Cache-Tag"), ",")
	if len(all) != 3 {
		t.Fatalf("%v has the tags %q", reply, all)
	}
	return all[0], all[2]
}

func version(n int) string { return fmt.Sprintf(`{"v":%d}`, n) }

// inParallel calls do for 0 to count-1, on a few goroutines.
func inParallel(count int, do func(i int)) {
	const workers = 8
	var wg sync.WaitGroup
	for first := range workers {
		wg.Go(func() {
			for i := first; i < count; i += workers {
				do(i)
			}
		})
	}
	wg.Wait()
}

// example returns a node with an example's Caddyfile, in which each old string
// is replaced with the new one after it.
func example(t *testing.T, name string, oldNew ...string) *testcaddy.Node {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(testenv.Root(t), "examples", name, "Caddyfile"))
	check(t, err)
	n := testcaddy.New(t, testcaddy.Config{})
	text := regexp.MustCompile(`(?m)^\s*#.*$`).ReplaceAllString(string(data), "")
	text = strings.NewReplacer(append(oldNew, ":8080 {", n.URL+" {\nbind 127.0.0.1")...).Replace(text)
	if strings.Contains(text, "localhost") || strings.Contains(text, ".com") {
		t.Fatalf("the example still names a server that is not the test's:\n%s", text)
	}
	n.WriteCaddyfile(text)
	return n
}
