package wire

import (
	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/upkeep"
)

// A Line is one line of a job's stream. The last has Final set.
type Line struct {
	upkeep.Progress
	// Version is set on the first and the last line of the warming that follows
	// a step of the cache version.
	Version *hypercache.Versions `json:"version,omitempty"`
}

// A Bump asks for a new cache version. With no fields it covers the shield.
type Bump struct {
	Document string `json:"document,omitempty"`
	// Teams are tokens, each of which also covers the team's flag documents,
	// or team ids.
	Teams []string `json:"teams,omitempty"`
	Rollout
}

// A Rollout asks that the open bump cover more of its keys.
type Rollout struct {
	// Percent defaults to 100 in a bump, and is required otherwise.
	Percent *int `json:"percent,omitempty"`
	// Warm loads the bump's scope at once, and makes the reply a stream.
	Warm bool `json:"warm,omitempty"`
}

// Evicted answers an evict, which takes a [hypercache.Change].
type Evicted struct {
	Evicted int  `json:"evicted"`
	Final   bool `json:"final"`
}
