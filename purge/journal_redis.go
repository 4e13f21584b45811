package purge

import (
	"context"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	streamGroup = "purgers"
	streamField = "purge"
	// streamPage keeps each command far below the client's timeout.
	streamPage = 500
	// deadAfter is how long a record goes unrenewed before others may adopt it.
	deadAfter = 20 * time.Second
)

// Every script touches one key, and so one Cluster slot. Its first arguments
// are the group and the consumer. It makes the group anew in case Redis lost it,
// and reading the group moves into its pending list whatever is not there yet.
const streamPrelude = `
local stream, group, me = KEYS[1], ARGV[1], ARGV[2]
local function deliver()
	redis.pcall('XGROUP', 'CREATE', stream, group, '0')
	redis.call('XREADGROUP', 'GROUP', group, me, 'COUNT', 500, 'STREAMS', stream, '>')
end
`

var addScript = redis.NewScript(streamPrelude + `
local id = redis.call('XADD', stream, '*', ARGV[3], ARGV[4])
deliver()
return id
`)

// claimScript sets the idle time of records and returns those that exist.
var claimScript = redis.NewScript(streamPrelude + `
if redis.call('EXISTS', stream) == 0 then return {} end
deliver()
local claim = {'XCLAIM', stream, group, me, 0, unpack(ARGV, 4)}
for _, word in ipairs({'IDLE', ARGV[3], 'JUSTID'}) do claim[#claim + 1] = word end
return redis.call(unpack(claim))
`)

// adoptScript returns the next cursor, then each adopted id and its record. It
// also forgets idle consumers, since every start and reload makes a new one.
var adoptScript = redis.NewScript(streamPrelude + `
if redis.call('XLEN', stream) == 0 then return {'0-0'} end
deliver()
local page = redis.call('XAUTOCLAIM', stream, group, me, ARGV[3], ARGV[4], 'COUNT', 500)
local reply = {page[1]}
for _, entry in ipairs(page[2]) do
	if entry then
		reply[#reply + 1] = entry[1]
		reply[#reply + 1] = entry[2][2]
	end
end
for _, fields in ipairs(redis.call('XINFO', 'CONSUMERS', stream, group)) do
	local consumer = {}
	for i = 1, #fields, 2 do consumer[fields[i]] = fields[i + 1] end
	if consumer.pending == 0 and consumer.idle > tonumber(ARGV[3]) then
		redis.call('XGROUP', 'DELCONSUMER', stream, group, consumer.name)
	end
end
return reply
`)

var removeScript = redis.NewScript(streamPrelude + `
redis.call('XACK', stream, group, unpack(ARGV, 3))
return redis.call('XDEL', stream, unpack(ARGV, 3))
`)

// A redisJournal keeps records in a stream. The holder of a record is the
// consumer in whose pending list it stands, and its idle time is the lease.
type redisJournal struct {
	client   redis.UniversalClient
	stream   string
	consumer string
	cursor   string // where adopt goes on
}

func (j *redisJournal) run(ctx context.Context, script *redis.Script, args ...string) *redis.Cmd {
	all := []any{streamGroup, j.consumer}
	for _, arg := range args {
		all = append(all, arg)
	}
	ctx, cancel := context.WithTimeout(ctx, redisTimeout)
	defer cancel()
	return script.Run(ctx, j.client, []string{j.stream}, all...)
}

func (j *redisJournal) add(ctx context.Context, data []byte) (string, error) {
	return j.run(ctx, addScript, streamField, string(data)).Text()
}

func (j *redisJournal) renew(ctx context.Context, ids []string) ([]string, error) {
	return j.claim(ctx, ids, 0)
}

func (j *redisJournal) release(ctx context.Context, ids []string) error {
	_, err := j.claim(ctx, ids, deadAfter)
	return err
}

func (j *redisJournal) claim(ctx context.Context, ids []string, idle time.Duration) (lost []string, err error) {
	for page := range slices.Chunk(ids, streamPage) {
		kept, err := j.run(ctx, claimScript, append([]string{millis(idle)}, page...)...).StringSlice()
		if err != nil {
			return nil, err
		}
		if len(kept) < len(page) {
			lost = append(lost, slices.DeleteFunc(slices.Clone(page), func(id string) bool { return slices.Contains(kept, id) })...)
		}
	}
	return lost, nil
}

func (j *redisJournal) adopt(ctx context.Context) (found []stored, err error) {
	for range adoptLimit / streamPage {
		reply, err := j.run(ctx, adoptScript, millis(deadAfter), j.cursor).StringSlice()
		if err != nil {
			return found, err
		}
		for pair := range slices.Chunk(reply[1:], 2) {
			found = append(found, stored{pair[0], []byte(pair[1])})
		}
		if j.cursor = reply[0]; j.cursor == "0-0" {
			break
		}
	}
	return found, nil
}

func (j *redisJournal) remove(ctx context.Context, ids []string) error {
	for page := range slices.Chunk(ids, streamPage) {
		if err := j.run(ctx, removeScript, page...).Err(); err != nil {
			return err
		}
	}
	return nil
}

// A backlog sums up the records of all nodes.
type backlog struct {
	depth  int
	oldest time.Time
}

// peek returns the size of the stream and up to n of its oldest records.
func (j *redisJournal) peek(ctx context.Context, n int64) (backlog, []stored, error) {
	ctx, cancel := context.WithTimeout(ctx, redisTimeout)
	defer cancel()
	depth, err := j.client.XLen(ctx, j.stream).Result()
	if err != nil || depth == 0 {
		return backlog{}, nil, err
	}
	messages, err := j.client.XRangeN(ctx, j.stream, "-", "+", n).Result()
	if err != nil || len(messages) == 0 {
		return backlog{}, nil, err
	}
	records := make([]stored, len(messages))
	for i, m := range messages {
		data, _ := m.Values[streamField].(string)
		records[i] = stored{m.ID, []byte(data)}
	}
	stamp, _, _ := strings.Cut(messages[0].ID, "-")
	ms, err := strconv.ParseInt(stamp, 10, 64)
	return backlog{int(depth), time.UnixMilli(ms)}, records, err
}

func millis(d time.Duration) string { return strconv.FormatInt(d.Milliseconds(), 10) }
