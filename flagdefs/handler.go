package flagdefs

import (
	"context"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/lib/bearer"
	"github.com/configshield/configshield/internal/lib/cachecontrol"
	"github.com/configshield/configshield/internal/lib/etag"
	"github.com/configshield/configshield/internal/reply"
	"github.com/configshield/configshield/internal/secretkey"
	"github.com/configshield/configshield/source/posthog"
	"github.com/configshield/configshield/teamauth"
)

const (
	definitionsPath     = "/flags/definitions"
	localEvaluationPath = "/api/feature_flag/local_evaluation"
	// maxKey bounds a secret key, several times over.
	maxKey = 256
)

var (
	private           = reply.Value("private, must-revalidate")
	privateError      = reply.Value("private, no-store")
	noStore           = reply.Value("no-store")
	varyAuthorization = reply.Value("Authorization")
	methods           = reply.Value("GET, HEAD, OPTIONS")
	bearerChallenge   = reply.Value("Bearer")
	retryAfter        = reply.Value("2")

	wrongMethod  = reply.NewProblem(http.StatusMethodNotAllowed, "method_not_allowed", "Flag definitions are read with GET.")
	wrongVariant = reply.NewProblem(http.StatusBadRequest, "invalid_variant", `The only variant is "service".`)
	noKey        = reply.NewProblem(http.StatusUnauthorized, "missing_key", "Send a secret key as Authorization: Bearer <key>.")
	// One reply for both, so that it does not tell which tokens exist.
	wrongKey    = reply.NewProblem(http.StatusUnauthorized, "invalid_key", "The key does not belong to the team of this token.")
	unownedKey  = reply.NewProblem(http.StatusUnauthorized, "invalid_key", "No team was found for this key alone; name the project with ?token=.")
	unlistedKey = reply.NewProblem(http.StatusForbidden, "unlisted_key", "The team does not list this key, and PostHog cannot be asked about it.")
	overQuota   = reply.NewProblem(http.StatusPaymentRequired, "quota_limited", "PostHog says that the project is over its feature flag quota.")
	noTeamID    = reply.NewProblem(http.StatusNotFound, "not_found", `The team has no "id", which this document is kept under.`)
)

// An answer is the definitions for a caller who may have them.
type answer struct {
	body *reply.Body
	info hypercache.Info
	// from and key say where body is kept.
	from *hypercache.Collection
	key  string
	// epoch, unless it is zero, changes the ETag. See [verdict] and [refusals].
	epoch int64
}

// Paths are those at which definitions are served, with or without a trailing slash.
var Paths = []string{definitionsPath, localEvaluationPath}

// Handles reports whether r asks for flag definitions.
func Handles(r *http.Request) bool {
	return slices.Contains(Paths, strings.TrimSuffix(r.URL.Path, "/"))
}

// Serve answers a request for flag definitions and returns its status. For any
// other path it returns 0 and leaves w alone.
func (h *Handler) Serve(w http.ResponseWriter, r *http.Request) (status int) {
	if !Handles(r) {
		return 0
	}
	header := w.Header()
	// A CDN obeys its own headers before Cache-Control, and one of them may
	// have been set for the whole site.
	delete(header, cachecontrol.Cloudflare)
	delete(header, cachecontrol.Surrogate)
	header[cachecontrol.AnyCDN] = noStore
	header["Cache-Control"] = privateError
	reply.Vary(header, varyAuthorization)

	switch r.Method {
	case http.MethodGet, http.MethodHead:
	case http.MethodOptions:
		header["Allow"] = methods
		reply.WriteHeader(w, http.StatusNoContent)
		return http.StatusNoContent
	default:
		header["Allow"] = methods
		return wrongMethod.SendCacheable(w)
	}

	a, problem := h.answer(r, strings.TrimSuffix(r.URL.Path, "/"))
	if problem != nil {
		return problem.SendCacheable(adviser{w})
	}
	header["Cache-Control"] = private
	reply.SetCacheStatus(header, a.info)
	defer a.from.Reweigh(a.key, a.info)
	if a.epoch == 0 {
		return a.body.Serve(w, r, h.compressor)
	}
	return retagger{w, epochETag(a.body.ETag(), a.epoch)}.serve(r, a.body, h.compressor)
}

