package purge

import (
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
		// A purge by URL removes only the copy that was fetched with no Origin and no query,
		// and browsers send both. So the tag is purged whatever the method.
		add(ByTag, o.tag(change))
		add(ByURL, o.urls(change)...)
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

// urls returns a config's addresses, if they are to be purged. Where other documents are
// served is not known here.
func (o *Outbox) urls(change hypercache.Change) (urls []string) {
	isConfig := change.Document == "remote_config" || change.Document == ""
	if o.opts.Cloudflare.By != ByURL || change.Key == "" || !isConfig {
		return nil
	}
	for _, domain := range o.opts.Cloudflare.Domains {
		for _, path := range routes.Cacheable(change.Key) {
			urls = append(urls, domain+path, domain+path+"/")
		}
	}
	return urls
}
