package sites

import (
	"strings"
	"testing"
)

func TestAKeySplitsBackIntoTokenAndHost(t *testing.T) {
	for _, host := range []string{"localhost", "shop.example.com", "xn--bcher-kva.example", "my_app.test", "127.0.0.1"} {
		if gotToken, gotHost, ok := Split(Key("phc_A-1", host)); !ok || gotToken != "phc_A-1" || gotHost != host {
			t.Errorf("%s splits into %q, %q, %v", host, gotToken, gotHost, ok)
		}
	}
}

func TestAKeyCannotBeReadAsAPath(t *testing.T) {
	for _, key := range []string{
		"", "t", "t~", "~a", "t~..", "t~.a", "t~a.", "t~a..b", "t~a/b", `t~a\b`, "t~{a}", "t~a~b", "t~A", "t~a:80", "t~*.a",
		"t~ü", "t~a\x00", "../t~a", "t~" + strings.Repeat("a", MaxKey-1),
	} {
		if ValidKey(key) {
			t.Errorf("%q is accepted", key)
		}
	}
}
