package redistier

import (
	"context"

	"github.com/redis/go-redis/v9"
)

// A scriptCall is one run of a script.
type scriptCall struct {
	script *redis.Script
	keys   []string
	args   []any
	// beside, if set, adds commands to the same round trip.
	beside func(context.Context, redis.Pipeliner)

	reply *redis.Cmd
}

// run returns a script's reply. Bulk calls share round trips; the others, which
// a reader may be waiting for, queue behind nothing.
func (t *Tier) run(ctx context.Context, bulk bool, call *scriptCall) *redis.Cmd {
	var err error
	if bulk {
		err = t.bulk.Do(ctx, call)
	} else {
		err = t.send(ctx, []*scriptCall{call})
	}
	switch reply := call.reply; {
	case redis.HasErrorPrefix(reply.Err(), "NOSCRIPT"):
		return call.script.Eval(ctx, t.client, call.keys, call.args...)
	case reply.Err() == nil && reply.Val() == nil:
		reply.SetErr(err) // it was never sent
	}
	return call.reply
}

func (t *Tier) send(ctx context.Context, calls []*scriptCall) error {
	pipe := t.client.Pipeline()
	for _, call := range calls {
		call.reply = call.script.EvalSha(ctx, pipe, call.keys, call.args...)
		if call.beside != nil {
			call.beside(ctx, pipe)
		}
	}
	_, err := pipe.Exec(ctx)
	return err
}
