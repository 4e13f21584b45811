package rig

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"path/filepath"
	"regexp"
	"strconv"
	"time"

	"github.com/configshield/configshield/bench/internal/corpus"
)

// CaddyOptions describe one Caddy.
type CaddyOptions struct {
	Binary string
	// Tuned applies the settings that docs/reference/sizing.md advises for Caddy's port.
	Tuned bool
	// Direct opens the shield's own ports too.
	Direct bool

	// Origin is the shield's source. With neither it nor Redis there is no
	// shield, and the Caddy waits for [Caddy.Replay].
	Origin *Origin
	Redis  *Redis
	// Fresh is the revalidate setting, and Memory the memory setting.
	Fresh  time.Duration
	Memory int64
	// Lines are added to the shield's block.
	Lines string
}

// A Caddy is a running one.
type Caddy struct {
	*Server
	// Direct answers if the options asked for it, and never to HTTP/2.
	Direct Endpoints

	admin string
}

var client = &http.Client{Timeout: 5 * patience, Transport: &http.Transport{DisableCompression: true}}

// Caddy starts one.
func (r *Rig) Caddy(opts CaddyOptions) (*Caddy, error) {
	s, p, err := r.newServer()
	if err != nil {
		return nil, err
	}
	if opts.Memory == 0 {
		opts.Memory = 256 << 20
	}
	config, err := configure(s, "Caddyfile", struct {
		place
		CaddyOptions
	}{p, opts})
	if err != nil {
		return nil, err
	}
	var env []string
	if opts.Tuned {
		env = []string{"GOGC=400", fmt.Sprint("GOMEMLIMIT=", 2*opts.Memory+32<<20)}
	}
	binary, err := filepath.Abs(opts.Binary)
	if err != nil {
		return nil, err
	}
	if err := r.start(s, s.HTTP1.Addr, env, binary, "run", "--config", config); err != nil {
		return nil, err
	}
	c := &Caddy{Server: s, Direct: r.endpoints(p.DirectPort, p.DirectTLSPort), admin: "http://" + loopback(p.AdminPort)}
	// The config is locked until its load is over.
	_, err = c.Admin(r.ctx, http.MethodGet, "/config/admin", nil)
	return c, err
}

