package remoteconfig

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"testing"

	"github.com/configshield/configshield/internal/reply"
)

var packingSamples = []string{
	`{}`,
	padded(`{"z":1}`),
	padded(restricted(`"https://a.example",7`)),
	unlisted,
	`{"sessionRecording":{"domains":[]},"siteAppsJS":null}`,
	`{"sessionRecording":{"domains":null,"z":1},"siteAppsJS":["{ id: 1 }"],"siteApps":[{"id":1}]}`,
	`{"sessionRecording":false,"other":{"domains":["kept"],"siteAppsJS":1}}`,
	`{"siteApps\u004aS":["spelt otherwise"],"sessionRecording":{"\u0064omains":["https://a.example"]}}`,
	`{"configshieldDenied":{"siteAppsJS":[],"sessionRecording":{"domains":["x"]},"configshieldDenied":{}}}`,
}

// Nodes serve what others have packed, for as long as the packing has one ID.
func TestPackingKeepsItsIDOnlyWhileItPreparesTheSameReplies(t *testing.T) {
	const id, want = "config 1, reply 1", "1842d69fccb8108a"
	sum := sha256.New()
	for _, sample := range packingSamples {
		body, err := normalizeConfig("t", []byte(sample))
		if err != nil {
			t.Fatal(err)
		}
		packed, _ := packConfig("t", body)
		p, _ := splitConfig(packed)
		public, _ := reply.Unpack(p.public)
		fmt.Fprintf(sum, "%t %s %s\n", p.restricted, p.domains, public)
	}
	if got := fmt.Sprintf("%.8x", sum.Sum(nil)); configPacking.ID != id || got != want {
		t.Errorf("%q prepares %s, and %q prepared %s: change sanitizingRules, and then both here", configPacking.ID, got, id, want)
	}
}

func FuzzPackedConfigHidesWhatSanitizeDoesAndUnpacksWhole(f *testing.F) {
	for _, sample := range packingSamples {
		f.Add([]byte(sample))
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		_, _ = newConfig("default", "t", raw) // must not panic
		body, err := normalizeConfig("t", raw)
		if err != nil {
			return
		}
		s, err := parseStored(body)
		if err != nil {
			t.Fatalf("%s was let through: %v", body, err)
		}
		packed, err := packConfig("t", body)
		if err != nil {
			t.Fatal(err)
		}
		c, err := newConfig("default", "t", packed)
		if err != nil {
			t.Fatal(err)
		}
		if public, _ := c.json.Bytes(); !bytes.Equal(public, s.public.Bytes()) || (c.restriction == nil) != (s.denied == nil) {
			t.Fatalf("%s is served as %s, restricted by %v", body, public, c.restriction)
		}
		if whole, err := unpackConfig(packed); !bytes.Equal(whole, body) {
			t.Fatalf("%s came back as %s, %v", body, whole, err)
		}
	})
}
