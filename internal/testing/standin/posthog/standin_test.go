package posthog

import (
	"encoding/json"
	"net/http"
	"testing"
)

func TestStandInFollowsTheDocumentedRecordingRule(t *testing.T) {
	for _, c := range []struct {
		domains, header, value string
		records                bool
	}{
		{`[]`, "Origin", "", true},
		{`["https://a.com"]`, "Origin", "", false},
		{`["https://a.com"]`, "Origin", "http://WWW.a.com:8080", true},
		{`["https://a.com"]`, "Origin", "https://b.a.com", false},
		{`["https://www.a.com/x"]`, "Referer", "https://a.com/page", true},
		{`["a.com"]`, "Origin", "https://a.com", false},
		{`["https://*.a.com"]`, "Origin", "https://x.y.a.com", true},
		{`["https://*.a.com"]`, "Origin", "https://a.com", false},
		{`["https://app-*.a.com"]`, "Origin", "https://www.app-1.a.com", true},
		{`["https://a.com"]`, "User-Agent", "posthog-ios/3", true},
		{`["https://a.com"]`, "User-Agent", "PostHog-iOS/3", false},
	} {
		config := object{"sessionRecording": json.RawMessage(`{"domains":` + c.domains + `}`)}
		applyRecordingRule(config, http.Header{c.header: {c.value}})
		want := map[bool]string{true: "{}", false: "false"}[c.records]
		if got := string(config["sessionRecording"]); got != want {
			t.Errorf("domains %s, %s %q: sessionRecording is %s, want %s", c.domains, c.header, c.value, got, want)
		}
	}
}
