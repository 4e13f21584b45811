package redistier

import (
	"context"
	"crypto/rand"
	"errors"
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	// pingAfter is the silence after which a subscription is pinged; as much
	// again without a pong, and it is taken for dead.
	pingAfter = time.Second
	// resubscribeAfter is the pause before a lost subscription is made anew.
	resubscribeAfter = 250 * time.Millisecond
	// markerCandidates is how many names are tried to find one on each master.
	markerCandidates = 256
)

// Subscribe implements [hypercache.Coordinator]. It reconnects by itself,
// where go-redis would hide the gap.
func (t *Tier) Subscribe(ctx context.Context, hear func(message string), gap func()) {
	for {
		t.subscribeOnce(ctx, hear, gap)
		select {
		case <-ctx.Done():
			return
		case <-time.After(resubscribeAfter):
		}
	}
}

func (t *Tier) subscribeOnce(ctx context.Context, hear func(string), gap func()) {
	sub := t.client.Subscribe(ctx, t.channel)
	defer func() { _ = sub.Close() }()
	defer context.AfterFunc(ctx, func() { _ = sub.Close() })()

	for subscribed, pinged := false, false; ; {
		received, err := sub.ReceiveTimeout(ctx, pingAfter)
		if timeout, ok := errors.AsType[net.Error](err); ok && timeout.Timeout() && subscribed && !pinged {
			pinged, err = true, sub.Ping(ctx)
		}
		if err != nil {
			return
		}
		switch received := received.(type) {
		case *redis.Subscription:
			subscribed = true
			gap()
		case *redis.Message:
			pinged = false
			hear(received.Payload)
		case *redis.Pong:
			pinged = false
		}
	}
}

// Pulse implements [hypercache.Coordinator]. The incarnation is made of a
// random marker kept on each master, which a flush or an empty restart takes
// with it, and in a cluster of the masters' addresses.
func (t *Tier) Pulse(ctx context.Context) (now time.Time, incarnation string, err error) {
	cluster, _ := t.client.(*redis.ClusterClient)
	defer func() {
		if err != nil && cluster != nil {
			cluster.ReloadState(ctx) // a replica may have taken over
		}
	}()
	keys, parts, err := t.markers(ctx, cluster)
	if err != nil {
		return now, "", err
	}
	for _, key := range keys {
		marker, err := t.client.Get(ctx, key).Result()
		if errors.Is(err, redis.Nil) {
			// A full or read-only Redis refuses this and still serves reads.
			t.client.SetNX(ctx, key, rand.Text(), 0)
			marker, err = t.client.Get(ctx, key).Result()
		}
		if err != nil && !errors.Is(err, redis.Nil) && !wrongType(err) {
			return now, "", err
		}
		parts = append(parts, marker)
	}
	now, err = t.client.Time(ctx).Result()
	return now, strings.Join(parts, " "), err
}

func (t *Tier) markers(ctx context.Context, cluster *redis.ClusterClient) (keys, masters []string, err error) {
	if cluster == nil {
		return []string{t.prefix + "marker"}, nil, nil
	}
	seen := map[string]bool{}
	for i := range markerCandidates {
		key := t.prefix + "marker:" + strconv.Itoa(i)
		master, err := cluster.MasterForKey(ctx, key)
		if err != nil {
			return nil, nil, err
		}
		if addr := master.Options().Addr; !seen[addr] {
			seen[addr] = true
			keys, masters = append(keys, key), append(masters, addr)
		}
	}
	return keys, masters, nil
}
