package nodes

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/configshield/configshield/internal/wire"
)

// A report is what a node says of itself. It is stored, so fields are only added.
type report struct {
	Release  string            `json:"release"`
	Started  time.Time         `json:"started"`
	Stopped  bool              `json:"stopped,omitempty"`
	Source   string            `json:"source,omitempty"`
	Settings map[string]string `json:"settings,omitempty"`
	Problems []wire.Fault      `json:"problems,omitempty"`
}

// exchangeScript keeps one sorted set, whose members are "<name> <run> <digest>
// <report>" and whose scores say when each was heard, by Redis's clock alone.
// It returns the members as they were, each with its age in milliseconds, and
// without the report if the caller has named its digest: a fleet's traffic would
// otherwise grow with the square of its size, times a report.
var exchangeScript = redis.NewScript(`
local own, stopping, forget, limit = ARGV[1], ARGV[2] == '1', tonumber(ARGV[3]), tonumber(ARGV[4])
local own_name, own_run = string.match(own, '^(%S+) (%S+)')
local known = {}
for i = 5, #ARGV do known[ARGV[i]] = true end
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

local members, reply, outdated = redis.call('ZRANGE', KEYS[1], 0, -1, 'REV', 'WITHSCORES'), {}, {}
for i = 1, #members, 2 do
	local member, age = members[i], now - members[i + 1]
	local head, name, run, digest = string.match(member, '^((%S+) (%S+) (%S+))')
	if name == own_name and run ~= own_run and stopping then
		return {} -- a reload has taken the name over
	end
	local kept = head and age < forget and (name == own_name or #reply / 2 < limit)
	if kept then
		reply[#reply + 1] = known[digest] and head or member
		reply[#reply + 1] = string.format('%d', age)
	end
	if member ~= own and (name == own_name or not kept) then
		outdated[#outdated + 1] = member
	end
end
redis.call('ZADD', KEYS[1], string.format('%d', now), own)
for _, member in ipairs(outdated) do redis.call('ZREM', KEYS[1], member) end
redis.call('PEXPIRE', KEYS[1], forget)
return reply
`)

// exchange stores own, and returns the nodes that Redis had before that.
func (l *List) exchange(ctx context.Context, own report, known []node) ([]node, error) {
	body, err := json.Marshal(own)
	if err != nil {
		return nil, err
	}
	digest := sha256.Sum256(body)
	args := []any{fmt.Sprintf("%s %s %x %s", l.opts.Name, l.run, digest[:8], body), own.Stopped, forgetAfter.Milliseconds(), maxNodes - 1}
	reports := map[string]report{}
	for _, n := range known {
		args, reports[n.digest] = append(args, n.digest), n.report
	}
	reply, err := exchangeScript.Run(ctx, l.opts.Redis, []string{l.opts.Prefix + "nodes"}, args...).StringSlice()
	if err != nil {
		return nil, err
	}
	var heard []node
	for i, now := 0, time.Now(); i+1 < len(reply); i += 2 {
		if n, ok := parse(reply[i], reports); ok {
			age, _ := strconv.ParseInt(reply[i+1], 10, 64) // the script wrote it
			n.heard = now.Add(-time.Duration(max(0, age)) * time.Millisecond)
			heard = append(heard, n)
		}
	}
	return heard, nil
}

// parse reads a member, whose report may be one of the known ones.
func parse(member string, known map[string]report) (n node, ok bool) {
	fields := strings.SplitN(member, " ", 4)
	if len(fields) < 3 {
		return n, false
	}
	n.name, n.run, n.digest = fields[0], fields[1], fields[2]
	if n.report, ok = known[n.digest]; ok {
		return n, true
	}
	ok = len(fields) == 4 && json.Unmarshal([]byte(fields[3]), &n.report) == nil
	return n, ok
}
