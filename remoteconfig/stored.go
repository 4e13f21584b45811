package remoteconfig

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"strings"
	"unicode"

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

	// hidden has the private members as they were stored, but for rawDomains.
	hidden     jsondoc.Object
	rawDomains json.RawMessage
}

func normalizeConfig(_ string, body []byte) ([]byte, error) {
	canonical, err := jsondoc.Canonical(body)
	if err != nil {
		return nil, err
	}
	if !plainlyPublic(canonical) {
		_, err = parseStored(canonical)
	}
	return canonical, err
}

// plainlyPublic reports whether a config is sure to be served as it is stored,
// without parsing it. Canonical JSON has one spelling for each name.
func plainlyPublic(canonical []byte) bool {
	for _, name := range [...]string{memberSiteAppsJS, memberDomains, sites.DeniedMember} {
		// A search is quickest from a letter that is rare.
		rarest := max(0, strings.LastIndexFunc(name, unicode.IsUpper))
		if bytes.Contains(canonical, []byte(name[rarest:]+`":`)) {
			return false
		}
	}
	return bytes.HasPrefix(canonical, []byte("{"))
}

func parseStored(canonical []byte) (*stored, error) {
	s, err := sanitize(canonical)
	if err != nil {
		return nil, err
	}
	switch given := s.hidden[sites.DeniedMember]; {
	case given != nil:
		if s.denied, err = sanitize(given); err != nil {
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
func sanitize(canonical []byte) (s *stored, err error) {
	s = &stored{hidden: jsondoc.Object{}}
	if s.public, err = jsondoc.ParseObject(canonical); err != nil {
		return nil, err
	}
	for _, name := range [...]string{sites.DeniedMember, memberSiteAppsJS} {
		if value := take(s.public, name); value != nil {
			s.hidden[name] = value
		}
	}
	if apps := s.hidden[memberSiteAppsJS]; apps != nil && json.Unmarshal(apps, &s.siteApps) != nil {
		return nil, fmt.Errorf("%w: %s must be a list of strings", hypercache.ErrInvalidDocument, memberSiteAppsJS)
	}
	if raw := s.public[memberRecording]; len(raw) > 0 && raw[0] == '{' {
		recording, err := jsondoc.ParseObject(raw)
		if err != nil {
			return nil, err
		}
		s.rawDomains = take(recording, memberDomains)
		if s.domains, err = parseDomains(s.rawDomains); err != nil {
			return nil, err
		}
		s.public[memberRecording] = recording.Bytes()
	}
	return s, nil
}

func parseDomains(raw json.RawMessage) ([]string, error) {
	var entries []json.RawMessage
	if len(raw) > 0 && json.Unmarshal(raw, &entries) != nil {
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
