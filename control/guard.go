package control

import (
	"cmp"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"net/http"
	"strings"

	"github.com/configshield/configshield/internal/lib/bearer"
)

// A Guard serves the control API to callers who present a bearer token.
type Guard struct {
	handler *Handler
	// Digests are compared, so that the time taken does not tell even the
	// token's length.
	digest [sha256.Size]byte
}

// Guard returns the API behind a bearer token. The status page itself holds no
// data and is served without it, since a browser cannot send one when it
// navigates; the page then asks for the token.
func (h *Handler) Guard(token string) (*Guard, error) {
	if token = strings.TrimSpace(token); token == "" {
		return nil, errors.New("the control API needs a token")
	}
	return &Guard{h, sha256.Sum256([]byte(token))}, nil
}

// Handles reports whether r's path is under /config_shield/<shield>/.
func (g *Guard) Handles(r *http.Request) bool {
	_, ok := g.handler.within(r)
	return ok
}

// Serve answers a request and returns the status. If the path is not under
// /config_shield/<shield>/ it returns 0 and leaves w untouched.
func (g *Guard) Serve(w http.ResponseWriter, r *http.Request) (status int) {
	rest, ok := g.handler.within(r)
	if !ok {
		return 0
	}
	noted := &statusWriter{ResponseWriter: w}
	if g.admits(r) {
		g.handler.route(noted, r, rest)
		return cmp.Or(noted.status, http.StatusOK)
	}

	w.Header().Set("WWW-Authenticate", `Bearer realm="configshield"`)
	navigating := r.Method == http.MethodGet && strings.Contains(r.Header.Get("Accept"), "text/html")
	switch {
	case navigating && len(rest) == 0:
		g.handler.route(noted, r, rest)
	case navigating && len(rest) == 1 && rest[0] == "":
		writePage(noted, http.StatusUnauthorized)
	default:
		refuse(noted, &refusal{http.StatusUnauthorized, "unauthorized", "Send the shield_api token as Authorization: Bearer <token>."})
	}
	return noted.status
}

// ServeHTTP is [Guard.Serve], with 404 for a path that is not its own.
func (g *Guard) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if g.Serve(w, r) == 0 {
		http.NotFound(w, r)
	}
}

func (g *Guard) admits(r *http.Request) bool {
	digest := sha256.Sum256([]byte(bearer.Token(r.Header))) // the guard's own is never empty
	return subtle.ConstantTimeCompare(digest[:], g.digest[:]) == 1
}

type statusWriter struct {
	http.ResponseWriter
	status int
}

func (w *statusWriter) WriteHeader(status int) {
	w.status = status
	w.ResponseWriter.WriteHeader(status)
}

func (w *statusWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
