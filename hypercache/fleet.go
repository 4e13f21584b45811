package hypercache

import (
	"context"
	"crypto/rand"
	"strings"
	"time"

	"github.com/configshield/configshield/hypercache/internal/clock"
	"github.com/configshield/configshield/internal/lib/backoff"
	"github.com/configshield/configshield/internal/lib/batch"
	"github.com/configshield/configshield/internal/lib/breaker"
)

const (
	// checkRedisEvery bounds how long a flush or a recovery goes unnoticed.
	checkRedisEvery = 500 * time.Millisecond
	// floodWidth is how many of Redis's connections a flood may take.
	floodWidth = 2
)

// A fleet is this node's link to the others: Redis's leases, messages and clock.
type fleet struct {
	coordinator Coordinator
	redis       *tier
	clock       *clock.Clock
	node        string
	floodReads  *batch.Group[*floodRead]
}

func newFleet(coordinator Coordinator, redis *tier, clock *clock.Clock) *fleet {
	f := &fleet{coordinator: coordinator, redis: redis, clock: clock, node: rand.Text()}
	f.floodReads = batch.New(batchSize, floodWidth, f.readTogether)
	return f
}

// message returns what tells other nodes to read a key again. Since it carries
// no content, losing one costs only time, and their order is of no account.
func (f *fleet) message(id docID) string { return f.node + " " + id.c.Name() + " " + id.key }

// listen passes on other nodes' messages, and calls gap when some may be lost.
func (f *fleet) listen(ctx context.Context, changed func(Change), gap func()) {
	f.coordinator.Subscribe(ctx, func(message string) {
		node, rest, _ := strings.Cut(message, " ")
		if document, key, _ := strings.Cut(rest, " "); node != f.node {
			changed(Change{document, key})
		}
	}, gap)
}

// watchRedis keeps fleet time and closes Redis's breaker when it is back. It
// calls gap then, and when Redis may have lost data.
func (f *fleet) watchRedis(ctx context.Context, gap func()) {
	var last string
	for ok := true; ok; ok = backoff.Sleep(ctx, checkRedisEvery) {
		var now time.Time
		var incarnation string
		asked, wasClosed := time.Now(), f.redis.Closed()
		err := f.redis.Do(ctx, breaker.Call{Op: "pulse"}, func(ctx context.Context) (err error) {
			now, incarnation, err = f.coordinator.Pulse(ctx)
			return err
		})
		if err != nil {
			continue
		}
		f.clock.Follow(now, asked)
		if incarnation != last || !wasClosed {
			gap()
		}
		last = incarnation
	}
}

// acquire tries once for a key's lease. After an error, sent says whether Redis
// may have granted it all the same.
func (f *fleet) acquire(ctx context.Context, key string, lease Lease) (grant Grant, sent bool, err error) {
	asked := time.Now()
	err = f.redis.write(ctx, "acquire", func(ctx context.Context) (err error) {
		sent = true
		grant, err = f.coordinator.Acquire(ctx, key, lease)
		return err
	})
	if err == nil {
		f.clock.Follow(grant.Now, asked)
	}
	return grant, sent, err
}

func (f *fleet) commit(ctx context.Context, key string, write Write) error {
	return f.redis.write(ctx, "commit", func(ctx context.Context) error { return f.coordinator.Commit(ctx, key, write) })
}

type floodRead struct {
	key   string
	value []byte
}

// getInFlood reads a key together with others, after the hits that are ready to
// be answered. A batch fails whole, even if only one node of a cluster is down.
func (f *fleet) getInFlood(ctx context.Context, key string) ([]byte, error) {
	read := &floodRead{key: key}
	if f.floodReads.Do(ctx, read) != nil {
		return f.redis.get(ctx, key)
	}
	return read.value, nil
}

func (f *fleet) readTogether(ctx context.Context, reads []*floodRead) error {
	keys := make([]string, len(reads))
	for i, read := range reads {
		keys[i] = read.key
	}
	values, err := f.redis.getMany(ctx, keys, 0)
	for i, value := range values {
		reads[i].value = value
	}
	return err
}