// Admin calls the admin endpoint, and returns the body of a 200.
func (c *Caddy) Admin(ctx context.Context, method, path string, body []byte) ([]byte, error) {
	req, err := http.NewRequestWithContext(ctx, method, c.admin+path, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	req.Header.Set("Content-Type", "application/json")
	reply, err := Record(req)
	if err == nil && reply.Status != http.StatusOK {
		err = fmt.Errorf("%s %s: %d %s", method, path, reply.Status, reply.Body)
	}
	return reply.Body, err
}

// Control calls a route of the shield's control API.
func (c *Caddy) Control(ctx context.Context, method, route string, body []byte) ([]byte, error) {
	return c.Admin(ctx, method, "/config_shield/default/"+route, body)
}

// Publish publishes a revision of a team's config.
func (c *Caddy) Publish(ctx context.Context, team corpus.Team, config []byte) error {
	_, err := c.Control(ctx, http.MethodPut, "documents/remote_config/"+team.Token(), config)
	return err
}

// Refresh announces that a team's config has changed at the source.
func (c *Caddy) Refresh(ctx context.Context, team corpus.Team) error {
	_, err := c.Control(ctx, http.MethodPost, "documents/remote_config/"+team.Token()+"/refresh", nil)
	return err
}

// Heap is some of Go's own figures.
type Heap struct{ HeapAlloc, Mallocs int64 }

// Heap collects garbage, so that HeapAlloc is what is live, and returns the figures.
func (c *Caddy) Heap(ctx context.Context) (Heap, error) {
	if _, err := c.HeapProfile(ctx); err != nil {
		return Heap{}, err
	}
	return c.HeapAsItIs(ctx)
}

// HeapProfile collects garbage, and returns the profile of what is live and of
// all that was allocated.
func (c *Caddy) HeapProfile(ctx context.Context) ([]byte, error) {
	return c.Admin(ctx, http.MethodGet, "/debug/pprof/heap?gc=1", nil)
}

// ProfileCPU returns the CPU profile of the time that work takes.
func (c *Caddy) ProfileCPU(work func() error) ([]byte, error) {
	req, err := http.NewRequest(http.MethodGet, c.admin+"/debug/pprof/profile?seconds=86400", nil)
	if err != nil {
		return nil, err
	}
	conn, err := net.DialTimeout("tcp", req.Host, patience)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	if err := req.Write(conn); err != nil {
		return nil, err
	}
	if err := work(); err != nil {
		return nil, err
	}
	// Go ends a profile early for a client that seems to have gone, and still sends it.
	if err := errors.Join(conn.(*net.TCPConn).CloseWrite(), conn.SetDeadline(time.Now().Add(patience))); err != nil {
		return nil, err
	}
	resp, err := http.ReadResponse(bufio.NewReader(conn), req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("profiling: %s", resp.Status)
	}
	return io.ReadAll(resp.Body)
}

// Held is what a shield says of its memory.
type Held struct{ Documents, Bytes int64 }

// Held reads it from the metrics.
func (c *Caddy) Held(ctx context.Context) (Held, error) {
	metrics, err := c.Admin(ctx, http.MethodGet, "/metrics", nil)
	if err != nil {
		return Held{}, err
	}
	documents, errDocuments := gauge(metrics, `configshield_memory_entries\{.*state="document".*\}`)
	size, errSize := gauge(metrics, `configshield_memory_bytes\{.*\}`)
	return Held{documents, size}, errors.Join(errDocuments, errSize)
}

// gauge returns the value of the first series that matches a pattern.
func gauge(metrics []byte, series string) (int64, error) {
	match := regexp.MustCompile(`(?m)^` + series + ` (\S+)$`).FindSubmatch(metrics)
	if match == nil {
		return 0, fmt.Errorf("no metric matches %s", series)
	}
	value, err := strconv.ParseFloat(string(match[1]), 64)
	return int64(value), err
}

// HeapAsItIs returns the figures with no collection, and so allocates little.
func (c *Caddy) HeapAsItIs(ctx context.Context) (Heap, error) {
	var vars struct{ Memstats Heap }
	body, err := c.Admin(ctx, http.MethodGet, "/debug/vars", nil)
	if err == nil {
		err = json.Unmarshal(body, &vars)
	}
	return vars.Memstats, err
}

// A Reply is a whole response.
type Reply struct {
	Status  int         `json:"status_code"`
	Headers http.Header `json:"headers"`
	Body    []byte      `json:"body"`
}

// Record returns the reply to req, less the headers that Caddy adds by itself.
func Record(req *http.Request) (Reply, error) {
	resp, err := client.Do(req)
	if err != nil {
		return Reply{}, err
	}
	defer resp.Body.Close()
	resp.Header.Del("Date")
	resp.Header.Del("Server")
	body, err := io.ReadAll(resp.Body)
	return Reply{resp.StatusCode, resp.Header, body}, err
}

// A Replayer is the name of a handler that can send a fixed reply.
type Replayer string

// The replayers. Respond's body is text, so it cannot send a compressed one.
const (
	Ceiling Replayer = "ceiling"
	Respond Replayer = "static_response"
)

// Replay makes a Caddy with no shield answer every request with reply.
func (c *Caddy) Replay(ctx context.Context, by Replayer, reply Reply) error {
	type named struct {
		Handler Replayer `json:"handler"`
		Reply
	}
	handler, err := json.Marshal(named{by, reply})
	if by == Respond {
		handler, err = json.Marshal(struct {
			named
			Body string `json:"body"`
		}{named{by, reply}, string(reply.Body)})
	}
	for _, server := range []string{"srv0", "srv1"} {
		if err == nil {
			_, err = c.Admin(ctx, http.MethodPatch, "/config/apps/http/servers/"+server+"/routes/0/handle/0", handler)
		}
	}
	return err
}
