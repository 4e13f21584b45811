package hypercache_test

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/testing/standin/store"
)

// A slowReply is a stand-in for Redis that tells other nodes of a write before it tells the writer.
type slowReply struct{ *store.Link }

func (l slowReply) Commit(ctx context.Context, key string, write hypercache.Write) error {
	defer time.Sleep(20 * time.Millisecond)
	return l.Link.Commit(ctx, key, write)
}

func TestOwnSourcesAnswerStandsAgainstAForeignWriteThatOvertakesIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		redis := store.New()
		staging := start(t, hypercache.Options{Source: newOrigin("a", "staging"), SourceID: "staging", Redis: redis.Connect()})
		live := start(t, hypercache.Options{Source: newOrigin("a", "live"), SourceID: "live", Redis: slowReply{redis.Connect()}})
		time.Sleep(time.Second)
		staging.want("a", "staging")

		// Staging hears of live's write, and answers with one of its own.
		before := redis.Writes()
		live.want("a", "live")
		if writes := redis.Writes() - before; writes != 2 {
			t.Errorf("there were %d writes, and not one from each", writes)
		}
		time.Sleep(time.Second)
		live.want("a", "live")
		staging.want("a", "staging")
	})
}
