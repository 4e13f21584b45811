package remoteconfig

import (
	"bytes"
	"hash/maphash"

	"github.com/configshield/configshield/internal/cachetag"
	"github.com/configshield/configshield/internal/reply"
)

const (
	// servedOverhead is the heap of a config or a document besides its bodies:
	// the struct and its Cache-Tag.
	servedOverhead = 160
	// restrictionOverhead is that of a restriction and its list's struct.
	restrictionOverhead = 96
)

// digestSeed is the process's, since configs outlive the store that made them.
var digestSeed = maphash.MakeSeed()

// A config holds every reply that one stored config can give.
type config struct {
	allowed variant
	// restriction is nil if every caller gets the same.
	restriction *restriction
	tags        [1]string
	size        int
}

// A variant is what one class of caller gets, in both formats.
type variant struct{ json, script *reply.Body }

// A restriction keeps recording to some sites.
type restriction struct {
	denied variant
	// list is nil if only the source knows it.
	list *allowlist
	// digest changes with the stored config.
	digest uint64
}

func newConfig(shield, token string, body []byte) (*config, error) {
	s, err := parseStored(body)
	if err != nil {
		return nil, err
	}
	c := &config{tags: [1]string{cachetag.Header(shield, Document, token)}, size: servedOverhead}
	c.allowed = c.build(token, s, body)
	if s.denied == nil {
		return c, nil
	}
	c.restriction = &restriction{denied: c.build(token, s.denied, body), digest: maphash.Bytes(digestSeed, body)}
	c.size += restrictionOverhead
	if len(s.domains) > 0 {
		c.restriction.list = newAllowlist(s.domains)
		c.size += c.restriction.list.size
	}
	return c, nil
}

// build makes a variant and adds its heap to c's. A config with nothing to
// hide is served from the stored body, which the cache holds and counts anyway.
func (c *config) build(token string, s *stored, body []byte) variant {
	plain := s.public.Bytes()
	if bytes.Equal(plain, body) {
		plain = body
	} else {
		plain = c.own(plain)
	}
	v := variant{
		json:   reply.NewBody(reply.JSON, plain),
		script: reply.NewBody(reply.JavaScript, c.own(script(token, s))),
	}
	c.size += v.json.Size() + v.script.Size()
	return v
}

func (c *config) finish() {
	c.allowed.finish()
	if c.restriction != nil {
		c.restriction.denied.finish()
	}
}

func (v variant) finish() {
	v.json.Finish()
	v.script.Finish()
}

// own returns a copy of b whose capacity is the heap that it takes.
func (c *config) own(b []byte) []byte {
	b = bytes.Clone(b)
	c.size += cap(b)
	return b
}
