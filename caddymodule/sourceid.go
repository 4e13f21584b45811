package caddymodule

import (
	"net/url"
	"regexp"
	"strings"
)

// sourceID is [hypercache.Options.SourceID]: nodes with the same one take each other's
// documents. It leaves out the settings that only say how a source is reached, so that those
// may differ between nodes and a password can be rotated. A header stays in, since a key or
// a name in it may be what tells staging from live.
func (s *Shield) sourceID() string {
	switch {
	case s.Source == nil:
		return ""
	case s.SourceID != "":
		return fingerprint(s.SourceID)
	}
	source, _ := rewritten(s.Source, func(text setting) error { // this edit has no error
		if !text.foreign {
			text.SetString(identifyingPart(text))
		}
		return nil
	})
	if source.Postgres != nil {
		source.Postgres.Keys = nil
	}
	return fingerprint(source) + fingerprint(s.documentPaths())
}

// storedSourceID is the ID of all of a source's settings, which documents from before
// [Shield.sourceID] carry.
func (s *Shield) storedSourceID() string {
	return fingerprint(s.Source) + fingerprint(s.documentPaths())
}

var (
	howToReach     = regexp.MustCompile(`(^|: )(timeout|ca_file|listen|access_key|secret_key|sentinel_username|sentinel_password)$`)
	passwordInText = regexp.MustCompile(`\bpassword\s*=\s*('(\\.|[^'\\])*'|[^\s&]*)`)
)

func identifyingPart(text setting) string {
	value := text.String()
	switch _, isURL := text.Interface().(URL); {
	case strings.Contains(text.path, "headers: "), strings.Contains(text.path, "queries: "):
		return value
	case howToReach.MatchString(text.path):
		return ""
	case !isURL && !strings.HasSuffix(text.path, ": dsn"):
		return value
	}
	if u, err := url.Parse(value); err == nil && u.User != nil {
		u.User = url.User(u.User.Username())
		value = u.String()
	}
	return passwordInText.ReplaceAllString(value, "")
}
