package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/nodes"
	"github.com/configshield/configshield/internal/reply"
	"github.com/configshield/configshield/upkeep"
)

// retryAfter is in seconds. It outlasts an open breaker.
const retryAfter = "2"

// A refusal is an error that is ready to be sent.
type refusal struct {
	status       int
	code, detail string
}

func (r *refusal) Error() string { return r.detail }

func badRequest(format string, args ...any) *refusal {
	return &refusal{http.StatusBadRequest, "bad_request", fmt.Sprintf(format, args...)}
}

// explain gives an error its status, its code and its sentence.
func explain(err error) *refusal {
	if r, ok := errors.AsType[*refusal](err); ok {
		return r
	}
	switch {
	case errors.Is(err, hypercache.ErrInvalidKey):
		return &refusal{http.StatusBadRequest, "invalid_key", sentence(err) + " A token is 1 to 200 of A-Z, a-z, 0-9, _ and -; flag documents are kept under the team's id. A declared document's key may also hold single dots, but cannot start with one or end in .json."}
	case errors.Is(err, hypercache.ErrTooLarge):
		return &refusal{http.StatusRequestEntityTooLarge, "too_large", sentence(err)}
	case errors.Is(err, hypercache.ErrInvalidDocument):
		return &refusal{http.StatusBadRequest, "invalid_document", sentence(err)}
	case errors.Is(err, hypercache.ErrPrecondition):
		return &refusal{http.StatusPreconditionFailed, "precondition_failed", "If-Match does not list the stored document's ETag, so nothing was changed. Inspect the document for its ETag."}
	case errors.Is(err, nodes.ErrSourceClash):
		return &refusal{http.StatusConflict, "source_clash", "Nothing was changed, because " + cause(err) + ". " + nodes.MendSourceClash}
	case errors.Is(err, hypercache.ErrNoSource):
		return &refusal{http.StatusConflict, "no_source", "This shield has no source to load from: its documents are only published."}
	case errors.Is(err, hypercache.ErrCannotHold):
		return &refusal{http.StatusBadRequest, "cannot_hold", sentence(err)}
	case errors.Is(err, hypercache.ErrNotHeld):
		return &refusal{http.StatusConflict, "not_held", cause(err) + "."}
	case errors.Is(err, hypercache.ErrNotInHistory):
		return &refusal{http.StatusNotFound, "not_in_history", sentence(err)}
	case errors.Is(err, upkeep.ErrInvalidRequest):
		return badRequest("%s", sentence(err))
	case errors.Is(err, hypercache.ErrVersionState):
		return &refusal{http.StatusConflict, "version_state", sentence(err)}
	case errors.Is(err, hypercache.ErrUnavailable), errors.Is(err, context.DeadlineExceeded), errors.Is(err, context.Canceled):
		return &refusal{http.StatusServiceUnavailable, "unavailable", "That cannot be done now. Cause: " + cause(err) + "."}
	}
	return &refusal{http.StatusInternalServerError, "internal", sentence(err)}
}

func refuse(w http.ResponseWriter, err error) {
	r := explain(err)
	reply.Error(w, r.status, r.code, r.detail)
}

// answer sends v as JSON. An error means that nothing was sent.
func answer[T any](w http.ResponseWriter, status int, v T) error {
	body, err := json.Marshal(v)
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/json")
	if status == http.StatusServiceUnavailable {
		w.Header().Set("Retry-After", retryAfter)
	}
	w.WriteHeader(status)
	_, _ = w.Write(append(body, '\n')) // the caller has left
	return nil
}

// shows returns the endpoint that always answers 200, with some state.
func shows[T any](state func(context.Context) T) endpoint {
	return func(w http.ResponseWriter, r *http.Request) error {
		return answer(w, http.StatusOK, state(r.Context()))
	}
}

// cause returns an error's text without the word that a status says better.
func cause(err error) string {
	return strings.TrimSuffix(strings.TrimPrefix(err.Error(), hypercache.ErrUnavailable.Error()+": "), ".")
}

// sentence writes an error out for people.
func sentence(err error) string {
	text := cause(err)
	first, size := utf8.DecodeRuneInString(text)
	return string(unicode.ToUpper(first)) + text[size:] + "."
}

// quote repeats a caller's word, within bounds.
func quote(word string) string { return strconv.Quote(fmt.Sprintf("%.80s", word)) }
