// Package control is a shield's HTTP API for operators, and its status page.
//
// It turns requests into calls on the cache, the purge outbox and upkeep, and
// their errors into words. It knows nothing of Caddy. It carries whole
// documents, private members included, so it is for operators only.
package control

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/changelog"
	"github.com/configshield/configshield/internal/metrics"
	"github.com/configshield/configshield/internal/nodes"
	"github.com/configshield/configshield/internal/reply"
	"github.com/configshield/configshield/internal/wire"
	"github.com/configshield/configshield/purge"
	"github.com/configshield/configshield/upkeep"
)

// Options configure a [Handler]. Only Store is required.
type Options struct {
	// Shield is the name in paths and cache tags. It defaults to "default".
	Shield string
	Store  *hypercache.Store
	// MaxDocument is the store's limit of the same name.
	MaxDocument int64
	// Hidden names the kinds that the shield keeps for its own use. The API
	// does not list them and takes no request for them.
	Hidden []string
	// TempDir is where an import waits while it is checked. It defaults to the system's.
	TempDir string

	// Outbox is nil if there is no CDN to purge.
	Outbox *purge.Outbox
	// Upkeep runs warm, verify and cleanup, and says when the node is ready.
	Upkeep *upkeep.Keeper
	// Metrics must observe the store. Without it the stats count no reads.
	Metrics *metrics.Collector
	// Nodes is given this node's problems. Without it the node is a fleet of one.
	Nodes *nodes.List
	// Changes must be given the store's, but for those of hidden kinds.
	Changes *changelog.Log
	// Doctor tries each configured part for real, within deadlines of its own.
	Doctor func(ctx context.Context) []wire.Check
	// Config is shown as it is, so it must hold no secret.
	Config json.RawMessage

	// RefreshSites fetches again what is known of the sites that use a token.
	// It is called after that token's config has been refreshed.
	RefreshSites func(ctx context.Context, token string) error
	// TeamID returns the id under which a token's flag documents are kept, or
	// [hypercache.ErrNotFound].
	TeamID func(ctx context.Context, token string) (string, error)

	// Flags says which of a team's flags would survive an outage of PostHog.
	Flags func(ctx context.Context, token string) (wire.Flags, error)
	// Problems returns those of the shield's other parts. It must do no I/O.
	Problems func() []wire.Fault

	// Stopping, once closed, ends the jobs that requests have started.
	Stopping <-chan struct{}
	// Exiting reports whether the process has been told to stop. The node is then
	// not ready, so that a load balancer leaves it while it still serves.
	Exiting func() bool
}

// A Handler serves the routes under /config_shield/<shield>/ to anybody who can
// reach it. See [Handler.Guard] for use on a public address.
type Handler struct {
	opts   Options
	routes []route
}

// A route's pattern is its path after the shield's name. A segment in braces
// matches any one, which becomes the request's path value of that name.
type route struct {
	method, pattern string
	serve           endpoint
}

// An endpoint answers a request, or returns the error to refuse it with.
type endpoint func(http.ResponseWriter, *http.Request) error

// New returns a handler. It does no I/O.
func New(opts Options) (*Handler, error) {
	if opts.Store == nil {
		return nil, errors.New("the control API needs a store")
	}
	opts.Shield = cmp.Or(opts.Shield, "default")
	opts.MaxDocument = cmp.Or(opts.MaxDocument, hypercache.DefaultMaxDocument)
	if opts.Metrics == nil {
		opts.Metrics = metrics.New(opts.Shield)
	}
	if len(opts.Config) == 0 {
		opts.Config = json.RawMessage("{}")
	}
	opts.Nodes = cmp.Or(opts.Nodes, nodes.New(nodes.Options{Name: nodes.Name("")}))
	opts.Changes = cmp.Or(opts.Changes, changelog.New(changelog.Options{}))
	h := &Handler{opts: opts}
	opts.Nodes.Watch(h.ownFaults)
	h.routes = []route{
		{http.MethodGet, "", h.page},

		{http.MethodPut, "documents/{document}/{key}", h.onDocument(h.publish)},
		{http.MethodGet, "documents/{document}/{key}", h.onDocument(inspect)},
		{http.MethodDelete, "documents/{document}/{key}", h.onDocument(clearDocument)},
		{http.MethodPost, "documents/{document}/{key}/refresh", h.onDocument(h.refresh)},

		{http.MethodGet, "documents/{document}/{key}/history", h.onDocument(history)},
		{http.MethodPost, "documents/{document}/{key}/revert", h.onDocument(revert)},
		{http.MethodPost, "documents/{document}/{key}/unpin", h.onDocument(unpin)},
		{http.MethodPost, "revert", h.revertSince},
		{http.MethodPost, "freeze", h.freeze},
		{http.MethodPost, "unfreeze", h.unfreeze},

		{http.MethodGet, "documents/{document}", h.list},
		{http.MethodGet, "documents/{document}/{key}/content", h.onDocument(content)},
		{http.MethodGet, "documents/{document}/{key}/diff", h.onDocument(diff)},
		{http.MethodPost, "export", h.export},
		{http.MethodPost, "import", h.importDocuments},

		{http.MethodPost, "purge_cache", h.purgeCache},
		{http.MethodPost, "zones/{zone}/purge_cache", h.purgeCache},
		{http.MethodPost, "client/v4/zones/{zone}/purge_cache", h.purgeCache},
		{http.MethodGet, "purges", shows(h.purges)},

		{http.MethodPost, "warm", h.warm},
		{http.MethodPost, "verify", h.verify},
		{http.MethodPost, "cleanup", h.cleanup},
		{http.MethodPost, "evict", h.evict},

		{http.MethodGet, "version", shows(opts.Store.Versions)},
		{http.MethodPost, "version/bump", h.bump},
		{http.MethodPost, "version/rollout", h.rollout},
		{http.MethodPost, "version/complete", closeBump(opts.Store.Complete)},
		{http.MethodPost, "version/rollback", closeBump(opts.Store.Rollback)},

		{http.MethodGet, "flags/{token}", h.flags},

		{http.MethodGet, "health", shows(h.health)},
		{http.MethodGet, "ready", h.ready},
		{http.MethodGet, "stats", shows(h.stats)},
		{http.MethodGet, "nodes", shows(h.nodes)},
		{http.MethodGet, "changes", h.listChanges},
		{http.MethodGet, "config", shows(func(context.Context) json.RawMessage { return opts.Config })},
		{http.MethodPost, "doctor", h.doctor},
	}
	return h, nil
}

