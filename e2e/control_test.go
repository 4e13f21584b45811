package e2e

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/configshield/configshield/internal/testing/standin/cloudflare"
	"github.com/configshield/configshield/internal/testing/testcaddy"
	"github.com/configshield/configshield/internal/testing/testenv"
	"github.com/configshield/configshield/internal/wire"
)

func TestBadPublishIsRefusedWithItsCauseAndChangesNothing(t *testing.T) {
	t.Parallel()
	redis := testenv.StartRedis(t)
	_, purges := startCDN(t)
	nodes := startFleet(t, 1, redis, testcaddy.Config{Shield: "max_document 1KiB" + purges})
	n := nodes[0]
	want(t, n.Publish("phc_a", version(1)), http.StatusOK)
	for _, c := range []struct {
		path, body string
		status     int
		cause      string
	}{
		{"remote_config/phc_a", "{\n\"v\": 2,}", http.StatusBadRequest, "line 2"},
		{"remote_config/phc_a", "", http.StatusBadRequest, "empty"},
		{"remote_config/phc_a", "<!DOCTYPE html><title>Sign in</title>", http.StatusBadRequest, "HTML"},
		{"remote_config/phc_a", "[2]", http.StatusBadRequest, "object"},
		{"remote_config/phc_a", `{"v":"` + strings.Repeat("2", 1<<20) + `"}`, http.StatusRequestEntityTooLarge, "max_document"},
		{"remote_config/phc.a", version(2), http.StatusBadRequest, "invalid_key"},
		{"remoteconfig/phc_a", version(2), http.StatusNotFound, "remote_config"},
		{"team/phc_a", `{"id":1,"api_token":"phc_b"}`, http.StatusBadRequest, "api_token"},
	} {
		want(t, n.Control(http.MethodPut, "documents/"+c.path, c.body), c.status, c.cause)
	}
	want(t, n.Publish("phc_a", version(2), "If-Match", `W/"0000000000000000"`), http.StatusPreconditionFailed)
	if count := nodes.recorded(t); count != 1 {
		t.Errorf("%d purges for one change", count)
	}

	redis.Stop()
	want(t, n.Publish("phc_a", version(2)), http.StatusServiceUnavailable, "not_durable")
	want(t, n.Config("phc_a"), http.StatusOK, version(1))
	redis.Start()
	n.Await("a publish to be taken", func() bool { return n.Publish("phc_a", version(3)).Status == http.StatusOK })
	want(t, n.Config("phc_a"), http.StatusOK, version(3))
}

func TestShieldAPIAdmitsOnlyItsToken(t *testing.T) {
	t.Parallel()
	const token = "the-operators-token"
	n := testcaddy.Start(t, testcaddy.Config{Site: "remote_config\nshield_api {\ntoken {env.TOKEN}\n}"}, "TOKEN="+token)
	api := n.URL + "/config_shield/default/"
	for _, given := range []string{"", "Bearer", "Bearer wrong", "Bearer " + token[1:], "Bearer " + token + "x", "Bearer {env.TOKEN}", token} {
		want(t, n.Do(http.MethodPut, api+"documents/remote_config/phc_a", "{}", "Authorization", given), http.StatusUnauthorized)
		want(t, n.Do(http.MethodGet, api+"stats", "", "Authorization", given), http.StatusUnauthorized)
	}
	want(t, n.Config("phc_a"), http.StatusNotFound)
	want(t, n.Do(http.MethodPut, api+"documents/remote_config/phc_a", "{}", "Authorization", "Bearer "+token), http.StatusOK)
	want(t, n.Config("phc_a"), http.StatusOK)

	for _, site := range []string{"shield_api", "shield_api {\ntoken {env.UNSET}\n}"} {
		if err := n.Reload(testcaddy.Config{Site: site}); err == nil || !strings.Contains(err.Error(), "token is required") {
			t.Errorf("%q: %v", site, err)
		}
	}
}

