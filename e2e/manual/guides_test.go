package manual

import (
	"testing"
	"testing/fstest"

	"github.com/configshield/configshield/internal/testing/standin/cloudflare"
	"github.com/configshield/configshield/internal/testing/standin/posthog"
	"github.com/configshield/configshield/internal/testing/testenv"
)

func TestGuideInFrontOfPostHog(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	const key = "phs_standin"
	standIn := posthog.Start(t, posthog.Project{Token: "phc_abc", Keys: []string{key}, Definitions: `{"flags": [
		{"id": 1, "key": "cart", "active": true, "filters": {"groups": [{"rollout_percentage": 100}]}},
		{"id": 2, "key": "pro", "active": true, "filters": {"groups": [
			{"properties": [{"type": "person", "key": "plan", "operator": "exact", "value": "pro"}]}]}}
	], "cohorts": {}, "group_type_mapping": {}}`})
	standIn.Release("1.0.0", fstest.MapFS{"array.js": {Data: []byte("window.posthog = {};")}})
	reader{
		t: t, machines: map[string]*machine{"": m},
		own: map[string]string{
			"https://us.i.posthog.com":        standIn.URL,
			"https://us-assets.i.posthog.com": standIn.URL,
			"phs_your_key":                    key,
		},
		at: map[string]func(){"Try an outage": standIn.Stop},
	}.follow("posthog.md")
}

func TestGuideToOwnJSON(t *testing.T) {
	t.Parallel()
	reader{t: t, machines: map[string]*machine{"": newMachine(t)}}.follow("own-json.md")
}

func TestGuideToAFleetBehindCloudflare(t *testing.T) {
	t.Parallel()
	first, second := newMachine(t), newMachine(t)
	s3, standIn := testenv.StartS3(t), cloudflare.Start(t, cloudflare.Options{})
	reader{
		t: t, machines: map[string]*machine{"edge-1": first, "edge-2": second},
		own: map[string]string{
			"redis://redis.internal:6379":        testenv.StartRedis(t).URL,
			"https://s3.us-east-1.amazonaws.com": s3.Endpoint,
			"your-bucket":                        s3.Bucket,
			"your-access-key":                    s3.AccessKey,
			"your-secret-key":                    s3.SecretKey,
			"your-zone-id":                       cloudflare.Zone,
			"your-api-token":                     cloudflare.Token,
			"purge cloudflare {":                 "purge cloudflare {\nbase_url " + standIn.BaseURL,
			// The CDN fills from the node that does not make the change.
			"https://config.example.com": standIn.StartEdge(t, first.URL),
		},
	}.follow("fleet.md")
}
