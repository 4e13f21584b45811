package control

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/wire"
	"github.com/configshield/configshield/upkeep"
)

// maxTeams leaves room for each team's id among the keys that a bump takes.
const maxTeams = 128

func (h *Handler) bump(w http.ResponseWriter, r *http.Request) error {
	req, err := readArguments[wire.Bump](w, r)
	if req.Percent == nil {
		req.Percent = new(100)
	}
	if err = errors.Join(err, h.checkScope(req.Document), checkList("teams", req.Teams), h.checkRollout(req.Rollout)); err != nil {
		return err
	}
	keys, err := h.keysOf(r.Context(), req)
	if err != nil {
		return err
	}
	versions, err := h.opts.Store.Bump(r.Context(), hypercache.Scope{Document: req.Document, Keys: keys}, *req.Percent)
	if err != nil {
		return err
	}
	return h.answerStep(w, r, versions, req.Warm)
}

// keysOf returns the keys under which a bump's teams have their documents.
func (h *Handler) keysOf(ctx context.Context, req wire.Bump) ([]string, error) {
	if len(req.Teams) > maxTeams {
		return nil, badRequest("A bump takes up to %d teams, not %d.", maxTeams, len(req.Teams))
	}
	keys := slices.Clone(req.Teams)
	for _, team := range req.Teams {
		if !hypercache.ValidDottedKey(team) {
			return nil, hypercache.ErrInvalidKey
		}
		switch id, err := h.teamID(ctx, req.Document, team); {
		case err != nil:
			return nil, fmt.Errorf("nothing was bumped, since a team's id, and so its flags, could not be found: %w", err)
		case id != "" && !slices.Contains(keys, id):
			keys = append(keys, id)
		}
	}
	return keys, nil
}

func (h *Handler) rollout(w http.ResponseWriter, r *http.Request) error {
	req, err := readArguments[wire.Rollout](w, r)
	if err = errors.Join(err, h.checkRollout(req)); err != nil {
		return err
	}
	versions, err := h.opts.Store.Rollout(r.Context(), *req.Percent)
	if err != nil {
		return err
	}
	return h.answerStep(w, r, versions, req.Warm)
}

func (h *Handler) checkRollout(req wire.Rollout) error {
	switch {
	case req.Percent == nil || *req.Percent < 0 || *req.Percent > 100:
		return badRequest("Give a percent from 0 to 100.")
	case req.Warm && h.opts.Upkeep == nil:
		return errNoUpkeep
	}
	return nil
}

func (h *Handler) answerStep(w http.ResponseWriter, r *http.Request, versions hypercache.Versions, warm bool) error {
	if !warm {
		return answer(w, http.StatusOK, versions)
	}
	scope := versions.Open.Scope
	return stream(h, w, r, &versions, h.opts.Upkeep.Warm, upkeep.WarmRequest{Document: scope.Document, Keys: scope.Keys, KeyFor: h.keyFor(scope.Document)})
}

func closeBump(step func(context.Context) (hypercache.Versions, error)) endpoint {
	return func(w http.ResponseWriter, r *http.Request) error {
		if _, err := readArguments[struct{}](w, r); err != nil {
			return err
		}
		versions, err := step(r.Context())
		if err != nil {
			return err
		}
		return answer(w, http.StatusOK, versions)
	}
}
