package reply

import (
	"encoding/json"
	"errors"
	"net/http"
	"strconv"

	"github.com/configshield/configshield/hypercache"
)

// A Problem is an error reply that is ready to send, any number of times.
type Problem struct {
	status int
	body   []byte
	length []string
}

// NewProblem returns the reply {"error": code, "detail": detail}.
func NewProblem(status int, code, detail string) *Problem {
	body, _ := json.Marshal(struct { // strings always encode
		Error  string `json:"error"`
		Detail string `json:"detail"`
	}{code, detail})
	body = append(body, '\n')
	return &Problem{status: status, body: body, length: Value(strconv.Itoa(len(body)))}
}

// NewFixed returns a 200 that is sent as a Problem is, for a route that answers
// with empty JSON where others have an error.
func NewFixed(body string) *Problem {
	return &Problem{status: http.StatusOK, body: []byte(body), length: Value(strconv.Itoa(len(body)))}
}

// Status returns the status that the reply has.
func (p *Problem) Status() int { return p.status }

var retryAfter = Value("2")

// Send writes the reply with no-store, and returns its status. A 503 gets a
// Retry-After unless it has one.
func (p *Problem) Send(w http.ResponseWriter) int {
	h := w.Header()
	NoStore(h)
	if p.status == http.StatusServiceUnavailable && h["Retry-After"] == nil {
		h["Retry-After"] = retryAfter
	}
	return p.SendCacheable(w)
}

// SendCacheable is Send for a caller that has set the cache headers itself.
func (p *Problem) SendCacheable(w http.ResponseWriter) int {
	h := w.Header()
	h["Content-Type"] = contentTypes[JSON]
	h["Content-Length"] = p.length
	WriteHeader(w, p.status)
	writeShared(w, p.body)
	return p.status
}

// Error sends a [Problem] with no-store, and returns status.
func Error(w http.ResponseWriter, status int, code, detail string) int {
	return NewProblem(status, code, detail).Send(w)
}

var (
	invalidKey  = NewProblem(http.StatusBadRequest, "invalid_token", "A token is 1 to 200 of A-Z, a-z, 0-9, _ and -.")
	notFound    = NewProblem(http.StatusNotFound, "not_found", "There is no such team or document.")
	overBudget  = NewProblem(http.StatusServiceUnavailable, "over_budget", "Too many lookups are finding nothing (unknown_rate); try again shortly.")
	unavailable = NewProblem(http.StatusServiceUnavailable, "unavailable", "Nothing is cached and the source cannot answer; try again shortly.")
)

// IsMissing reports whether err, from a read, says that there is no document.
func IsMissing(err error) bool {
	return errors.Is(err, hypercache.ErrNotFound) && !errors.Is(err, hypercache.ErrUnavailable)
}

// ProblemOf returns the 400, 404 or 503 for an error from a read of the cache.
// It is fit for the public: nothing of err's text is in it.
func ProblemOf(err error) *Problem {
	switch {
	case errors.Is(err, hypercache.ErrOverBudget):
		return overBudget
	case errors.Is(err, hypercache.ErrUnavailable):
		return unavailable
	case errors.Is(err, hypercache.ErrInvalidKey):
		return invalidKey
	case errors.Is(err, hypercache.ErrNotFound):
		return notFound
	default:
		return unavailable
	}
}
