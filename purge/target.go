package purge

import (
	"strings"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/cachetag"
	"github.com/configshield/configshield/internal/routes"
)

// A target is one tag or URL that Cloudflare is asked to purge.
type target struct {
	by    Method
	value string
}

// A resolver says what must be purged for a record.
type resolver struct {
	shield  string
	by      Method
	domains []string
	extra   func(document, key string) []string
}

func (r resolver) everything() target { return target{ByTag, cachetag.Shield(r.shield)} }

// targets returns at least one target, and none twice.
func (r resolver) targets(rec record) []target {
	var targets []target
	seen := make(map[target]bool)
	add := func(by Method, values ...string) {
		for _, value := range values {
			if t := (target{by, value}); !seen[t] {
				seen[t] = true
				targets = append(targets, t)
			}
		}
	}
	for _, change := range rec.Changes {
		if urls := r.urls(change); len(urls) > 0 {
			add(ByURL, urls...)
		} else {
			add(ByTag, r.tag(change))
		}
	}
	add(ByTag, rec.Tags...)
	add(ByURL, rec.URLs...)
	return targets
}

func (r resolver) tag(change hypercache.Change) string {
	switch {
	case change.Key != "":
		return cachetag.Key(r.shield, change.Key)
	case change.Document != "":
		return cachetag.Document(r.shield, change.Document)
	}
	return cachetag.Shield(r.shield)
}

func (r resolver) urls(change hypercache.Change) []string {
	if r.by != ByURL || change.Key == "" {
		return nil
	}
	var paths, urls []string
	if change.Document == "remote_config" || change.Document == "" {
		paths = routes.Cacheable(change.Key)
	}
	if r.extra != nil {
		paths = append(paths, r.extra(change.Document, change.Key)...)
	}
	for _, domain := range r.domains {
		for _, path := range paths {
			u := domain + "/" + strings.Trim(path, "/")
			urls = append(urls, u, u+"/")
		}
	}
	return urls
}
