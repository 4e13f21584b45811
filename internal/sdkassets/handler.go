package sdkassets

import (
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/public"
	"github.com/configshield/configshield/internal/reply"
	"github.com/configshield/configshield/internal/sdk"
	"github.com/configshield/configshield/internal/secretkey"
)

var (
	malformedPath = reply.NewProblem(http.StatusBadRequest, "invalid_path", "A path has no empty segment, no . or .., and no backslash.")
	noSuchFile    = reply.NewProblem(http.StatusNotFound, "not_found", "There is no such file.")
	unknownToken  = reply.NewProblem(http.StatusUnauthorized, "invalid_token", "There is no team with this token.")
	noSurveys     = reply.NewFixed(`{"surveys":[]}`)
)

// A Handler serves the assets on one site.
type Handler struct {
	*Assets
	caching, immutable *public.Caching
	compressor         *reply.Compressor
}

// Handler returns a handler for one site. compressor may be nil.
func (a *Assets) Handler(opts public.Options, compressor *reply.Compressor) *Handler {
	caching := public.NewCaching(a.store, a.opts.Shield, opts)
	return &Handler{a, caching, caching.Immutable(), compressor}
}

// routeOf returns the kind that a path asks for, or "", and a file's path below
// /static/.
func routeOf(path string) (document, below string) {
	path = strings.TrimPrefix(path, "/")
	if below, ok := strings.CutPrefix(path, "static/"); ok {
		return sdk.FileDocument, below
	}
	if name, ok := strings.CutPrefix(strings.TrimSuffix(path, "/"), "api/"); ok && slices.Contains(sdk.Lists, name) {
		return name, ""
	}
	return "", ""
}

// Document returns the kind that r asks for, or "".
func Document(r *http.Request) string {
	document, _ := routeOf(r.URL.Path)
	return document
}

// Name returns the key of the file that r asks for, or the name of the list, or "".
func Name(r *http.Request) string {
	document, below := routeOf(r.URL.Path)
	if document != sdk.FileDocument {
		return document
	}
	if key, ok := sdk.FileKey(below); ok {
		return key
	}
	return ""
}

// Serve returns the status. It returns 0, and leaves w untouched, for a request
// that is the next handler's.
func (h *Handler) Serve(w http.ResponseWriter, r *http.Request) (status int) {
	switch document, below := routeOf(r.URL.Path); {
	case document == "", !public.IsRead(r):
		return 0
	case document == sdk.FileDocument:
		return h.serveFile(w, r, below)
	default:
		return h.serveList(w, r, document)
	}
}

func (h *Handler) serveFile(w http.ResponseWriter, r *http.Request, below string) int {
	key, ok := sdk.FileKey(below)
	if !ok {
		// Passed on, it might be cleaned into a path outside /static/.
		return refuse(w, pathProblem(below))
	}
	if h.fileSource.justRefused(key) {
		return 0
	}
	d, info, err := h.files.GetWithSource(r.Context(), key)
	switch {
	case errors.Is(err, errNoAllowance), err == nil && d.notKept:
		return 0
	case err != nil && !h.fileSource.allowances.hasRoom(key):
		return 0 // a lookup that worked would have ended here too
	case reply.IsMissing(err):
		public.AllowAnyOrigin(w.Header())
		h.caching.Missing(w.Header(), info, sdk.FileDocument, key)
		return noSuchFile.SendCacheable(w)
	case err != nil:
		return refuse(w, reply.ProblemOf(err))
	}
	caching := h.caching
	if d.immutable {
		caching = h.immutable
	}
	defer h.files.Reweigh(key, info)
	return h.send(w, r, caching, d, info)
}

func pathProblem(below string) *reply.Problem {
	for segment := range strings.SplitSeq(strings.TrimSuffix(below, "/"), "/") {
		if below != "" && (segment == "" || segment == "." || segment == ".." || strings.Contains(segment, `\`)) {
			return malformedPath
		}
	}
	return noSuchFile
}

func (h *Handler) serveList(w http.ResponseWriter, r *http.Request, name string) int {
	token, key, ours := listRequest(r, name)
	if !ours {
		return 0
	}
	switch err := h.opts.CheckToken(r.Context(), token); {
	case err == nil:
	case !reply.IsMissing(err) && !errors.Is(err, hypercache.ErrInvalidKey):
		return refuse(w, reply.ProblemOf(err))
	case name == sdk.Surveys:
		return refuse(w, noSurveys) // as PostHog answers, but for no cache to keep
	default:
		return refuse(w, unknownToken)
	}
	cache := h.lists[name]
	d, info, err := cache.GetWithSource(r.Context(), key)
	if err == nil {
		defer cache.Reweigh(key, info)
		return h.send(w, r, h.caching, d, info)
	}
	public.AllowAnyOrigin(w.Header())
	if name == sdk.Surveys && reply.IsMissing(err) {
		h.caching.Missing(w.Header(), info, name, key)
		return noSurveys.SendCacheable(w)
	}
	return h.caching.Failed(w, err, info, name, key)
}

// listRequest reports false for a request that only PostHog can answer.
func listRequest(r *http.Request, name string) (token, key string, ours bool) {
	query := r.URL.Query()
	if token = query.Get("token"); token == "" {
		token = query.Get("api_key")
	}
	var stages []string
	if name == sdk.EarlyAccess {
		stages = query["stage"]
	}
	key, known := sdk.ListKey(token, stages)
	return token, key, known && token != "" && !secretkey.Is(token) && !hasCredentials(r, query)
}

// hasCredentials counts only PostHog's keys. A proxy on an app's own domain also gets
// the app's cookies and password, which PostHog is never sent on these paths.
func hasCredentials(r *http.Request, query url.Values) bool {
	return sdk.HasPostHogKey(r.Header) || query.Has("personal_api_key") || query.Has("secret_api_key")
}

func (h *Handler) send(w http.ResponseWriter, r *http.Request, caching *public.Caching, d *document, info hypercache.Info) int {
	public.AllowAnyOrigin(w.Header())
	caching.Found(w.Header(), public.Everyone, d.tags[:], info)
	return d.body.Serve(w, r, h.compressor)
}

func refuse(w http.ResponseWriter, p *reply.Problem) int {
	public.AllowAnyOrigin(w.Header())
	return public.Refuse(w, p)
}
