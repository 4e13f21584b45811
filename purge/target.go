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

// targets says what must be purged for a record: at least one target, and none twice.
func (o *Outbox) targets(rec record) []target {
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
		if urls := o.urls(change); len(urls) > 0 {
			add(ByURL, urls...)
		} else {
			add(ByTag, o.tag(change))
		}
	}
	add(ByTag, rec.Tags...)
	add(ByURL, rec.URLs...)
	return targets
}

func (o *Outbox) tag(change hypercache.Change) string {
	switch {
	case change.Key != "":
		return cachetag.Key(o.opts.Shield, change.Key)
	case change.Document != "":
		return cachetag.Document(o.opts.Shield, change.Document)
	}
	return cachetag.Shield(o.opts.Shield)
}

func (o *Outbox) urls(change hypercache.Change) []string {
	if o.opts.Cloudflare.By != ByURL || change.Key == "" {
		return nil
	}
	var paths, urls []string
	if change.Document == "remote_config" || change.Document == "" {
		paths = routes.Cacheable(change.Key)
	}
	if o.opts.Paths != nil {
		paths = append(paths, o.opts.Paths(change.Document, change.Key)...)
	}
	for _, domain := range o.opts.Cloudflare.Domains {
		for _, path := range paths {
			u := domain + "/" + strings.Trim(path, "/")
			urls = append(urls, u, u+"/")
		}
	}
	return urls
}
