package control

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/wire"
	"github.com/configshield/configshield/upkeep"
)

// lineTime is how long a client may take to accept one line. It stands in for
// the server's write timeout, which is for a whole reply.
const lineTime = time.Minute

var (
	errNoUpkeep = &refusal{http.StatusNotImplemented, "not_available", "This shield was set up without upkeep."}
	errStopping = errors.New("the shield was reloaded or stopped")
)

func (h *Handler) warm(w http.ResponseWriter, r *http.Request) error {
	req, err := readArguments[upkeep.WarmRequest](w, r)
	if err = errors.Join(err, h.checkScope(req.Document), checkList("keys", req.Keys)); err != nil {
		return err
	}
	req.KeyFor = h.keyFor(req.Document)
	return stream(h, w, r, nil, h.opts.Upkeep.Warm, req)
}

func (h *Handler) verify(w http.ResponseWriter, r *http.Request) error {
	req, err := readArguments[upkeep.VerifyRequest](w, r)
	if err = errors.Join(err, h.checkScope(req.Document), checkList("keys", req.Keys)); err != nil {
		return err
	}
	req.KeyFor = h.keyFor(req.Document)
	return stream(h, w, r, nil, h.opts.Upkeep.Verify, req)
}

// keyFor lets a token stand for its team's flag documents, in a job on one kind
// or, if that is empty, on all.
func (h *Handler) keyFor(kind string) upkeep.KeyFor {
	return func(ctx context.Context, document, name string) (string, error) {
		if strings.Trim(name, "0123456789") == "" {
			return name, nil // an id already
		}
		id, err := h.teamID(ctx, document, name)
		if kind == "" && errors.Is(err, hypercache.ErrOverBudget) {
			// The job has just dealt with the team itself, and it is in no tier.
			err = nil
		}
		return cmp.Or(id, name), err
	}
}

// teamID returns the id under which a token's team has a kind of document, or
// any kind if that is empty. It returns "" if there is no such id.
func (h *Handler) teamID(ctx context.Context, document, token string) (string, error) {
	if h.opts.TeamID == nil || !hypercache.ValidKey(token) || document != "" && !strings.HasPrefix(document, flagsDocument) {
		return "", nil
	}
	id, err := h.opts.TeamID(ctx, token)
	if errors.Is(err, hypercache.ErrNotFound) || errors.Is(err, errors.ErrUnsupported) {
		return "", nil
	}
	return id, err
}

func (h *Handler) cleanup(w http.ResponseWriter, r *http.Request) error {
	req, err := readArguments[upkeep.CleanupRequest](w, r)
	if err != nil {
		return err
	}
	return stream(h, w, r, nil, h.opts.Upkeep.Cleanup, req)
}

// evict is over at once, so its stream is the one final line.
func (h *Handler) evict(w http.ResponseWriter, r *http.Request) error {
	scope, err := readArguments[hypercache.Change](w, r)
	if err = errors.Join(err, h.checkScope(scope.Document)); err != nil {
		return err
	}
	if scope.Key != "" && !hypercache.ValidDottedKey(scope.Key) {
		return hypercache.ErrInvalidKey
	}
	return answer(w, http.StatusOK, wire.Evicted{Evicted: h.opts.Store.Evict(scope), Final: true})
}

// checkList refuses a list that is given but empty, which would mean "all".
func checkList(name string, list []string) error {
	if list != nil && len(list) == 0 {
		return badRequest("The list of %s is empty. To take all of them, leave it out.", name)
	}
	return nil
}

// stream runs a job for as long as its client listens, and sends each event as
// a line of JSON. The status waits for the first, so that a job can be refused.
func stream[Request any](h *Handler, w http.ResponseWriter, r *http.Request, version *hypercache.Versions,
	job func(context.Context, Request, func(upkeep.Progress)) (upkeep.Counts, error), req Request,
) error {
	if h.opts.Upkeep == nil {
		return errNoUpkeep
	}
	ctx, cancel := context.WithCancelCause(r.Context())
	var watcher sync.WaitGroup
	defer watcher.Wait()
	defer cancel(nil)
	watcher.Go(func() {
		select {
		case <-h.opts.Stopping:
			cancel(errStopping)
		case <-ctx.Done():
		}
	})

	conn, encoder := http.NewResponseController(w), json.NewEncoder(w)
	var begun bool
	report := func(p upkeep.Progress) {
		line := wire.Line{Progress: p}
		if !begun || p.Final {
			line.Version = version
		}
		if p.Error != "" && errors.Is(context.Cause(ctx), errStopping) {
			line.Error = errStopping.Error()
		}
		_ = conn.SetWriteDeadline(time.Now().Add(lineTime)) // not every server has deadlines
		if !begun {
			w.Header().Set("Content-Type", "application/x-ndjson")
			// Compressing middleware would hold lines back.
			w.Header().Set("Cache-Control", "no-store, no-transform")
			w.WriteHeader(http.StatusOK)
		}
		begun = true
		err := encoder.Encode(line)
		if err == nil && p.Entry == nil { // entries come by the thousand, between lines of counts
			err = flush(conn)
		}
		if err != nil {
			cancel(err)
		}
		_ = conn.SetWriteDeadline(time.Time{})
	}
	if version != nil {
		report(upkeep.Progress{}) // the step is taken, whatever becomes of the job
	}
	// A job sends its own final line, unless it refuses the request.
	_, err := job(ctx, req, report)
	if !begun {
		return err
	}
	if errors.Is(err, upkeep.ErrInvalidRequest) {
		report(upkeep.Progress{Final: true, Error: err.Error()})
	}
	return nil
}

func flush(conn *http.ResponseController) error {
	if err := conn.Flush(); !errors.Is(err, http.ErrNotSupported) {
		return err
	}
	return nil
}