// Dispatch passes a request to the shield that its path names, or says which
// shields there are.
func Dispatch(w http.ResponseWriter, r *http.Request, shields ...*Handler) {
	names := make([]string, len(shields))
	for i, h := range shields {
		if rest, ok := h.within(r); ok {
			h.route(w, r, rest)
			return
		}
		names[i] = h.opts.Shield
	}
	slices.Sort(names)
	name, _ := split(r)
	refuse(w, &refusal{http.StatusNotFound, "unknown_shield",
		fmt.Sprintf("There is no shield named %s. This server has: %s.", quote(name), cmp.Or(strings.Join(names, ", "), "none"))})
}

// ServeHTTP answers any request, with 404 if the path is not this shield's.
func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) { Dispatch(w, r, h) }

// split returns the shield that a request names and the segments after it.
// Nothing is cleaned or redirected: a key such as ".." is refused as a key.
func split(r *http.Request) (shield string, rest []string) {
	path, ok := strings.CutPrefix(r.URL.EscapedPath(), wire.Prefix)
	if !ok {
		return "", nil
	}
	segments := strings.Split(path, "/")
	for i, segment := range segments {
		segments[i], _ = url.PathUnescape(segment) // EscapedPath is well-formed
	}
	return segments[0], segments[1:]
}

func (h *Handler) within(r *http.Request) (rest []string, ok bool) {
	shield, rest := split(r)
	return rest, shield == h.opts.Shield
}

func (h *Handler) route(w http.ResponseWriter, r *http.Request, rest []string) {
	reply.NoStore(w.Header())
	w.Header().Set("X-Content-Type-Options", "nosniff")
	if len(rest) == 0 {
		// The page's URLs are relative, and so is this, since a proxy may have
		// stripped a prefix.
		w.Header().Set("Location", "./"+url.PathEscape(h.opts.Shield)+"/")
		w.WriteHeader(http.StatusTemporaryRedirect)
		return
	}
	if last := len(rest) - 1; last > 0 && rest[last] == "" {
		rest = rest[:last]
	}
	var allowed []string
	for _, rt := range h.routes {
		if !rt.match(r, rest) {
			continue
		}
		if r.Method == rt.method || r.Method == http.MethodHead && rt.method == http.MethodGet {
			r, err := withAttribution(r)
			if err == nil {
				err = rt.serve(w, r)
			}
			if err != nil {
				refuse(w, err)
			}
			return
		}
		allowed = append(allowed, rt.method)
	}
	if allowed == nil {
		refuse(w, &refusal{http.StatusNotFound, "unknown_route", "The control API has no such route."})
		return
	}
	w.Header().Set("Allow", strings.Join(allowed, ", "))
	refuse(w, &refusal{http.StatusMethodNotAllowed, "method_not_allowed", "This route takes " + strings.Join(allowed, ", ") + "."})
}

func (rt route) match(r *http.Request, segments []string) bool {
	return slices.EqualFunc(strings.Split(rt.pattern, "/"), segments, func(want, got string) bool {
		name, wild := strings.CutPrefix(want, "{")
		if wild {
			r.SetPathValue(strings.TrimSuffix(name, "}"), got)
		}
		return wild || want == got
	})
}

// collections returns the kinds that operators deal in.
func (h *Handler) collections() []*hypercache.Collection {
	return slices.DeleteFunc(h.opts.Store.Collections(), func(c *hypercache.Collection) bool { return h.hides(c.Name()) })
}

func (h *Handler) hides(document string) bool { return slices.Contains(h.opts.Hidden, document) }

func (h *Handler) collection(document string) (*hypercache.Collection, error) {
	var names []string
	for _, c := range h.collections() {
		if c.Name() == document {
			return c, nil
		}
		names = append(names, c.Name())
	}
	return nil, &refusal{http.StatusNotFound, "unknown_document",
		fmt.Sprintf("The document %s is not declared. This shield has: %s.", quote(document), strings.Join(names, ", "))}
}

// checkScope refuses a document that is named but not declared.
func (h *Handler) checkScope(document string) (err error) {
	if document != "" {
		_, err = h.collection(document)
	}
	return err
}
