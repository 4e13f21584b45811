package posthog

import (
	"bytes"
	"encoding/json"
	"fmt"
	"regexp"
	"unicode/utf8"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/jsondoc"
)

// The fixed text of config.js: before the config, between it and the site
// apps, and after those.
var (
	scriptHead   = regexp.MustCompile(`_POSTHOG_REMOTE_CONFIG\[['"][\w-]+['"]\]\s*=\s*\{\s*['"]?config['"]?\s*:`)
	scriptMiddle = regexp.MustCompile(`^\s*,\s*['"]?siteApps['"]?\s*:\s*\[`)
	scriptTail   = regexp.MustCompile(`^\]\s*,?\s*\}\s*;?\s*\}[\s()]+;?\s*(//[^\n]*\s*)?$`)

	errScript = fmt.Errorf("%w: config.js is cut short, or not in a form that this release knows", hypercache.ErrInvalidDocument)
)

// parseScript cuts config.js into its config and the source text of its site
// apps, commas included. The apps are found from both ends, so their code is
// never interpreted and may hold anything.
func parseScript(script []byte) (config jsondoc.Object, siteApps []byte, err error) {
	head := scriptHead.FindIndex(script)
	if head == nil || !utf8.Valid(script) {
		return nil, nil, errScript
	}
	rest := script[head[1]:]
	var raw json.RawMessage
	decoder := json.NewDecoder(bytes.NewReader(rest))
	if decoder.Decode(&raw) != nil {
		return nil, nil, errScript
	}
	rest = rest[decoder.InputOffset():]

	middle, end := scriptMiddle.FindIndex(rest), bytes.LastIndexByte(rest, ']')
	if middle == nil || end < middle[1] || !scriptTail.Match(rest[end:]) {
		return nil, nil, errScript
	}
	if siteApps = rest[middle[1]:end]; len(bytes.TrimSpace(siteApps)) == 0 {
		siteApps = nil
	}
	config, err = parseObject(raw)
	return config, siteApps, err
}
