package caddymodule

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/teamauth"
)

const (
	defaultShield = "default"
	defaultPrefix = "configshield"
)

// A prefix is part of Redis keys, where braces have a meaning, and of paths in S3.
var prefixPattern = regexp.MustCompile(`^[\w-]+([.:/][\w-]+)*$`)

// shieldName returns the shield that a handler means by what it has written.
func shieldName(written string) string {
	return cmp.Or(caddy.NewReplacer().ReplaceKnown(written, ""), defaultShield)
}

func checkName(name string) error {
	if !hypercache.ValidKey(name) {
		return fmt.Errorf("want a name of letters, digits, _ and -, not %q", name)
	}
	return nil
}

// checkExpands is for a setting that says whose data this is. If a part of it came out
// empty or unexpanded, two deployments that were meant to differ would share their data.
func checkExpands(setting, written string) error {
	if empty := emptyPlaceholders(written); empty != "" {
		return fmt.Errorf("%s: %s", setting, empty)
	}
	if value := caddy.NewReplacer().ReplaceKnown(written, ""); unexpandedVariable.MatchString(value) {
		return fmt.Errorf("%s: %q holds a variable that was not expanded; write it as {env.NAME}", setting, value)
	}
	return nil
}

// validate finds settings that are missing or contradict each other. It holds
// both before and after placeholders are replaced.
func (s *Shield) validate() error {
	source := cmp.Or(s.Source, &Source{})
	switch {
	case s.Source != nil && len(source.modules()) != 1:
		return fmt.Errorf("source: want exactly one of %s", sourceNames())
	case source.Dir != nil && source.Dir.Path == "":
		return errors.New("source dir: the path is empty")
	case source.Postgres != nil && source.Postgres.DSN == "":
		return errors.New("source postgres: the DSN is empty")
	case source.Postgres != nil && len(source.Postgres.Queries) == 0:
		return errors.New("source postgres has no query; expected: query <document> <sql>")
	case s.Purge != nil && (s.Purge.Cloudflare == nil || s.Purge.Cloudflare.Zone == "" || s.Purge.Cloudflare.APIToken == ""):
		return errors.New("purge cloudflare: zone and api_token are required")
	}
	for name, document := range s.Documents {
		if err := checkName(name); err != nil {
			return fmt.Errorf("document: %w", err)
		}
		if document != nil && document.Path != "" && source.HTTP == nil {
			return fmt.Errorf("document %s: path is only for an http source", name)
		}
		if document != nil && document.History.value() > 0 && (name == teamauth.Document || slices.Contains(hiddenDocuments, name)) {
			return fmt.Errorf("document %s: it grants access, and so has no history", name)
		}
	}
	if source.Postgres != nil {
		for _, name := range slices.Concat(slices.Sorted(maps.Keys(source.Postgres.Queries)), slices.Sorted(maps.Keys(source.Postgres.Keys))) {
			if _, declared := s.Documents[name]; !declared && !isBuiltIn(name) {
				return fmt.Errorf("source postgres: %q is no built-in document; declare it with: document %[1]s", name)
			}
		}
	}
	return nil
}

// resolve returns a checked copy of s with nothing left to look up: no
// placeholder, no variable, and the prefix and folder that name its data.
func (s *Shield) resolve(name string) (*Shield, error) {
	if err := cmp.Or(checkExpands("prefix", s.Prefix), checkExpands("state_dir", s.StateDir), checkExpands("source_id", s.SourceID)); err != nil {
		return nil, err
	}
	s, err := expanded(s)
	if err != nil {
		return nil, err
	}
	s.Direct = nil // the ports are the config's, as its sites are: to change one leaves the shield alone
	if err := s.readEnv(); err != nil {
		return nil, fmt.Errorf("from_env: %w", err)
	}
	if err := cmp.Or(checkName(name), s.validate()); err != nil {
		return nil, err
	}
	if s.Redis == nil && s.FlagsRedis != nil {
		return nil, errors.New("flags_redis is an addition to redis: configure that too")
	}
	s.Prefix = cmp.Or(s.Prefix, defaultPrefix)
	if !prefixPattern.MatchString(s.Prefix) {
		return nil, fmt.Errorf("prefix: want letters, digits, _ and -, with . : or / between them, not %q", s.Prefix)
	}
	s.StateDir = cmp.Or(s.StateDir, filepath.Join(caddy.AppDataDir(), "configshield"))
	return s, s.loadSchemas()
}

// trustedCertificates returns what each ca_file holds, so that a reload notices a new
// one. A file that cannot be read is reported by the client that needs it.
func (s *Shield) trustedCertificates() map[string][]byte {
	files := map[string][]byte{}
	_, _ = rewritten(s, func(text setting) error { // this edit has no error
		if strings.HasSuffix(text.path, ": ca_file") && text.String() != "" {
			files[text.String()], _ = os.ReadFile(text.String())
		}
		return nil
	})
	return files
}

func fingerprint(settings any) string {
	data, _ := json.Marshal(settings) // they came from JSON
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:])
}
