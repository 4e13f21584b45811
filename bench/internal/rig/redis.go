package rig

import (
	"context"
	"fmt"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"
)

// Redis is a redis-server that saves nothing.
type Redis struct {
	URL    string
	client *redis.Client
	server *Server
}

// Redis starts one.
func (r *Rig) Redis() (*Redis, error) {
	s, p, err := r.newServer()
	if err != nil {
		return nil, err
	}
	addr := loopback(p.Port)
	err = r.start(s, addr, nil, "redis-server", "--bind", "127.0.0.1", "--port", strconv.Itoa(p.Port), "--save", "")
	if err != nil {
		return nil, err
	}
	client := redis.NewClient(&redis.Options{Addr: addr})
	r.Defer(func() { _ = client.Close() })
	return &Redis{URL: "redis://" + addr, client: client, server: s}, nil
}

// Stop ends it.
func (r *Redis) Stop() { r.server.Stop() }

// Info returns one number of INFO.
func (r *Redis) Info(ctx context.Context, name string) (n int64, err error) {
	info, err := r.client.Info(ctx).Result()
	if err != nil {
		return 0, err
	}
	_, rest, _ := strings.Cut(info, "\n"+name+":")
	if _, err := fmt.Sscan(rest, &n); err != nil {
		return 0, fmt.Errorf("reading %s from Redis: %w", name, err)
	}
	return n, nil
}
