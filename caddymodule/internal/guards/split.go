package guards

import (
	"slices"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// split returns the visits for which a condition holds, and those for which it does not.
func (w *walk) split(c *condition, v visit) (matching, others []visit) {
	if c.test != nil {
		return w.splitByTest(c, v)
	}
	undecided := []visit{v}
	var decided []visit
	for _, part := range c.parts {
		undecided = forEach(undecided, func(v visit) []visit {
			holds, fails := w.split(part, v)
			if c.operator == allOf {
				holds, fails = fails, holds
			}
			decided = append(decided, holds...)
			return fails
		})
	}
	if matching, others = undecided, decided; c.operator == anyOf {
		matching, others = decided, undecided
	}
	switch {
	case len(matching) == 0:
		return nil, []visit{v}
	case len(others) == 0:
		return []visit{v}, nil
	}
	return matching, others
}

func (w *walk) splitByTest(c *condition, v visit) (matching, others []visit) {
	holds, known := w.answer(c.test, v)
	switch {
	case known && holds:
		return []visit{v}, nil
	case known:
		return nil, []visit{v}
	}
	if w.branches++; w.branches > maxBranches {
		return nil, nil
	}
	yes, no := v, v
	yes.assumed = append(slices.Clip(v.assumed), assumption{c, true})
	no.assumed = append(slices.Clip(v.assumed), assumption{c, false})
	return []visit{yes}, []visit{no}
}

// answer takes a test of the query to be about the caller, since a key can be sent there.
func (w *walk) answer(t *test, v visit) (holds, known bool) {
	if t.subject != aboutCaller && !w.anyPersonal(t.reads, v) && !slices.ContainsFunc(t.reads, inQuery.MatchString) {
		if t.subject == aboutFixedFile || t.subject == aboutPathsFile {
			return t.subject == aboutFixedFile && w.sample.filesExist, true
		}
		if holds, err := (caddyhttp.MatcherSet{t.matcher}).MatchWithError(v.request); err == nil {
			return holds, true
		}
	}
	w.asked = append(w.asked, t)
	for _, a := range v.assumed {
		if a.holds && a.test.implies(t) || !a.holds && t.implies(a.test) {
			return a.holds, true
		}
	}
	return false, false
}
