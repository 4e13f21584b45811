package doctor

import (
	"context"
	"strings"

	"github.com/configshield/configshield/purge"
)

// Cloudflare checks the outbox with a real purge, of a tag that no reply has.
func Cloudflare(outbox *purge.Outbox) Check {
	return Check{part: "cloudflare", tried: "a purge was accepted, and the outbox can be written", try: func(ctx context.Context) []Finding {
		err := outbox.Check(ctx)
		if err == nil {
			return nil
		}
		// The outbox gives its advice after a semicolon.
		text := err.Error()
		if i := strings.LastIndex(text, "; "); i >= 0 && i+3 < len(text) {
			return []Finding{failed(text[:i], strings.ToUpper(text[i+2:i+3])+text[i+3:]+".")}
		}
		return []Finding{failed(text, "Check zone, api_token and base_url in the purge block.")}
	}}
}