func (h *Handler) answer(r *http.Request, path string) (answer, *reply.Problem) {
	query := r.URL.Query()
	caller := posthog.Caller{Token: query.Get("token"), Key: bearer.Token(r.Header)}
	document, known := variant(path, query)
	switch {
	case caller.Key == "":
		return answer{}, noKey
	case !wellFormed(caller.Key), secretkey.Is(caller.Token):
		return answer{}, wrongKey
	case caller.Token != "" && !hypercache.ValidKey(caller.Token):
		return answer{}, reply.ProblemOf(hypercache.ErrInvalidKey)
	case !known:
		return answer{}, wrongVariant
	}

	a, problem := h.definitions(r.Context(), caller, document)
	if problem == nil || isRefusal(problem.Status()) {
		a.epoch += h.refusals.note(r.Context(), caller, problem != nil)
	}
	return a, problem
}

func (h *Handler) definitions(ctx context.Context, caller posthog.Caller, document string) (answer, *reply.Problem) {
	if h.relay != nil {
		if document == WithoutCohorts {
			document = WithCohorts // as PostHog does
		}
		return h.relay.answer(ctx, caller, h.documents[document])
	}
	team, problem := h.teamOf(ctx, caller)
	if problem != nil {
		return answer{}, problem
	}
	documents := h.documents[document]
	body, info, err := documents.GetWithSource(ctx, team.ID)
	if document == WithoutCohorts && err != nil {
		// Every SDK can read the other, so a source need not have both. That it
		// has not is forgotten in a restart, and then it may be down.
		documents = h.documents[WithCohorts]
		body, info, err = documents.GetWithSource(ctx, team.ID)
	}
	if err != nil {
		return answer{}, reply.ProblemOf(err)
	}
	return answer{body: body, info: info, from: documents.Collection, key: team.ID}, nil
}

// teamOf checks a caller against the team's own document.
func (h *Handler) teamOf(ctx context.Context, caller posthog.Caller) (team *teamauth.Team, problem *reply.Problem) {
	var err error
	if caller.Token == "" {
		team, err = h.teams.Owner(ctx, caller.Key)
		problem = unownedKey
	} else {
		team, err = h.teams.Get(ctx, caller.Token)
		problem = wrongKey
	}
	switch {
	case reply.IsMissing(err), err == nil && !team.HasKey(caller.Key):
		return nil, problem
	case err != nil:
		return nil, reply.ProblemOf(err)
	case team.ID == "":
		return nil, noTeamID
	}
	return team, nil
}

// variant picks the document as PostHog used to: only the older route leaves out
// cohorts unless it is asked for them.
func variant(path string, query url.Values) (document string, known bool) {
	if name := query.Get("variant"); name != "" {
		return Service, name == "service"
	}
	cohorts := query.Get("send_cohorts")
	if cohorts == "0" || strings.EqualFold(cohorts, "false") || path == localEvaluationPath && !query.Has("send_cohorts") {
		return WithoutCohorts, true
	}
	return WithCohorts, true
}

func wellFormed(key string) bool {
	return len(key) <= maxKey && !strings.ContainsFunc(key, func(c rune) bool { return c <= ' ' || c > '~' })
}

// An adviser adds the header that goes with an error's status.
type adviser struct{ http.ResponseWriter }

func (w adviser) Unwrap() http.ResponseWriter { return w.ResponseWriter }

func (w adviser) WriteHeader(status int) {
	switch status {
	case http.StatusUnauthorized:
		w.Header()["Www-Authenticate"] = bearerChallenge
	case http.StatusServiceUnavailable:
		w.Header()["Retry-After"] = retryAfter
	}
	reply.WriteHeader(w.ResponseWriter, status)
}

// A retagger sends a body under another ETag than its own.
type retagger struct {
	http.ResponseWriter
	etag string
}

func (w retagger) Unwrap() http.ResponseWriter { return w.ResponseWriter }

func (w retagger) WriteHeader(status int) {
	w.Header().Set("ETag", w.etag)
	w.ResponseWriter.WriteHeader(status)
}

func (w retagger) serve(r *http.Request, body *reply.Body, c *reply.Compressor) int {
	if !etag.Match(strings.Join(r.Header["If-None-Match"], ","), w.etag) {
		return body.ServeWhole(w, r, c)
	}
	return body.Serve(w, &http.Request{Header: http.Header{"If-None-Match": {body.ETag()}}}, c)
}
