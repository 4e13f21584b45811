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
}

// StartRedis starts redis-server with extraArgs, such as "--maxmemory", "1mb".
func StartRedis(tb testing.TB, extraArgs ...string) *Redis {
	tb.Helper()
	skipIfShort(tb, "redis-server")
	r := &Redis{tb: tb, port: Port(tb), args: extraArgs}
	r.Addr = loopback(r.port)
	r.URL = "redis://" + r.Addr
	opts := &redis.Options{Addr: r.Addr, ReadTimeout: patience, ContextTimeoutEnabled: true}
	for i := 1; i < len(extraArgs); i++ {
		if extraArgs[i-1] == "--requirepass" {
			opts.Password = extraArgs[i]
		}
	}
	r.Client = redis.NewClient(opts)
	tb.Cleanup(func() { _ = r.Client.Close() })
	r.Start()
	return r
}

// Start brings a stopped server back, empty, on the same port.
func (r *Redis) Start() {
	r.tb.Helper()
	args := append([]string{
		"--bind", "127.0.0.1", "--port", strconv.Itoa(r.port),
		"--dir", r.tb.TempDir(), "--save", "", "--appendonly", "no",
	}, r.args...)
	r.Process = StartProcess(r.tb, exec.Command(Tool(r.tb, "redis-server"), args...))
	r.Await("Redis to answer", func() bool {
		return accepts(r.Addr) && r.Client.Ping(context.Background()).Err() == nil
	})
}
