// Package bearer reads the token in an Authorization header.
package bearer

import (
	"net/http"
	"strings"
)

// Token returns "" if the header is absent or has another scheme.
func Token(h http.Header) string {
	scheme, token, _ := strings.Cut(h.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return ""
	}
	return strings.TrimSpace(token)
}