func TestCommandLineTakesADocumentThroughItsLife(t *testing.T) {
	t.Parallel()
	origin := testcaddy.StartOrigin(t)
	origin.SetConfig("phc_a", version(1))
	_, purges := startCDN(t)
	n := startFleet(t, 1, testenv.StartRedis(t), testcaddy.Config{Shield: origin.Source() + purges})[0]
	// Only a flag leads a command to the node.
	n.Env = []string{fmt.Sprint("CADDY_ADMIN=127.0.0.1:", testenv.Port(t))}
	address, config := " --address "+n.Admin, " --config Caddyfile"
	shield(t, n, "purges", 1, "--address")

	writeFile(t, filepath.Join(n.Dir, "new.json"), version(2))
	written := decode[wire.Written](t, shield(t, n, "publish remote_config phc_a new.json --json"+address, 0))
	if etag := want(t, n.Config("phc_a"), http.StatusOK, version(2)).Header.Get("ETag"); written.ETag != etag || !written.Changed {
		t.Errorf("%+v for %s", written, etag)
	}
	if out, exit := n.Run(version(2), "shield", "publish", "remote_config", "phc_a", "--config", "Caddyfile"); exit != 0 || !strings.Contains(out, "unchanged") {
		t.Errorf("from standard input: exit %d\n%s", exit, out)
	}
	shield(t, n, "publish remote_config phc_a Caddyfile"+address, 1, "line 2")
	shield(t, n, "inspect remote_config phc_a"+config, 0, "memory", "redis", "disk", written.ETag, "published")

	shield(t, n, "refresh remote_config phc_a"+config, 0, ": changed")
	want(t, n.Config("phc_a"), http.StatusOK, version(1))
	shield(t, n, "clear remote_config phc_a"+address, 0, "Cleared")
	for _, tier := range decode[wire.Inspection](t, shield(t, n, "inspect remote_config phc_a --json"+address, 0)).Tiers {
		if tier.State == "document" {
			t.Errorf("%s still holds the document", tier.Tier)
		}
	}
	wantTier(t, n.Config("phc_a"), "source")
	if outbox := decode[wire.Purges](t, shield(t, n, "purges --json"+address, 0)); outbox.Counters.Recorded < 3 {
		t.Errorf("%+v after a publish, a refresh and a clear", outbox.Counters)
	}
}

func TestFromEnvRunsOnAPostHogOperatorsEnvironment(t *testing.T) {
	t.Parallel()
	redis, flagsRedis, s3 := testenv.StartRedis(t), testenv.StartRedis(t), testenv.StartS3(t)
	cdn, _ := startCDN(t)
	n := testcaddy.Start(t, testcaddy.Config{Shield: "from_env"},
		"REDIS_URL="+redis.URL+"/", "FLAGS_REDIS_URL="+flagsRedis.URL+"/1",
		"OBJECT_STORAGE_ENABLED=True", "AWS_S3_BUCKET_NAME="+s3.Bucket, "OBJECT_STORAGE_ENDPOINT="+s3.Endpoint, "OBJECT_STORAGE_REGION="+s3.Region,
		"OBJECT_STORAGE_ACCESS_KEY_ID="+s3.AccessKey, "OBJECT_STORAGE_SECRET_ACCESS_KEY="+s3.SecretKey,
		"REMOTE_CONFIG_CDN_PURGE_ENDPOINT="+cdn.BaseURL+"/zones/"+cloudflare.Zone+"/purge_cache",
		"REMOTE_CONFIG_CDN_PURGE_TOKEN="+cloudflare.Token, `REMOTE_CONFIG_CDN_PURGE_DOMAINS=["a.example", "b.example"]`)

	// The default timeouts apply, which a loaded machine can miss.
	n.Await("each tier to hold the flags", func() bool {
		n.Control(http.MethodPut, "documents/flags/7", `{"flags":[]}`)
		held := map[string]bool{}
		for _, tier := range state[wire.Inspection](t, n, "documents/flags/7").Tiers {
			held[tier.Tier] = tier.State == "document"
		}
		return held["redis"] && held["flags_redis"] && held["s3"]
	})
	if objects, _ := os.ReadDir(filepath.Join(s3.Dir, s3.Bucket, "configshield")); len(objects) == 0 {
		t.Error("the bucket has nothing under the prefix")
	}
	n.Await("a publish", func() bool { return n.Publish("phc_a", version(1)).Status == http.StatusOK })
	_, tag := tags(t, n.Config("phc_a"))
	awaitPurge(t, cdn, tag, time.Time{})
	if shown := want(t, n.Control(http.MethodGet, "config", ""), http.StatusOK, "b.example").Body; strings.Contains(shown, cloudflare.Token) || strings.Contains(shown, s3.SecretKey) {
		t.Errorf("a secret is in %s", shown)
	}

	n.Env = append(n.Env, "REMOTE_CONFIG_CDN_PURGE_ENDPOINT="+n.URL+"/config_shield/default/purge_cache")
	if out, exit := n.Run("", "validate"); exit == 0 || !strings.Contains(out, "loop") {
		t.Errorf("with the shield's own purge_cache as the endpoint: exit %d\n%s", exit, out)
	}
}
