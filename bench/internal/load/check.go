package load

import (
	"bytes"
	"fmt"
	"hash/maphash"
	"io"
	"math/bits"
	"net/http"
	"strings"
	"sync/atomic"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"

	"github.com/configshield/configshield/bench/internal/corpus"
)

// An Ask is a way to ask for a config.
type Ask int

// The ways to ask. The last two send a browser's Accept-Encoding.
const (
	Plain Ask = iota
	Compressed
	Conditional
)

func (a Ask) String() string { return [...]string{"plain", "compressed", "304"}[a] }

var seed = maphash.MakeSeed()

// A Catalog asks one server for the teams 0 to n-1 of a size, and knows what
// the answers must be. It is safe for concurrent use.
type Catalog struct {
	// Tier, if set, is the detail that each answer's Cache-Status must end in.
	Tier string

	like  corpus.Team
	teams []known
	// right has the hash of each team's unpacked body, or 0 until it is needed.
	right []atomic.Uint64
}

type known struct {
	path string
	// good is the last body that was unpacked and found right, for each Ask that has one.
	good [Conditional]atomic.Pointer[sample]
}

type sample struct {
	hash           uint64
	encoding, etag string
}

// NewCatalog returns the catalog of n teams.
func NewCatalog(size corpus.Size, n int) *Catalog { return NewCatalogLike(corpus.Team{Size: size}, n) }

// NewCatalogLike returns the catalog of n teams that differ from like in their ID.
func NewCatalogLike(like corpus.Team, n int) *Catalog {
	c := &Catalog{like: like, teams: make([]known, n), right: make([]atomic.Uint64, n)}
	for id := range c.teams {
		c.teams[id].path = c.team(id).Path()
	}
	return c
}

// Another returns a catalog of the same teams for another server. One that saw
// two servers' bodies in turn would unpack them again and again.
func (c *Catalog) Another() *Catalog {
	other := &Catalog{like: c.like, teams: make([]known, len(c.teams)), right: c.right}
	for id := range c.teams {
		other.teams[id].path = c.teams[id].path
	}
	return other
}

func (c *Catalog) team(id int) corpus.Team {
	team := c.like
	team.ID = id
	return team
}

// Len returns the number of teams.
func (c *Catalog) Len() int { return len(c.teams) }

// Request returns the request for a team. A [Conditional] one names the ETag of
// the last [Compressed] answer, so one must have come before.
func (c *Catalog) Request(id int, ask Ask) Request {
	req := Request{Path: c.teams[id].path}
	if ask != Plain {
		req.AcceptEncoding = "gzip, deflate, br, zstd"
	}
	if good := c.teams[id].good[Compressed].Load(); ask == Conditional && good != nil {
		req.IfNoneMatch = good.etag
	}
	return req
}

// Check returns an error unless resp is the right answer to [Catalog.Request].
func (c *Catalog) Check(id int, ask Ask, resp *Response) error {
	want, has := http.StatusOK, resp.Has
	if ask == Conditional {
		want, has = http.StatusNotModified, has|1
	}
	lacks := bits.TrailingZeros8(^has)
	switch {
	case resp.Status != want || ask == Conditional && len(resp.Body) > 0:
		return fmt.Errorf("team %d: want status %d, got %d with the body %.200q", id, want, resp.Status, resp.Body)
	case lacks < len(browserNeeds):
		return fmt.Errorf("team %d: the reply has no %s", id, browserNeeds[lacks])
	case c.Tier != "" && !strings.HasSuffix(resp.CacheStatus, "detail="+c.Tier):
		return fmt.Errorf("team %d did not come from %s: %s", id, c.Tier, resp.CacheStatus)
	case ask == Conditional && resp.ETag != c.Request(id, ask).IfNoneMatch:
		return fmt.Errorf("team %d: the 304 has another ETag, %s", id, resp.ETag)
	case ask == Conditional:
		return nil
	case (resp.Encoding != "") != (ask == Compressed):
		return fmt.Errorf("team %d: asked %s, got the encoding %q", id, ask, resp.Encoding)
	}
	good, got := &c.teams[id].good[ask], sample{maphash.Bytes(seed, resp.Body), resp.Encoding, resp.ETag}
	if last := good.Load(); last != nil && *last == got {
		return nil
	}
	body, err := unpack(resp.Encoding, resp.Body)
	if err != nil {
		return fmt.Errorf("team %d: %w", id, err)
	}
	if c.right[id].Load() == 0 {
		c.right[id].Store(maphash.Bytes(seed, c.team(id).Reply(0)))
	}
	if maphash.Bytes(seed, body) != c.right[id].Load() {
		return fmt.Errorf("team %d: wrong body %.200q", id, body)
	}
	good.Store(new(got))
	return nil
}

func unpack(encoding string, body []byte) ([]byte, error) {
	packed := bytes.NewReader(body)
	switch encoding {
	case "":
		return body, nil
	case "br":
		return io.ReadAll(brotli.NewReader(packed))
	case "gzip":
		r, err := gzip.NewReader(packed)
		if err != nil {
			return nil, err
		}
		return io.ReadAll(r)
	case "zstd":
		return zstd.DecodeTo(nil, body)
	}
	return nil, fmt.Errorf("unknown encoding %q", encoding)
}
