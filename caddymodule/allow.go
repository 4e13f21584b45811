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

// matchClients returns Caddy's client_ip matcher for the ranges that allow names.
func matchClients(ctx caddy.Context, written []string) (*caddyhttp.MatchClientIP, error) {
	ranges, err := allowedRanges(written)
	if err != nil {
		return nil, err
	}
	matcher := &caddyhttp.MatchClientIP{Ranges: ranges}
	return matcher, matcher.Provision(ctx)
}

// allowedRanges lets a placeholder stand for several ranges, but not for none.
func allowedRanges(written []string) (ranges []string, _ error) {
	const expected = "want at least one address or range"
	if len(written) == 0 {
		return nil, errors.New(expected)
	}
	for _, text := range written {
		words := strings.Fields(caddy.NewReplacer().ReplaceKnown(text, ""))
		if len(words) == 0 {
			return nil, errors.New(cmp.Or(emptyPlaceholders(text), expected))
		}
		for _, word := range words {
			if word == "private_ranges" {
				ranges = append(ranges, caddyhttp.PrivateRangesCIDR()...)
			} else {
				ranges = append(ranges, word)
			}
		}
	}
	return ranges, nil
}
