package posthog

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"net/http"
	"slices"
	"strings"
)

const noDefinitions = `{"flags":[],"group_type_mapping":{},"cohorts":{}}`

// serveDefinitions checks the key and the quota before any 304.
func (s *Server) serveDefinitions(w http.ResponseWriter, r *http.Request, cohorts bool) {
	key, _ := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
	project, status := s.authenticate(r.URL.Query().Get("token"), key)
	if status == http.StatusOK && project.OverQuota {
		status = http.StatusPaymentRequired
	}
	if status != http.StatusOK {
		send(w, status, jsonType, fmt.Sprintf(`{"type":"error","detail":%q}`, http.StatusText(status)))
		return
	}

	body := cmp.Or(project.Definitions, noDefinitions)
	if !cohorts {
		body = cmp.Or(project.WithoutCohorts, body)
	}
	sum := sha256.Sum256([]byte(body))
	etag := fmt.Sprintf(`W/"%x"`, sum[:8])
	w.Header().Set("ETag", etag)
	w.Header().Set("Cache-Control", "private, must-revalidate")
	if r.Header.Get("If-None-Match") == etag {
		w.WriteHeader(http.StatusNotModified)
		return
	}
	send(w, http.StatusOK, jsonType, body)
}

// authenticate gives 403 to a key of another project, and 401 to one of none.
func (s *Server) authenticate(token, key string) (Project, int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if token == "" && !strings.HasPrefix(key, "phs_") {
		return Project{}, http.StatusBadRequest
	}
	status := http.StatusUnauthorized
	for _, project := range s.projects {
		if !slices.Contains(project.Keys, key) {
			continue
		}
		if token == "" || token == project.Token {
			return project, http.StatusOK
		}
		if _, known := s.projects[token]; known {
			status = http.StatusForbidden
		}
	}
	return Project{}, status
}
