package hypercache

import "context"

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
	if b := p.budget(); s.redis == nil || b == nil || !b.Strained() {
		p.look(ctx, s.redis, &p.redis)
		return
	}
	read := &sharedRead{key: p.live}
	err := s.floodReads.Do(ctx, read)
	p.consider(ctx, s.redis, &p.redis, read.value, err)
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
