package remoteconfig

import (
	"bytes"
	"encoding/json"
	"maps"
	"strings"
)

// script returns config.js, laid out as PostHog's own is. The token has passed
// the key check, so it needs no quoting. Site apps are code by design.
func script(token string, s *stored) []byte {
	// The script carries the apps themselves in place of their descriptions.
	inner := maps.Clone(s.public)
	delete(inner, memberSiteApps)
	data := inner.Bytes()

	out := bytes.NewBuffer(make([]byte, 0, len(data)+512))
	out.WriteString("(function() {\n  window._POSTHOG_REMOTE_CONFIG = window._POSTHOG_REMOTE_CONFIG || {};\n")
	out.WriteString("  window._POSTHOG_REMOTE_CONFIG['" + token + "'] = {\n    config: ")
	writeExpression(out, data)
	out.WriteString(",\n    siteApps: [")
	separator := ""
	for _, app := range s.siteApps {
		// A blank one would leave a hole in the array.
		if strings.TrimSpace(app) != "" {
			out.WriteString(separator)
			out.WriteString(app)
			// An app may end in a line comment.
			out.WriteByte('\n')
			separator = ","
		}
	}
	out.WriteString("]\n  }\n})();\n")
	return out.Bytes()
}

// writeExpression writes JavaScript with the value of canonical JSON. It has no
// "<", U+2028 or U+2029, so it is also safe in a page and in old engines.
func writeExpression(out *bytes.Buffer, canonical []byte) {
	if !bytes.Contains(canonical, []byte(`"__proto__"`)) {
		json.HTMLEscape(out, canonical)
		return
	}
	// In a literal, that key would set the prototype and not be a member.
	quoted, _ := json.Marshal(string(canonical)) // a string always encodes
	out.WriteString("JSON.parse(")
	out.Write(quoted)
	out.WriteByte(')')
}
