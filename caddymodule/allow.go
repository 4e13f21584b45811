package caddymodule

import (
	"cmp"
	"errors"
	"net/http"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/configshield/configshield/internal/reply"
)

var addressNotAllowed = reply.NewProblem(http.StatusForbidden, "forbidden", "This address is not among those that shield_api allows.")

// matchClients returns Caddy's client_ip matcher for ranges. A placeholder may stand
// for several of them, but not for none.
func matchClients(ctx caddy.Context, ranges []string) (*caddyhttp.MatchClientIP, error) {
	const expected = "want at least one address or range"
	if len(ranges) == 0 {
		return nil, errors.New(expected)
	}
	matcher := new(caddyhttp.MatchClientIP)
	for _, written := range ranges {
		words := strings.Fields(caddy.NewReplacer().ReplaceKnown(written, ""))
		if len(words) == 0 {
			return nil, errors.New(cmp.Or(emptyPlaceholders(written), expected))
		}
		for _, word := range words {
			if word == "private_ranges" {
				matcher.Ranges = append(matcher.Ranges, caddyhttp.PrivateRangesCIDR()...)
			} else {
				matcher.Ranges = append(matcher.Ranges, word)
			}
		}
	}
	return matcher, matcher.Provision(ctx)
}
