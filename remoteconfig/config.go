package remoteconfig

import (
	"hash/maphash"
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/configshield/configshield/internal/cachetag"
	"github.com/configshield/configshield/internal/reply"
)

const (
	// tagsSize is the heap of a Cache-Tag.
	tagsSize = 80
	// restrictionOverhead is that of a restriction and its list's struct.
	restrictionOverhead = 80
)

// digestSeed is the process's, since configs outlive the store that made them.
var digestSeed = maphash.MakeSeed()

// A variant is one of the replies that a config can give.
type variant uint8

const (
	// allowedJSON is the one that is packed. The others differ from it by these.
	allowedJSON variant = 0
	asScript    variant = 1
	asDenied    variant = 2
	variants            = 4
)

// A config holds one reply, and makes the others when they are asked for.
type config struct {
	packed []byte
	json   reply.Body
	tags   [1]string
	// restriction is nil if every caller gets the same.
	restriction *restriction
	// others is nil until one is wanted.
	others atomic.Pointer[otherReplies]
}

// A restriction keeps recording to some sites.
type restriction struct {
	// list is nil if only the source knows it.
	list *allowlist
	// digest changes with the stored config.
	digest uint64
}

type otherReplies struct {
	making sync.Mutex
	made   [variants]atomic.Pointer[madeReply]
}

type madeReply struct {
	reply.Body
	packedSize int
}

func newConfig(shield, token string, packed []byte) (*config, error) {
	p, err := splitConfig(packed)
	if err != nil {
		return nil, err
	}
	c := &config{packed: packed, tags: [1]string{cachetag.Header(shield, Document, token)}}
	if p.restricted {
		c.restriction = &restriction{digest: maphash.Bytes(digestSeed, packed)}
		domains, err := parseDomains(p.domains)
		if err != nil {
			return nil, err
		}
		if len(domains) > 0 {
			c.restriction.list = newAllowlist(domains)
		}
	}
	return c, c.json.Open(reply.JSON, p.public)
}

// reply returns a variant's body. Of all who find it unmade, one makes it.
func (c *config) reply(token string, v variant) (*reply.Body, error) {
	if v == allowedJSON {
		return &c.json, nil
	}
	if c.others.Load() == nil {
		c.others.CompareAndSwap(nil, new(otherReplies))
	}
	others := c.others.Load()
	made := others.made[v].Load()
	if made == nil {
		others.making.Lock()
		defer others.making.Unlock()
		if made = others.made[v].Load(); made == nil {
			var err error
			if made, err = c.make(token, v); err != nil {
				return nil, err
			}
			others.made[v].Store(made)
		}
	}
	return &made.Body, nil
}

func (c *config) make(token string, v variant) (*madeReply, error) {
	body, err := unpackConfig(c.packed)
	if err != nil {
		return nil, err
	}
	s, err := parseStored(body)
	if err != nil {
		return nil, err
	}
	if v&asDenied != 0 {
		s = s.denied
	}
	mediaType := reply.JSON
	if v&asScript != 0 {
		mediaType, body = reply.JavaScript, script(token, s)
	} else {
		body = s.public.Bytes()
	}
	packed := reply.Pack(nil, body)
	made := &madeReply{packedSize: cap(packed)}
	return made, made.Open(mediaType, packed)
}

// size returns the heap that c holds now, besides its packed bytes.
func (c *config) size() int {
	size := int(unsafe.Sizeof(*c)) + tagsSize + c.json.Size()
	if r := c.restriction; r != nil {
		if size += restrictionOverhead; r.list != nil {
			size += r.list.size
		}
	}
	if others := c.others.Load(); others != nil {
		size += int(unsafe.Sizeof(*others))
		for v := range others.made {
			if made := others.made[v].Load(); made != nil {
				size += int(unsafe.Sizeof(*made)) + made.packedSize + made.Size()
			}
		}
	}
	return size
}

// shrink drops what nobody has wanted since it was last called.
func (c *config) shrink() {
	c.json.Shrink()
	if others := c.others.Load(); others != nil {
		for v := range others.made {
			if made := others.made[v].Load(); made != nil && !made.Shrink() {
				others.made[v].Store(nil)
			}
		}
	}
}
