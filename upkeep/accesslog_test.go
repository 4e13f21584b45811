package upkeep_test

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/klauspost/compress/zstd"
	"golang.org/x/text/encoding/unicode"

	"github.com/configshield/configshield/upkeep"
)

func jsonLine(uri string, status int) string {
	return fmt.Sprintf(`{"level":"info","ts":1.7e9,"logger":"http.log.access","msg":"handled request","request":{"method":"GET","uri":%q,"headers":{}},"status":%d}`+"\n", uri, status)
}

func consoleLine(uri string, status int) string {
	return fmt.Sprintf("2026/01/02 03:04:05.678\t\x1b[34mINFO\x1b[0m\thttp.log.access.log0\thandled request\t"+`{"request": {"uri": %q}, "status": %d}`+"\n", uri, status)
}

func accessLog(line func(string, int) string) string {
	return line("/flags/definitions?send_cohorts&token=cold", 200) +
		line("/array/warm/config", 304) + "not a log line\n{\"request\":\n\n" + line("/ingest/array/warm/config.js?v=1", 503) +
		strings.Repeat("x", 3<<20) + line("/remote_config/in_a_huge_line", 200) +
		line("/array/made_up/config", 404) + line("/array/a%2Fb/config", 200) + line("/static/array.js", 200) +
		line("/flags/definitions?token=phs_secret", 200) + line("/array/pha_secret/config", 503) + line("/remote_config/", 200) +
		line("/remote_config/hot", 200) + line("/remote_config/hot/", 200) + strings.TrimSpace(line("/remote_config/hot/events", 200))
}

func gzipped(text string) string {
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	_, _ = w.Write([]byte(text))
	_ = w.Close()
	return packed.String()
}

func TestKeysComeFromALogInAnyFormHottestFirst(t *testing.T) {
	plain := accessLog(jsonLine)
	utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(plain)
	must(t, err)
	packer, err := zstd.NewWriter(nil)
	must(t, err)
	for name, log := range map[string]string{
		"zstd": string(packer.EncodeAll([]byte(plain), nil)),
		"json": plain, "console": accessLog(consoleLine), "gzip": gzipped(plain), "UTF-16": utf16,
		"BOM and CRLF": "\uFEFF" + strings.ReplaceAll(plain, "\n", "\r\n"),
	} {
		if keys, err := upkeep.KeysFromLog(strings.NewReader(log), 0); err != nil || !slices.Equal(keys, []string{"hot", "warm", "cold"}) {
			t.Errorf("%s: %q, %v", name, keys, err)
		}
	}
}

func TestHotKeysSurviveALogFullOfRareOnes(t *testing.T) {
	var log strings.Builder
	for i := range 20_000 {
		log.WriteString(jsonLine("/remote_config/"+team(i), 200))
		if i%100 == 0 {
			log.WriteString(jsonLine("/remote_config/zz_hot", 200))
		}
	}
	if keys, err := upkeep.KeysFromLog(strings.NewReader(log.String()), 2); err != nil || len(keys) != 2 || keys[0] != "zz_hot" {
		t.Fatal(keys, err)
	}
}

func TestUnusableLogIsAnError(t *testing.T) {
	packed := gzipped(accessLog(jsonLine))
	for log, want := range map[string]string{"": "no request", "127.0.0.1 - - GET /\n": "no request", packed[:len(packed)/2]: "unexpected EOF", packed[:4]: "unpacking"} {
		if _, err := upkeep.KeysFromLog(strings.NewReader(log), 0); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.20q: %v", log, err)
		}
	}
}

func TestKeysOfDeclaredDocumentsComeFromALog(t *testing.T) {
	served := func(uri, fields string) string {
		return fmt.Sprintf(`{"request":{"uri":%q},"status":200,"shield_tier":"memory"%s}`+"\n", uri, fields)
	}
	log := served("/tenants/acme.com.json?v=1", "") + served("/tenants/acme.com/", "") + served("/theme.json", `,"shield_key":"by.host"`) +
		served("/ph/static/array.js", "") + served("/api/surveys/?token=a", "") + served("/flags/definitions", "") + jsonLine("/about", 200)
	if keys, err := upkeep.KeysFromLog(strings.NewReader(log), 0); err != nil || !slices.Equal(keys, []string{"acme.com", "by.host"}) {
		t.Errorf("%q, %v", keys, err)
	}
}
