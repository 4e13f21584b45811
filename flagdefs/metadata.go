package flagdefs

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"github.com/configshield/configshield/hypercache"
)

// A flag is an id and the ids that it depends on directly.
type flag struct {
	id    int64
	needs []int64
}

// An index is a flag's place among all flags, sorted by id.
type index = int32

type graph struct {
	nodes  []node
	stages [][]index
}

type node struct {
	id                  string
	needs, neededBy     []index
	staged, missingDeps bool
	// closure is all that the flag depends on, sorted. It stays empty for a
	// flag in or behind a cycle, as at PostHog.
	closure []index
}

// metadata returns evaluation_metadata as canonical JSON, or
// [hypercache.ErrTooLarge] if that takes over maxSize bytes.
func metadata(flags []flag, maxSize int64) ([]byte, error) {
	g := link(flags)
	g.stage()
	if !g.close(maxSize) {
		return nil, hypercache.ErrTooLarge
	}
	out := g.encode()
	if int64(len(out)) > maxSize {
		return nil, hypercache.ErrTooLarge
	}
	return out, nil
}

func link(flags []flag) *graph {
	slices.SortFunc(flags, func(a, b flag) int { return cmp.Compare(a.id, b.id) })
	g := &graph{nodes: make([]node, len(flags))}
	for i, f := range flags {
		n := &g.nodes[i]
		n.id = strconv.FormatInt(f.id, 10)
		slices.Sort(f.needs)
		for _, id := range slices.Compact(f.needs) {
			j, found := slices.BinarySearchFunc(flags, id, func(f flag, id int64) int { return cmp.Compare(f.id, id) })
			if !found {
				n.missingDeps = true
				continue
			}
			n.needs = append(n.needs, index(j))
			g.nodes[j].neededBy = append(g.nodes[j].neededBy, index(i))
		}
	}
	return g
}

// stage peels off the flags whose dependencies are all staged, layer by layer.
// What is left at the end is in or behind a cycle.
func (g *graph) stage() {
	waiting := make([]int, len(g.nodes))
	var stage []index
	for i := range g.nodes {
		if waiting[i] = len(g.nodes[i].needs); waiting[i] == 0 {
			stage = append(stage, index(i))
		}
	}
	for len(stage) > 0 {
		slices.Sort(stage)
		g.stages = append(g.stages, stage)
		var next []index
		for _, i := range stage {
			g.nodes[i].staged = true
			for _, j := range g.nodes[i].neededBy {
				g.nodes[j].missingDeps = g.nodes[j].missingDeps || g.nodes[i].missingDeps
				if waiting[j]--; waiting[j] == 0 {
					next = append(next, j)
				}
			}
		}
		stage = next
	}
}

// close fills in the closures, which grow with the square of a chain's length.
// It gives up as soon as their ids alone would take over maxSize bytes.
func (g *graph) close(maxSize int64) bool {
	reachedBy := make([]*node, len(g.nodes))
	var closure []index
	for _, i := range slices.Concat(g.stages...) {
		n := &g.nodes[i]
		closure = closure[:0]
		reach := func(j index) {
			if reachedBy[j] != n {
				reachedBy[j] = n
				closure = append(closure, j)
				maxSize -= int64(len(g.nodes[j].id) + len(","))
			}
		}
		// With the largest first, a dependency is often in an earlier one's
		// closure, and then so is all of its own.
		slices.SortFunc(n.needs, func(a, b index) int { return len(g.nodes[b].closure) - len(g.nodes[a].closure) })
		for _, j := range n.needs {
			if reachedBy[j] != n {
				reach(j)
				for _, k := range g.nodes[j].closure {
					reach(k)
				}
			}
		}
		if maxSize < 0 {
			return false
		}
		slices.Sort(closure)
		n.closure = slices.Clone(closure)
	}
	return true
}

func (g *graph) encode() []byte {
	out := []byte(`{"dependency_stages":[`)
	for i, stage := range g.stages {
		out = g.appendIDs(separate(out, i), stage)
	}
	var broken []index
	byKey := make([]*node, len(g.nodes))
	for i := range g.nodes {
		if byKey[i] = &g.nodes[i]; byKey[i].missingDeps || !byKey[i].staged {
			broken = append(broken, index(i))
		}
	}
	out = g.appendIDs(append(out, `],"flags_with_missing_deps":`...), broken)

	out = append(out, `,"transitive_deps":{`...)
	slices.SortFunc(byKey, func(a, b *node) int { return strings.Compare(a.id, b.id) })
	for i, n := range byKey {
		out = strconv.AppendQuote(separate(out, i), n.id)
		out = g.appendIDs(append(out, ':'), n.closure)
	}
	return append(out, "}}"...)
}

func (g *graph) appendIDs(out []byte, flags []index) []byte {
	out = append(out, '[')
	for i, flag := range flags {
		out = append(separate(out, i), g.nodes[flag].id...)
	}
	return append(out, ']')
}

// separate puts a comma before every element but the first.
func separate(out []byte, element int) []byte {
	if element == 0 {
		return out
	}
	return append(out, ',')
}
