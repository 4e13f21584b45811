package purge

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/lib/atomicfile"
)

// What the CDN may keep depends on a node's settings as well as on the documents. A guard
// that is added to a site changes no document, and yet the CDN's open copies have to go.
//
// So each node has a fingerprint of what it lets the CDN keep, and the fleet keeps a list of
// the fingerprints that the CDN may have copies from. When no node serves one of them any
// longer, the whole shield is purged and the fingerprint leaves the list. That is after the
// last node of a roll-out has changed: before then, the CDN would fill up again.

const (
	// unknownPast stands in the list for whatever was served before there was a list.
	unknownPast = "unknown"
	// withdrawnAfter is how long a fingerprint goes without a node. A node that was only slow
	// costs a needless purge.
	withdrawnAfter = 3 * maintainEvery

	sharedKey  = "purge:shared"
	sharedFile = "shared-replies"
)

// sharedScript keeps the list as a sorted set, whose scores say when a node last served each
// fingerprint. If Redis has no list, it starts one from the caller's copy. The member "list"
// keeps the set from being empty. It returns the withdrawn fingerprints and the rest, and
// renews the first, so that no other node purges for them unless the caller fails to.
var sharedScript = redis.NewScript(`
local list, own, withdrawn_after, unknown = KEYS[1], ARGV[1], tonumber(ARGV[2]), ARGV[3]
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local function renew(fingerprint) redis.call('ZADD', list, string.format('%d', now), fingerprint) end

local members = redis.call('ZRANGE', list, 0, -1, 'WITHSCORES')
if #members == 0 then
	renew('list')
	for i = 4, #ARGV do
		renew(ARGV[i])
		members[#members + 1] = ARGV[i]
		members[#members + 1] = ARGV[i] == unknown and 0 or now
	end
end
local withdrawn, served = {}, {}
if own ~= '' then
	renew(own)
	served[1] = own
end
for i = 1, #members, 2 do
	local fingerprint = members[i]
	if fingerprint == 'list' or fingerprint == own then
	elseif now - members[i + 1] > withdrawn_after then
		renew(fingerprint)
		withdrawn[#withdrawn + 1] = fingerprint
	else
		served[#served + 1] = fingerprint
	end
end
return {table.concat(withdrawn, ' '), table.concat(served, ' ')}
`)

// A sharedList is this node's copy of the list, which is also in its state_dir. Only the
// goroutine that maintains the journals uses it.
type sharedList struct {
	fingerprints []string
	loaded       bool
}

// Shares says what this node lets the CDN keep from now on, as a fingerprint without spaces,
// or "" for nothing. Until it is first called, the outbox purges only what it is told to.
func (o *Outbox) Shares(fingerprint string) {
	o.shares.Store(&fingerprint)
	signal(o.wakeMaintenance)
}

// purgeWithdrawn purges the shield if the CDN may hold what no node allows it any longer.
func (o *Outbox) purgeWithdrawn(ctx context.Context, list *sharedList) error {
	own := o.shares.Load()
	if own == nil {
		return nil
	}
	if !list.loaded {
		list.fingerprints, list.loaded = o.readShared(), true
	}
	withdrawn, served, err := o.sortShared(ctx, *own, list.fingerprints)
	if err != nil {
		return err
	}
	if len(withdrawn) > 0 {
		done, err := o.Record(ctx, hypercache.Change{})
		if err != nil {
			return err
		}
		done()
		o.logWithdrawal(withdrawn)
		if err := o.dropShared(ctx, withdrawn); err != nil {
			return err
		}
	}
	if slices.Sort(served); !slices.Equal(served, list.fingerprints) {
		list.fingerprints = served
		o.writeShared(served)
	}
	return nil
}

func (o *Outbox) logWithdrawal(withdrawn []string) {
	if slices.Contains(withdrawn, unknownPast) {
		o.log.Info("purging the whole shield, since there is no record of what the CDN holds")
	} else {
		o.log.Info("purging the whole shield, since the settings under which the CDN got its copies have changed")
	}
}

func (o *Outbox) sortShared(ctx context.Context, own string, known []string) (withdrawn, served []string, _ error) {
	if o.opts.Redis == nil {
		return slices.DeleteFunc(slices.Clone(known), func(f string) bool { return f == own }), strings.Fields(own), nil
	}
	args := []any{own, withdrawnAfter.Milliseconds(), unknownPast}
	for _, fingerprint := range known {
		args = append(args, fingerprint)
	}
	ctx, cancel := context.WithTimeout(ctx, redisTimeout)
	defer cancel()
	reply, err := sharedScript.Run(ctx, o.opts.Redis, []string{o.opts.Prefix + sharedKey}, args...).StringSlice()
	if err != nil {
		return nil, nil, err
	}
	return strings.Fields(reply[0]), strings.Fields(reply[1]), nil
}

func (o *Outbox) dropShared(ctx context.Context, fingerprints []string) error {
	if o.opts.Redis == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, redisTimeout)
	defer cancel()
	return o.opts.Redis.ZRem(ctx, o.opts.Prefix+sharedKey, fingerprints).Err()
}

func (o *Outbox) readShared() []string {
	data, err := os.ReadFile(filepath.Join(o.opts.StateDir, sharedFile))
	if err != nil || o.opts.StateDir == "" {
		return []string{unknownPast}
	}
	return strings.Fields(string(data))
}

func (o *Outbox) writeShared(fingerprints []string) {
	if o.opts.StateDir == "" {
		return
	}
	path := filepath.Join(o.opts.StateDir, sharedFile)
	if err := atomicfile.Write(path, []byte(strings.Join(fingerprints, "\n")+"\n"), true); err != nil {
		_ = os.Remove(path) // no record costs a purge at the next start, and an old one could lose one
	}
}

// ForgetShared is for a node that runs without an outbox. Its changes purge nothing, so
// whichever outbox comes next must not trust the record of what the CDN holds. client may be nil.
func ForgetShared(ctx context.Context, client redis.UniversalClient, prefix, stateDir string) error {
	err := os.Remove(filepath.Join(stateDir, sharedFile))
	if errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	if client == nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	return errors.Join(err, client.Unlink(ctx, prefix+sharedKey).Err())
}
