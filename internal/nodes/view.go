package nodes

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/configshield/configshield/internal/wire"
)

const (
	faultPart = "node"
	// maxProblems and maxDetail bound a report, and maxFaults what the fleet adds
	// to one node's health.
	maxProblems, maxDetail, maxFaults = 8, 600, 20
	// clashesToBeSure is more than a restart or a reload can cause.
	clashesToBeSure = 3
)

// A node is a report with its origin.
type node struct {
	report
	name, run, digest string
	heard             time.Time
}

// A view is the result of the exchanges with Redis so far. Its methods do no I/O
// and read no clock.
type view struct {
	others []node
	// seen is when an exchange last worked, and resumed when one last did so
	// after a gap. err is the latest one's failure.
	seen, resumed time.Time
	err           error
	// clashes counts the exchanges in a row that found another's report under
	// this node's name.
	clashes int
}

// after returns the view that follows an exchange. A node that Redis has lost
// stays, so that a flush neither empties the list nor hides a silent node.
func (v view) after(heard []node, name, run string, now time.Time) view {
	next := view{seen: now, resumed: v.resumed}
	if !v.seen.IsZero() && now.Sub(v.seen) > silentAfter/2 {
		next.resumed = now
	}
	listed := map[string]bool{name: true}
	for _, n := range slices.Concat(heard, v.others) {
		if n.name == name && n.run != run {
			next.clashes = v.clashes + 1
		}
		if !listed[n.name] && now.Sub(n.heard) < forgetAfter && len(listed) < maxNodes {
			listed[n.name], next.others = true, append(next.others, n)
		}
	}
	return next
}

func (v view) nameIsShared() bool { return v.clashes >= clashesToBeSure }

func (r report) health() string {
	if len(r.Problems) > 0 {
		return wire.NodeDegraded
	}
	return wire.NodeOK
}

// healthOf judges another node. After an outage of Redis every report is old, so
// the others get time to be heard again.
func (v view) healthOf(n node) string {
	quiet := v.seen.Sub(n.heard) > silentAfter
	switch {
	case n.Stopped:
		return wire.NodeStopped
	case v.err != nil, quiet && v.seen.Sub(v.resumed) < silentAfter:
		return wire.NodeUnknown
	case quiet:
		return wire.NodeSilent
	}
	return n.health()
}

func isRunning(health string) bool { return health == wire.NodeOK || health == wire.NodeDegraded }

// running returns the other nodes that are running. While Redis is away, it goes by what was
// last known.
func (v view) running() (running []node) {
	v.err = nil
	for _, n := range v.others {
		if isRunning(v.healthOf(n)) {
			running = append(running, n)
		}
	}
	return running
}

func (v view) describe(self node) []wire.Node {
	usual := usualSettings(append([]node{self}, v.running()...))
	one := func(n node, health string) wire.Node {
		out := wire.Node{Name: n.name, Self: n.name == self.name, Release: n.Release, Health: health, LastHeard: n.heard,
			Problems: []wire.Fault{}, DifferingSettings: differing(n.Settings, usual)}
		out.SettingsDiffer = len(out.DifferingSettings) > 0
		if health == wire.NodeDegraded {
			out.Problems = n.Problems
		}
		return out
	}
	all := []wire.Node{one(self, self.health())}
	for _, n := range v.others {
		all = append(all, one(n, v.healthOf(n)))
	}
	slices.SortFunc(all, func(a, b wire.Node) int { return cmp.Compare(a.Name, b.Name) })
	return all
}

// faults words the fleet's problems. One failed exchange changes nothing, or
// health would flicker; for longer, nothing is claimed of the others.
func (v view) faults(self node, started time.Time) (faults []wire.Fault) {
	if since := cmp.Or(v.seen, started); v.err != nil && self.heard.Sub(since) > silentAfter/2 {
		if slices.ContainsFunc(self.Problems, func(f wire.Fault) bool { return f.Part == "redis" }) {
			return nil
		}
		return []wire.Fault{{Part: faultPart, Node: self.name, Since: since, Detail: cannotSee(v.err)}}
	}
	v.err = nil
	var advice []wire.Fault
	for _, n := range v.describe(self) {
		faults = append(faults, faultsOf(n)...)
		if n.SettingsDiffer && isRunning(n.Health) {
			advice = append(advice, wire.Fault{Part: faultPart, Node: n.Name, Advisory: true,
				Detail: fmt.Sprintf("The settings of node %s differ from the fleet's: %.*s.", n.Name, maxDetail, strings.Join(n.DifferingSettings, ", "))})
		}
	}
	faults = append(faults, advice...)
	if more := len(faults) - maxFaults; more > 0 {
		faults = append(faults[:maxFaults], wire.Fault{Part: faultPart, Advisory: true,
			Detail: fmt.Sprintf("Further problems of nodes, which caddy shield nodes lists: %d.", more)})
	}
	return faults
}

func faultsOf(n wire.Node) (faults []wire.Fault) {
	if n.Health == wire.NodeSilent {
		return []wire.Fault{{Part: faultPart, Node: n.Name, Since: n.LastHeard, Detail: fmt.Sprintf(
			"Node %s has gone silent: it has crashed, hangs or cannot reach Redis, and may be serving old documents. It is forgotten after %.0f minutes.",
			n.Name, forgetAfter.Minutes())}}
	}
	for _, p := range n.Problems {
		// This node's health has its other problems already.
		if !n.Self || p.Part == faultPart {
			faults = append(faults, wire.Fault{Part: faultPart, Node: n.Name, Since: p.Since, Remedy: p.Remedy, Detail: "On node " + n.Name + ": " + p.Detail})
		}
	}
	return faults
}

func cannotSee(err error) string {
	return fmt.Sprintf("This node cannot see the others, nor they it, because Redis failed (%v).", err)
}

func shortened(problems []wire.Fault) (short []wire.Fault) {
	for _, p := range problems[:min(len(problems), maxProblems)] {
		p.Detail = fmt.Sprintf("%.*s", maxDetail, p.Detail)
		short = append(short, p)
	}
	return short
}
