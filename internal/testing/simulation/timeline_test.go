package simulation

import (
	"fmt"
	"slices"
)

// A value is one content of the document. Each edit and publish makes a new one.
type value int

const (
	absent value = 0
	// cleared is the marker that a clear leaves where there is a source. It is
	// never served.
	cleared value = -1
)

func (v value) String() string {
	if v == absent {
		return "no document"
	}
	return fmt.Sprintf("v%d", int(v))
}

// An event is a moment at which a value was, or again became, the right one.
type event struct {
	value value
	// final events must never be undone on a node that has got as far: those that
	// were acknowledged, and every revocation.
	final bool
}

// A timeline is the events in order. A floor is an index into it: a node that
// has reached a floor may serve only the values of events from there on.
type timeline []event

func (t *timeline) add(e event) (index int) {
	*t = append(*t, e)
	return len(*t) - 1
}

func (t timeline) allows(v value, floor int) bool {
	return v == cleared || slices.ContainsFunc(t[floor:], func(e event) bool { return e.value == v })
}

// raise returns the floor of a node that has served v, which floor allows.
func (t timeline) raise(floor int, v value) int {
	reached := floor + slices.IndexFunc(t[floor:], func(e event) bool { return e.value == v })
	for ; reached > floor; reached-- {
		if t[reached].final {
			return reached
		}
	}
	return floor
}
