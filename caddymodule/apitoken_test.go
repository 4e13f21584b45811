package caddymodule

import (
	"strings"
	"testing"
)

const goodToken = "0123456789abcdef"

func TestTokenThatCanBeGuessedDoesNotLoad(t *testing.T) {
	t.Setenv("SHORT", "hunter2")
	t.Setenv("NESTED", "$(SHIELD_TOKEN_OF_THE_POD)")
	for token, want := range map[string]string{
		"x":                                 "at least 16",
		goodToken[1:]:                       "at least 16",
		`"x                "`:               "at least 16",
		"{env.SHORT}":                       "at least 16",
		"ops-{env.UNSET}":                   "{env.UNSET} is empty",
		"a-long-prefix-for-ops-{env.UNSET}": "{env.UNSET} is empty",
		"{file./no/such/file/of/a/token}":   "is empty",
		"{SHIELD_TOKEN}":                    "not expanded",
		"{ENV.SHIELD_API_TOKEN}":            "not expanded",
		"{http.request.header.X-Token}":     "not expanded",
		"$SHIELD_TOKEN":                     "not expanded",
		"$shieldtokenofproduction":          "not expanded",
		"production-$SHIELD_TOKEN":          "not expanded",
		"${SHIELD_API_TOKEN}":               "not expanded",
		"%SHIELD_API_TOKEN%":                "not expanded",
		`"{{ .Values.shield.token }}"`:      "not expanded",
		"<your-shield-token>":               "not expanded",
		"env.SHIELD_API_TOKEN":              "not expanded",
		`"{ env.SHIELD_TOKEN }"`:            "not expanded",
		"shield-operator-token-{$UNSET}":    "is a {$VARIABLE} not set",
		"{env.NESTED}":                      "not expanded",
	} {
		err := validate(t, caddyfileOf("", "shield_api {\ntoken "+token+"\n}"))
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("token %s: got %v, want %q", token, err, want)
		}
	}
}

func TestGeneratedTokensLoad(t *testing.T) {
	for _, token := range []string{goodToken, "q2+Yk/7zT1mB0aXw9Lr4Vg==", "k9$Xq_7Lm2pV8zR4tY6w", "x7$Kp2!mQ9%vB4^nL8&w", "$2a$14$Zkx19XLiW6VYouLHR5NmfO", "correct horse battery staple\n"} {
		t.Setenv("TOKEN", token)
		if err := validate(t, caddyfileOf("", "shield_api {\ntoken {env.TOKEN}\n}")); err != nil {
			t.Errorf("token %q: %v", token, err)
		}
	}
}
