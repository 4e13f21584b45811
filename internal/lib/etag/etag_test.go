package etag

import "testing"

func TestMatch(t *testing.T) {
	for header, want := range map[string]bool{
		`W/"ab"`: true, `"ab"`: true, `ab`: true, `*`: true, `"x", W/"ab"`: true, "\"x\" ,\t\"ab\" ": true,
		``: false, `"abc"`: false, `"AB"`: false, `"*"`: false, `,`: false, `W/""`: false,
	} {
		if got := Match(header, `W/"ab"`); got != want {
			t.Errorf("Match(%q) = %v, want %v", header, got, want)
		}
	}
}
