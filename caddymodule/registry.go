package caddymodule

import (
	"slices"
	"sync"
)

// active says which instance answers for each name.
var active registry

// A registry holds the instances that have started, in the order in which they
// were activated. The last of a name is active. Earlier ones stay until they stop,
// since a load can still fail after its apps have started.
type registry struct {
	mu      sync.RWMutex
	started []*instance
}

func (r *registry) get(name string) *instance {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.last(name)
}

func (r *registry) last(name string) *instance {
	for _, in := range slices.Backward(r.started) {
		if in.name == name {
			return in
		}
	}
	return nil
}

func (r *registry) all() []*instance {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return slices.DeleteFunc(slices.Clone(r.started), func(in *instance) bool { return r.last(in.name) != in })
}

func (r *registry) set(in *instance) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.drop(in)
	r.started = append(r.started, in)
}

// remove forgets in, and returns the instance that replaced it, if any.
func (r *registry) remove(in *instance) (successor *instance) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if last := r.last(in.name); last != in && slices.Contains(r.started, in) {
		successor = last
	}
	r.drop(in)
	return successor
}

func (r *registry) drop(in *instance) {
	r.started = slices.DeleteFunc(r.started, func(other *instance) bool { return other == in })
}
