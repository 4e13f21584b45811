package guards

import (
	"net/http"
	"slices"
)

// maxBranches bounds the work for one sample. Only rules that ask about the caller and
// then let the request go on, changed, multiply it.
const maxBranches = 20_000

// A walk follows one sample through the routes, for every kind of caller.
//
// It does not stop where one of our handlers answers. What the request would have met after
// that is what runs too late.
type walk struct {
	*server
	sample sample
	// forced, if set, is a handler that no sample reaches, and the routes that lead to it.
	forced       *step
	forcedWithin []*route

	// readSent is set if the sample's sent value was used.
	readSent bool
	// reachedOurs is also set for team_auth, which serves nothing.
	reachedOurs bool
	servings    []*serving
	late        []lateRule
	// missed has the routes that a request did not match after a handler had answered it.
	missed []miss
	// guard is the first rule that stopped some caller before any of our handlers answered.
	guard *rule
	// unserved counts the branches that none of our handlers answered.
	unserved int
	// personalHeader is set if a header of the reply depends on the caller.
	personalHeader bool
	// reheaded is a handler whose private replies a deferred header would make public.
	reheaded   *step
	reheadedBy rule

	branches int
	// asked collects the tests about the caller, while a route's condition is evaluated.
	asked []*test
}

// A visit is one branch of a walk. It is copied, and its slices are only appended to.
type visit struct {
	request *http.Request
	// assumed is what is known of the caller. It has only answers that have made a difference.
	assumed  []assumption
	passed   []passedStep
	servings []*serving
	groups   []string
	// answered is set once a handler other than ours would have answered too.
	answered bool
}

type assumption struct {
	*condition
	holds bool
}

// A passedStep is personal if it did something that depends on the caller.
type passedStep struct {
	rule
	personal bool
}

// A rule is a step with the routes that a request entered to reach it, outermost first.
type rule struct {
	*step
	within []entry
}

type entry struct {
	*route
	asked []*test
	// servings is how many of our handlers had answered by then.
	servings int
}

// A serving is one of our handlers answering.
type serving struct {
	rule
	document string
	// before is the visit as it arrived, and assumed how many assumptions it left with.
	before  visit
	assumed int
	// shadowed is set if another of our handlers takes all of these requests first.
	shadowed bool
	// latePlugIn is the directive of another plug-in that the request would have reached next.
	latePlugIn string
}

// A lateRule would have stopped a request that a handler has already answered.
type lateRule struct {
	// rule has only the routes that were entered after that answer.
	rule
	serving *serving
	// since is what has been assumed since then.
	since []assumption
	// unreachable is set if another handler would have answered first.
	unreachable bool
	// rewrittenToPage is set if a rewrite has since sent the request to a fixed path.
	rewrittenToPage bool
}

type miss struct {
	handler *step
	route   *route
}

func (w *walk) start(routes []*route) *walk {
	w.finish(w.runRoutes(routes, nil, visit{request: w.newRequest(w.sample)}))
	return w
}

// finish counts visits that have reached the end of their site.
func (w *walk) finish(visits []visit) {
	for _, v := range visits {
		if len(v.servings) == 0 {
			w.unserved++
		}
	}
}

// runRoutes returns the visits that come out at the end.
func (w *walk) runRoutes(routes []*route, within []entry, v visit) []visit {
	visits := []visit{v}
	for len(routes) > 0 && len(visits) > 0 {
		var block []*route
		block, routes = nextBlock(routes)
		visits = forEach(visits, func(v visit) []visit { return w.runBlock(block, within, v) })
	}
	return visits
}

func forEach(visits []visit, next func(visit) []visit) (all []visit) {
	if len(visits) == 1 {
		return next(visits[0])
	}
	for _, v := range visits {
		all = append(all, next(v)...)
	}
	return all
}

// nextBlock cuts off one route, or a whole group of them, such as a site's handle blocks.
func nextBlock(routes []*route) (block, rest []*route) {
	last := 0
	for i := 0; i <= last; i++ {
		for j := last + 1; j < len(routes) && routes[i].group != ""; j++ {
			if routes[j].group == routes[i].group {
				last = j
			}
		}
	}
	return routes[:last+1], routes[last+1:]
}

// runBlock forgets what it has asked about the caller if that made no difference, as with a
// rule that only logs.
func (w *walk) runBlock(block []*route, within []entry, v visit) []visit {
	visits, unserved := []visit{v}, w.unserved
	for _, r := range block {
		visits = forEach(visits, func(v visit) []visit { return w.runRoute(r, within, v) })
	}
	unchanged := func(after visit) bool {
		return after.request == v.request && after.answered == v.answered && len(after.passed) == len(v.passed) && len(after.servings) == len(v.servings)
	}
	if len(visits) > 0 && w.unserved == unserved && every(visits, unchanged) {
		return []visit{v}
	}
	for i := range visits {
		visits[i].groups = v.groups
	}
	return visits
}

func (w *walk) runRoute(r *route, within []entry, v visit) []visit {
	served, displaced := len(v.servings) > 0, slices.Contains(v.groups, r.group)
	isForced := w.forced != nil && !served
	if displaced && !served || isForced && !slices.Contains(w.forcedWithin, r) {
		return []visit{v}
	}
	w.asked = nil
	matching, others := w.split(r.when, v)
	within = append(slices.Clip(within), entry{r, w.asked, len(v.servings)})
	switch {
	case isForced && len(matching) == 0:
		matching, others = others, nil
	case len(matching) == 0:
		for _, s := range v.servings {
			w.missed = append(w.missed, miss{s.step, r})
		}
	case displaced && len(w.asked) == 0:
		// A handle block for other paths, or for all the rest, is not meant for the requests
		// that ours has taken. One for some callers may well be.
		return []visit{v}
	}

	for i := range matching {
		if r.group != "" {
			matching[i].groups = append(slices.Clip(v.groups), r.group)
		}
	}
	for _, s := range r.steps {
		matching = forEach(matching, func(v visit) []visit { return w.runStep(rule{s, within}, v) })
	}
	if r.terminal {
		w.finish(matching)
		return others
	}
	return append(matching, others...)
}
