package caddymodule

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/caddyserver/caddy/v2"
)

const (
	// minTokenLength keeps out tokens that can be guessed. Whoever has one can publish a
	// config, and so run scripts on every site that loads it.
	minTokenLength = 16
	makeAToken     = "make one with `openssl rand -hex 24`, put it in a variable, and write: token {env.SHIELD_TOKEN}"
)

var errNoToken = errors.New("a token is required; expected: token <secret>")

// unexpandedVariable finds what somebody meant as a variable, in the ways of Caddy, shells,
// Kubernetes, Windows and manuals. It spares a random password that only holds a $ or a %.
var unexpandedVariable = regexp.MustCompile(strings.Join([]string{
	`\{[$A-Za-z_][^{}\s]{2,}\}`, `\{\{.*\}\}`, `\{\s+[\w.$]+\s+\}`, `^env\.\w+$`,
	`^\$[A-Za-z_][\w:]*$`, `\$[A-Z][A-Z_]{3,}\d*\b`, `\$[a-z]+_[a-z_]+\b`, `\$\(.+\)`, `%[A-Z_]{4,}%`, `^<.*>$`,
}, "|"))

// cutOff matches what is left of words-and-then-{$VARIABLE}, which Caddy replaces before we see it.
var cutOff = regexp.MustCompile(`^([a-z]+[-_.:])+$`)

// resolveToken returns the token that shield_api's setting stands for. Its errors quote
// nothing of the token.
func resolveToken(written Secret) (string, error) {
	token := strings.TrimSpace(caddy.NewReplacer().ReplaceKnown(string(written), ""))
	switch empty := emptyPlaceholders(string(written)); {
	case empty != "":
		return "", fmt.Errorf("%s: %w", empty, errNoToken)
	case token == "":
		return "", errNoToken
	case unexpandedVariable.MatchString(token):
		return "", errors.New("the token holds a variable that was not expanded, so its name would be the secret; " + makeAToken)
	case cutOff.MatchString(token):
		return "", errors.New("the token seems to lack its end; is a {$VARIABLE} not set? Or " + makeAToken)
	case len([]rune(token)) < minTokenLength:
		return "", fmt.Errorf("the token must have at least %d characters; %s", minTokenLength, makeAToken)
	}
	return token, nil
}
