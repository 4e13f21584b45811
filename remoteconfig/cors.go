package remoteconfig

import (
	"net/http"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/reply"
)

var (
	// Documents are public and read without credentials. Unlike an echo of
	// Origin, "*" is right for whoever a cache gives the reply to.
	anyOrigin      = reply.Value("*")
	exposed        = reply.Value("ETag, Cache-Status")
	exposedOnError = reply.Value("Retry-After")
	methods        = reply.Value("GET, HEAD, OPTIONS")
	preflightAge   = reply.Value("86400")
	varyRequested  = reply.Value("Access-Control-Request-Headers")

	wrongMethod  = reply.NewProblem(http.StatusMethodNotAllowed, "method_not_allowed", "Use GET, HEAD or OPTIONS.")
	malformedKey = reply.ProblemOf(hypercache.ErrInvalidKey)
)

// answerWithoutDocument sets the CORS headers, and answers a request that needs none.
// It returns 0 for a GET or HEAD with a well-formed key.
func answerWithoutDocument(w http.ResponseWriter, r *http.Request, key string) (status int) {
	h := w.Header()
	h["Access-Control-Allow-Origin"] = anyOrigin
	switch {
	case r.Method == http.MethodOptions:
		// Also for a malformed key, or a page could not read its 400.
		return preflight(w, r)
	case r.Method != http.MethodGet && r.Method != http.MethodHead:
		h["Allow"] = methods
		return refuse(w, wrongMethod)
	case !hypercache.ValidKey(key):
		return refuse(w, malformedKey)
	}
	h["Access-Control-Expose-Headers"] = exposed
	return 0
}

func preflight(w http.ResponseWriter, r *http.Request) int {
	h := w.Header()
	h["Allow"], h["Access-Control-Allow-Methods"], h["Access-Control-Max-Age"] = methods, methods, preflightAge
	for _, names := range r.Header["Access-Control-Request-Headers"] {
		h.Add("Access-Control-Allow-Headers", names)
	}
	reply.Vary(h, varyRequested)
	reply.WriteHeader(w, http.StatusNoContent)
	return http.StatusNoContent
}

// refuse sends an error that no cache may keep.
func refuse(w http.ResponseWriter, p *reply.Problem) int {
	w.Header()["Access-Control-Expose-Headers"] = exposedOnError
	return p.Send(w)
}
