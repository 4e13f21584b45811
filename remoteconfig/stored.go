package remoteconfig

import (
	"encoding/json"
	"fmt"
	"maps"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/jsondoc"
	"github.com/configshield/configshield/internal/sites"
)

// The members of a config that this package reads.
const (
	memberSiteAppsJS = "siteAppsJS"
	memberSiteApps   = "siteApps"
	memberRecording  = "sessionRecording"
	memberDomains    = "domains"
)

// A stored is a config taken apart into what callers see and what they do not.
type stored struct {
	public   jsondoc.Object
	siteApps []string
	// domains lists where recording is allowed. An entry that is not a string
	// is kept as "": it allows nobody, but the list is not empty.
	domains []string
	// denied is the config of a caller that may not record, or nil if all may.
	denied *stored
}

func normalizeConfig(_ string, body []byte) ([]byte, error) {
	canonical, err := jsondoc.Canonical(body)
	if err != nil {
		return nil, err
	}
	if _, err := parseStored(canonical); err != nil {
		return nil, err
	}
	return canonical, nil
}

func parseStored(canonical []byte) (*stored, error) {
	s, given, err := sanitize(canonical)
	switch {
	case err != nil:
		return nil, err
	case given != nil:
		if s.denied, _, err = sanitize(given); err != nil {
			return nil, fmt.Errorf("%s: %w", sites.DeniedMember, err)
		}
		if s.denied.siteApps == nil {
			s.denied.siteApps = s.siteApps
		}
	case len(s.domains) > 0:
		s.denied = &stored{public: maps.Clone(s.public), siteApps: s.siteApps}
		s.denied.public[memberRecording] = json.RawMessage("false")
	}
	return s, nil
}

// sanitize takes every private member out of one config. A private member of
// the wrong shape is refused, since to guess could switch recording on.
func sanitize(canonical []byte) (s *stored, denied json.RawMessage, err error) {
	s = new(stored)
	if s.public, err = jsondoc.ParseObject(canonical); err != nil {
		return nil, nil, err
	}
	denied = take(s.public, sites.DeniedMember)
	if apps := take(s.public, memberSiteAppsJS); apps != nil && json.Unmarshal(apps, &s.siteApps) != nil {
		return nil, nil, fmt.Errorf("%w: %s must be a list of strings", hypercache.ErrInvalidDocument, memberSiteAppsJS)
	}
	if raw := s.public[memberRecording]; len(raw) > 0 && raw[0] == '{' {
		recording, err := jsondoc.ParseObject(raw)
		if err != nil {
			return nil, nil, err
		}
		if s.domains, err = parseDomains(take(recording, memberDomains)); err != nil {
			return nil, nil, err
		}
		s.public[memberRecording] = recording.Bytes()
	}
	return s, denied, nil
}

func parseDomains(raw json.RawMessage) ([]string, error) {
	var entries []json.RawMessage
	if raw != nil && json.Unmarshal(raw, &entries) != nil {
		return nil, fmt.Errorf("%w: %s.%s must be a list", hypercache.ErrInvalidDocument, memberRecording, memberDomains)
	}
	domains := make([]string, len(entries))
	for i, entry := range entries {
		_ = json.Unmarshal(entry, &domains[i]) // anything but a string stays ""
	}
	return domains, nil
}

func take(o jsondoc.Object, member string) json.RawMessage {
	value := o[member]
	delete(o, member)
	return value
}
