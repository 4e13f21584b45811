package testenv

import (
	"context"
	"os/exec"
	"strconv"
	"testing"

	"github.com/redis/go-redis/v9"
)

// Redis is a running redis-server that saves nothing.
type Redis struct {
	*Process
	// Addr is host:port, and URL is redis://host:port.
	Addr, URL string
	// Client is the test's own view of the server. It works across restarts.
	Client *redis.Client

	tb   testing.TB
	port int
	args []string
	// file, if any, is a config file, and args override it.
	file string
}

// StartRedis starts redis-server with extraArgs, such as "--maxmemory", "1mb".
func StartRedis(tb testing.TB, extraArgs ...string) *Redis {
	tb.Helper()
	opts := &redis.Options{}
	for i := 1; i < len(extraArgs); i++ {
		if extraArgs[i-1] == "--requirepass" {
			opts.Password = extraArgs[i]
		}
	}
	r := newRedis(tb, opts)
	r.args = extraArgs
	r.Start()
	return r
}

// newRedis returns a server that is not running yet.
func newRedis(tb testing.TB, opts *redis.Options) *Redis {
	tb.Helper()
	skipIfShort(tb, "redis-server")
	r := &Redis{tb: tb, port: Port(tb)}
	r.Addr = loopback(r.port)
	r.URL = "redis://" + r.Addr
	opts.Addr, opts.ReadTimeout, opts.ContextTimeoutEnabled = r.Addr, patience, true
	r.Client = redis.NewClient(opts)
	tb.Cleanup(func() { _ = r.Client.Close() })
	return r
}

// Start brings a stopped server back, empty, on the same port.
func (r *Redis) Start() {
	r.tb.Helper()
	args := append([]string{
		"--bind", "127.0.0.1", "--port", strconv.Itoa(r.port),
		"--dir", r.tb.TempDir(), "--save", "", "--appendonly", "no",
	}, r.args...)
	if r.file != "" {
		args = append([]string{r.file}, args...)
	}
	r.Process = StartProcess(r.tb, exec.Command(Tool(r.tb, "redis-server"), args...))
	r.Await("Redis to answer", func() bool {
		return accepts(r.Addr) && r.Client.Ping(context.Background()).Err() == nil
	})
}

// must runs a command that has to work.
func (r *Redis) must(command ...any) {
	r.tb.Helper()
	if err := r.Client.Do(context.Background(), command...).Err(); err != nil {
		r.tb.Fatalf("%v on %s: %v", command, r.Addr, err)
	}
}

// replication returns a field of INFO replication, or "" if the server is gone.
func (r *Redis) replication(field string) string {
	if r.Exited() {
		return ""
	}
	return r.Client.InfoMap(context.Background(), "replication").Item("Replication", field)
}
