package guards

import (
	"cmp"
	"slices"
)

// A judgement gathers what the walks through one server have found.
type judgement struct {
	*server
	// verdicts has one for each of our handlers that a sample has reached.
	verdicts map[*step]*Verdict
	// missed has the routes that some request did not match after a handler had answered it.
	missed map[miss]bool
	// leftovers are the 404s that a handler's ordinary requests would have reached.
	leftovers map[miss]bool
	// suspects are late rules that refuse everybody. Whether they are at fault shows only in the end.
	suspects []suspect
}

type suspect struct {
	lateRule
	site *site
	url  probe
}

func judge(s *server) ([]Verdict, error) {
	j := &judgement{server: s, verdicts: map[*step]*Verdict{}, missed: map[miss]bool{}, leftovers: map[miss]bool{}}
	for i, routes := range slices.Concat([][]*route{s.routes}, s.fallbacks) {
		if err := j.judgeRoutes(routes, i > 0); err != nil {
			return nil, err
		}
	}
	for _, suspect := range j.suspects {
		if j.isAimedAtHandler(suspect.lateRule) {
			return nil, suspect.site.tooLate(suspect.url, suspect.lateRule)
		}
	}
	return j.results(), nil
}

func (j *judgement) judgeRoutes(routes []*route, isFallback bool) (err error) {
	if len(ourHandlers(routes)) == 0 {
		return nil
	}
	for _, host := range j.sampleHosts() {
		if err := j.siteOf(host, routes, isFallback).judge(); err != nil {
			return err
		}
	}
	eachStep(routes, nil, func(handler *step, within []*route) {
		if err == nil && handler.role == serves && j.verdicts[handler] == nil {
			err = j.judgeUnreached(handler, within, routes)
		}
	})
	return err
}

func ourHandlers(routes []*route) (handlers []*step) {
	eachStep(routes, nil, func(s *step, _ []*route) {
		if s.ours.Directive != "" {
			handlers = append(handlers, s)
		}
	})
	return handlers
}

func (s *site) examine(p probe, w *walk) error {
	switch {
	case w.branches > maxBranches && !every(ourHandlers(s.routes), func(h *step) bool { return h.ours.Public || h.role != serves }):
		return s.tooManyRules(p)
	case w.reheaded != nil:
		return s.headerTooLate(w.reheadedBy, w.reheaded, p)
	}
	for _, m := range w.missed {
		s.missed[m] = s.missed[m] || !p.filesExist
	}
	if err := s.examineLate(p, w); err != nil {
		return err
	}
	for _, serving := range w.servings {
		if err := s.examineServing(p, w, serving); err != nil {
			return err
		}
	}
	return nil
}

// judgeUnreached is for a handler whose matchers no sample satisfies. Its replies are private,
// and a request is led to it by force to see what runs afterwards.
func (j *judgement) judgeUnreached(handler *step, within, routes []*route) error {
	s := &site{judgement: j, host: anyHost}
	if v := s.verdictOf(handler); !handler.ours.Public {
		v.Private = "it is not known which requests reach it"
		v.Guarded = v.Private
	}
	p := probe{sample: sample{host: anyHost, method: handler.ours.Methods[0], path: handler.ours.Paths(anyKey)[0], sent: anyKey}}
	w := (&walk{server: j.server, sample: p.sample, forced: handler, forcedWithin: within}).start(routes)
	w.late = slices.DeleteFunc(w.late, func(late lateRule) bool { return late.serving.step != handler || !late.turnsCallersAway() })
	return s.examineLate(p, w)
}

// results joins the verdicts of a handler that several routes invoke.
func (j *judgement) results() (all []Verdict) {
	index := map[Handler]int{}
	for _, handler := range ourHandlers(slices.Concat(j.routes, slices.Concat(j.fallbacks...))) {
		v := j.verdicts[handler]
		if v == nil {
			continue
		}
		i, seen := index[v.Handler]
		if !seen {
			index[v.Handler], all = len(all), append(all, *v)
			continue
		}
		first := &all[i]
		first.Private, first.Shared = cmp.Or(first.Private, v.Private), append(first.Shared, v.Shared...)
		first.Guarded, first.KeyIsPersonal = cmp.Or(first.Guarded, v.Guarded), first.KeyIsPersonal || v.KeyIsPersonal
	}
	return all
}
