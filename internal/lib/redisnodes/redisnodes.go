// Package redisnodes finds the servers behind a Redis client, for the commands
// that each has to be sent.
package redisnodes

import (
	"context"

	"github.com/redis/go-redis/v9"
)

// Masters returns the servers that own a slot. ForEachMaster would add a dead
// master, for as long as it stays away after its replica has taken over.
func Masters(ctx context.Context, client redis.UniversalClient) ([]redis.Cmdable, error) {
	cluster, ok := client.(*redis.ClusterClient)
	if !ok {
		return []redis.Cmdable{client}, nil
	}
	var masters []redis.Cmdable
	seen := map[*redis.Client]bool{}
	// CRC16 is one to one on two bytes, so these keys reach every slot.
	for key := range 1 << 16 {
		master, err := cluster.MasterForKey(ctx, string([]byte{byte(key >> 8), byte(key)}))
		if err != nil {
			return nil, err
		}
		if !seen[master] {
			seen[master], masters = true, append(masters, master)
		}
	}
	return masters, nil
}
