package caddymodule

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
)

func TestARefusalNamesTheMistakeItself(t *testing.T) {
	for _, tt := range []struct{ shield, site, hint string }{
		{"source http 127.0.0.1:9000", "", "no scheme"},
		{"source posthog us.i.posthog.com", "", "no scheme"},
		{"source http {env.UNSET}", "", "{env.UNSET} is empty"},
		{"source http https://{env.UNSET}/configs", "", "{env.UNSET} is empty"},
		{"s3 {env.UNSET}", "", "s3: bucket: {env.UNSET} is empty"},
		{"s3 bucket {\naccess_key a\nsecret_key {env.UNSET}\n}", "", "secret_key: {env.UNSET} is empty"},
		{"prefix {env.UNSET}", "", "prefix: {env.UNSET} is empty"},
		{"prefix shop{env.UNSET}", "", "prefix: {env.UNSET} is empty"},
		{`prefix "{$UNSET}"`, "", "prefix: it is empty"},
		{"state_dir {env.UNSET}", "", "state_dir: {env.UNSET} is empty"},
		{"state_dir /var/lib/shield/{env.UNSET}", "", "state_dir: {env.UNSET} is empty"},
		{"state_dir /var/lib/shield/$STAGE", "", "not expanded"},
		{"state_dir /var/lib/shield/{STAGE}", "", "not expanded"},
		{"", "remote_config {env.UNSET}", "the shield's name: {env.UNSET} is empty"},
		{"redis {$UNSET}", "", "not set"},
		{"", "shield_api {\ntoken {env.UNSET}\n}", "{env.UNSET} is empty"},
		{"browser_ttl 1m", "", "a site's remote_config or sdk_assets or shield_document"},
		{"document a {\ncdn_ttl 1m\n}", "", "a site's remote_config or sdk_assets or shield_document"},
		{"shadow 0.1", "", "a site's flag_fallback"},
		{"secret_key a b", "", "a site's flag_fallback"},
		{"allow ::1", "", "a site's shield_api"},
		{"posthog_proxy", "", "in a site block"},
		{"remote_config", "", "in a site block"},
		{"listen changes", "", "source postgres"},
		{"", "remote_config {\nrevalidate 1m\n}", "config_shield itself"},
		{"source http http://a.test {\nca_file ca.pem\n}", "", "ca_file needs an https://"},
		{"source posthog https://a.test {\nca_file absent.pem\n}", "", "absent.pem"},
		{"s3 bucket {\nendpoint http://a.test\nca_file ca.pem\n}", "", "ca_file needs an https://"},
		{"s3 bucket {\nca_file config.go\n}", "", "no PEM certificate"},
	} {
		err := validate(t, caddyfileOf(tt.shield, tt.site))
		if err == nil || !strings.Contains(err.Error(), tt.hint) || strings.Contains(err.Error(), "password") || strings.Contains(err.Error(), "unknown_rate") {
			t.Errorf("%q %q: got %v, want %q", tt.shield, tt.site, err, tt.hint)
		}
	}
}

func TestWhatStartsButCannotBeMeantIsNamed(t *testing.T) {
	t.Setenv("SIZE", "512")
	for settings, want := range map[string]string{
		`{"memory": "256"}`:                                  "failed memory is 256 bytes",
		`{"memory": "{env.SIZE}"}`:                           "512MiB",
		`{"state_limit": 2048}`:                              "failed state_limit",
		`{"max_document": "16"}`:                             "failed max_document",
		`{"documents": {"a": {"ttl": 3600}}}`:                "3600s",
		`{"upkeep": {"verify_every": 60}}`:                   "failed upkeep: verify_every",
		`{"redis": {"url": "redis://:{env.UNSET}@a"}}`:       "warning redis: url: {env.UNSET}",
		`{"s3": {"bucket": "b", "endpoint": "{env.UNSET}"}}`: "warning s3: endpoint: {env.UNSET}",

		`{"memory": 268435456, "state_limit": "64KiB", "max_document": 4096, "revalidate": "{env.UNSET}", "upkeep": {"grace": 0}}`: "[]",
	} {
		var s Shield
		if err := json.Unmarshal([]byte(settings), &s); err != nil {
			t.Fatal(err)
		}
		if _, err := s.resolve(defaultShield); err != nil || !strings.Contains(fmt.Sprint(s.mistakes()), want) {
			t.Errorf("%s: got %v, %v; want %q", settings, s.mistakes(), err, want)
		}
	}
}
