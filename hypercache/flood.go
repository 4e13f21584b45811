package hypercache

import "context"

// floodWidth is how many of Redis's connections a flood may take.
const floodWidth = 2

// A sharedRead is one key of the reads that go to Redis together in a flood.
type sharedRead struct {
	key   string
	value []byte
}

// lookInRedis is a reader's look. Any unknown key may be a real team's, so in a
// flood each is still looked up, but with others and after the hits that are
// ready to be answered.
func (p *pass) lookInRedis(ctx context.Context) {
	s := p.store
	if b := p.budget(); s.redis != nil && b != nil && b.Strained() {
		// A batch fails whole, even if only one node of a cluster is down.
		if read := (&sharedRead{key: p.live}); s.floodReads.Do(ctx, read) == nil {
			p.consider(ctx, s.redis, &p.redis, read.value, nil)
			return
		}
	}
	p.look(ctx, s.redis, &p.redis)
}

func (s *Store) readTogether(ctx context.Context, reads []*sharedRead) error {
	keys := make([]string, len(reads))
	for i, read := range reads {
		keys[i] = read.key
	}
	values, err := s.redis.getMany(ctx, keys, 0)
	for i, value := range values {
		reads[i].value = value
	}
	return err
}
