package guards

import (
	"cmp"
	"net/http"
	"slices"
	"strings"
)

// A site is what one host gets from one list of routes.
type site struct {
	*judgement
	host   string
	routes []*route
	// outline is routes with only our handlers and what leads requests to them.
	outline []*route
	// isFallback is set for routes that run after an error or on a proxy's response.
	isFallback bool

	walks map[sample]*walk
	// guarded and open have the first such URL of each document.
	guarded, open map[string]documentURL
}

// A probe is a path to try, with what it stands for.
type probe struct {
	sample
	// key is the one that the path was spelt for, or empty. usual is the same path for anyKey.
	key, usual string
	// incidental is as in a [namedKey].
	incidental bool
}

// siteOf leaves out the routes that are for other hosts, of which a server may have thousands.
func (j *judgement) siteOf(host string, routes []*route, isFallback bool) *site {
	s := &site{judgement: j, host: host, isFallback: isFallback, walks: map[sample]*walk{}, guarded: map[string]documentURL{}, open: map[string]documentURL{}}
	w := &walk{server: j.server}
	v := visit{request: j.newRequest(sample{host: host, method: http.MethodGet, path: "/"})}
	for _, r := range routes {
		if !r.isSite() {
			s.routes = append(s.routes, r)
		} else if matching, others := w.split(r.when, v); len(matching) > 0 {
			if s.routes = append(s.routes, r); len(others) == 0 {
				break
			}
		}
	}
	return s
}

func (s *site) judge() error {
	handlers := ourHandlers(s.routes)
	if len(handlers) == 0 {
		return nil
	}
	words := vocabularyOf(s.routes)
	s.outline = outlineOf(s.routes)
	for _, handler := range handlers {
		ownKeys := s.keysOf(handler)
		for _, method := range handler.ours.Methods {
			// The plainest requests come first, since an error quotes the first that shows a fault.
			err := cmp.Or(s.tryKeys(handler, method, words, ownKeys[:1]), s.tryKeys(handler, method, words, ownKeys[1:]), s.tryPaths(method, words.paths, ownKeys))
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// tryPaths tries the examples of the site's patterns. A rewrite may make a request for any of
// ownKeys out of one.
func (s *site) tryPaths(method string, paths, ownKeys []string) error {
	for _, path := range paths {
		for _, key := range ownKeys {
			p := probe{sample: sample{host: s.host, method: method, path: path, sent: key}}
			if err := s.try(p); err != nil {
				return err
			}
			if !s.walk(p.sample).readSent {
				break
			}
		}
	}
	return nil
}

// tryKeys finds the folders at which a handler answers, and tries the keys that the site's
// rules name in each.
func (s *site) tryKeys(handler *step, method string, words vocabulary, ownKeys []string) error {
	if handler.role != serves {
		return nil
	}
	for _, folder := range words.folders {
		usual := s.servedSpellings(handler, method, folder, ownKeys)
		if len(usual) == 0 {
			continue
		}
		keys := words.keysAt(usual)
		// The path matcher ignores case and path_regexp does not, so a rule can miss the second.
		for _, spelt := range slices.Compact([]string{folder, strings.ToUpper(folder)}) {
			for _, key := range keys {
				if err := s.tryKey(handler, method, spelt, key); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// keysOf returns anyKey, and the keys that the matchers around a handler name. It may serve only those.
func (s *site) keysOf(handler *step) []string {
	var own vocabulary
	eachStep(s.routes, nil, func(other *step, within []*route) {
		if other != handler {
			return
		}
		for _, r := range within {
			own.add(patternsOf(r.when), []string{""}, nil)
		}
	})
	keys := []string{anyKey}
	for _, named := range own.keys {
		if !slices.Contains(keys, named.key) {
			keys = append(keys, named.key)
		}
	}
	return keys
}

// servedSpellings returns those of anyKey under a folder, in whose place a handler serves one of keys.
func (s *site) servedSpellings(handler *step, method, folder string, keys []string) (served []string) {
	usual := spellings(handler, folder, anyKey)
	for _, key := range keys {
		for i, path := range spellings(handler, folder, key) {
			if s.servingOf(handler, method, path) != nil {
				served = append(served, usual[i])
			}
		}
	}
	return served
}

// tryKey tries each spelling of a key. It also finds a rule that keeps some spellings from the
// handler altogether, as "abort /themes/internal" does, and leaves others open.
func (s *site) tryKey(handler *step, method, folder string, key namedKey) error {
	var blocked, open *documentURL
	usual, verdict := spellings(handler, folder, anyKey), s.verdictOf(handler)
	for i, path := range spellings(handler, folder, key.key) {
		p := probe{sample{host: s.host, method: method, path: path, sent: anyKey}, key.key, usual[i], key.incidental}
		if err := s.try(p); err != nil {
			return err
		}
		w, serving, usually := s.walk(p.sample), s.servingOf(handler, method, path), s.servingOf(handler, method, usual[i])
		switch {
		case serving != nil && w.guardOf(serving) == nil:
			open = cmp.Or(open, &documentURL{p, serving, nil})
		case len(w.servings) == 0 && usually != nil:
			verdict.Shared = append(verdict.Shared, s.name+" not "+s.host+path)
			if w.guard != nil && !p.incidental {
				blocked = cmp.Or(blocked, &documentURL{p, usually, w.guard})
			}
		}
	}
	switch {
	case blocked == nil, handler.ours.Public:
	case open != nil:
		return s.partlyGuarded(*blocked, *open)
	default:
		verdict.Guarded = cmp.Or(verdict.Guarded, blocked.guard.quote()+" runs first")
	}
	return nil
}

func (r rule) stopsEverybody() bool { return r.role == responds && len(r.asked()) == 0 }

// walk tries the outline first: in a large site, most samples are for other handlers' paths.
func (s *site) walk(of sample) *walk {
	if s.walks[of] == nil {
		w := (&walk{server: s.server, sample: of}).start(s.outline)
		if w.reachedOurs {
			w = (&walk{server: s.server, sample: of}).start(s.routes)
		}
		s.walks[of] = w
	}
	return s.walks[of]
}

func (s *site) servingOf(handler *step, method, path string) *serving {
	for _, serving := range s.walk(sample{host: s.host, method: method, path: path, sent: anyKey}).servings {
		if serving.step == handler {
			return serving
		}
	}
	return nil
}

func (s *site) try(p probe) error {
	err := s.examine(p, s.walk(p.sample))
	if p.filesExist = true; err == nil && s.usesFiles {
		err = s.examine(p, s.walk(p.sample))
	}
	return err
}
