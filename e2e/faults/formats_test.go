//go:build linux

package faults

import (
	"flag"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/hypercache/s3tier"
	"github.com/configshield/configshield/internal/cachetag"
	"github.com/configshield/configshield/internal/testing/standin/cloudflare"
	"github.com/configshield/configshield/internal/testing/testcaddy"
	"github.com/configshield/configshield/internal/testing/testenv"
	"github.com/configshield/configshield/internal/wire"
)

// Each folder of samples is what one release left in Redis, in S3 and on disk.
// Users have such data, so a folder is never changed or removed; a release that
// stores anything differently adds one with
//
//	go test ./e2e/faults -run TestStoredSamples -add-samples <name>
var addSamples = flag.String("add-samples", "", "store this release's samples in a new folder of this name")

const (
	samplesDir = "testdata/stored"
	// The samples are written and read under a ttl of two centuries.
	sampleSettings = "document remote_config {\nttl 1752000h\n}\nrevalidate 1752000h\n"
	// Bodies above a size are stored compressed, so there is one of each.
	publishedSample = `{"from":"a publish"}`
)

var fetchedSample = teamBody("phc_fetched")

func TestStoredSamplesStillOpen(t *testing.T) {
	if *addSamples != "" {
		writeSamples(t, filepath.Join(samplesDir, *addSamples))
	}
	releases, err := os.ReadDir(samplesDir)
	check(t, err)
	for _, release := range releases {
		dir := filepath.Join(samplesDir, release.Name())
		t.Run(release.Name()+"/redis", func(t *testing.T) {
			redis := testenv.StartRedis(t)
			eachSample(t, filepath.Join(dir, "redis"), func(key string, value []byte) error { return redis.Client.Set(t.Context(), key, value, 0).Err() })
			wantSamples(t, "redis", testcaddy.Redis(redis.URL), "")
		})
		t.Run(release.Name()+"/s3", func(t *testing.T) {
			s3 := testenv.StartS3(t)
			bucket := openBucket(t, s3)
			eachSample(t, filepath.Join(dir, "s3"), func(key string, value []byte) error {
				return bucket.Put(t.Context(), key, hypercache.Item{Value: value})
			})
			wantSamples(t, "s3", testcaddy.S3(s3), "")
		})
		t.Run(release.Name()+"/disk", func(t *testing.T) { wantSamples(t, "disk", "", filepath.Join(dir, "disk")) })
		t.Run(release.Name()+"/note", func(t *testing.T) { wantNoteReplayed(t, filepath.Join(dir, "disk")) })
	}
}

// wantSamples reads the samples from one tier, with the source failing.
func wantSamples(t *testing.T, tier, settings, disk string) {
	origin := testcaddy.StartOrigin(t)
	origin.Override(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusBadGateway) })
	n := startOnDisk(t, origin.Source()+settings, disk)
	wantTeam(t, n, "phc_fetched", tier)
	want(t, n.Config("phc_published"), http.StatusOK, publishedSample)
	want(t, n.Config("phc_removed"), http.StatusNotFound)
	want(t, n.Config("phc_cleared"), http.StatusServiceUnavailable)
	for token, facts := range map[string]string{
		"phc_fetched":   "document, version 2, published false",
		"phc_published": "document, version 2, published true",
		"phc_removed":   "removed, version 2, published false",
		"phc_cleared":   "cleared, version 2, published true",
	} {
		c := copyIn(t, n, tier, "documents/remote_config/"+token)
		if got := fmt.Sprintf("%s, version %d, published %t", c.State, c.Version, c.Published); got != facts {
			t.Errorf("%s is %s %s, want %s", token, got, c.Error, facts)
		}
	}
	want(t, n.Control(http.MethodGet, "version", ""), http.StatusOK, `"latest":4`, `"rolled_back":[3]`,
		`"completed":[{"version":2,"percent":100}]`, `"open":{"version":4,"document":"remote_config","keys":["phc_other"],"percent":25}`)
}

// wantNoteReplayed starts on a disk that owes the fleet a refresh and a purge.
// Nobody asks for the document, and the source has what the disk does, so only
// the note can cause either.
func wantNoteReplayed(t *testing.T, disk string) {
	origin, redis, cdn := testcaddy.StartOrigin(t), testenv.StartRedis(t), cloudflare.Start(t, cloudflare.Options{})
	origin.SetConfig("phc_noted", `{"v":2}`)
	n := startOnDisk(t, origin.Source()+testcaddy.Redis(redis.URL)+purgeSettings(cdn), disk)
	n.Await("the refresh and the purge", func() bool {
		return redisKeyOf(t, redis, "phc_noted") != "" && len(cdn.Purged(cachetag.Key("default", "phc_noted"))) > 0
	})
	n.Await("the note to go", func() bool { return len(filesIn(filepath.Join(n.StateDir(), "cache", "notes"))) == 0 })
}

func startOnDisk(t *testing.T, settings, disk string) *testcaddy.Node {
	n := testcaddy.New(t, testcaddy.Config{Shield: sampleSettings + settings})
	if disk != "" {
		check(t, os.CopyFS(filepath.Join(n.StateDir(), "cache"), os.DirFS(disk)))
	}
	n.Start()
	return n
}

func purgeSettings(cdn *cloudflare.StandIn) string {
	return fmt.Sprintf("purge cloudflare {\nzone %s\napi_token %s\nbase_url %s\n}\n", cloudflare.Zone, cloudflare.Token, cdn.BaseURL)
}

func openBucket(t *testing.T, s3 *testenv.S3) *s3tier.Tier {
	bucket, err := s3tier.New(s3tier.Options{Endpoint: s3.Endpoint, Bucket: s3.Bucket, Region: s3.Region, AccessKey: s3.AccessKey, SecretKey: s3.SecretKey})
	check(t, err)
	t.Cleanup(bucket.Close)
	return bucket
}

// eachSample reads a folder whose files are named for their escaped keys.
func eachSample(t *testing.T, dir string, put func(key string, value []byte) error) {
	for _, path := range filesIn(dir) {
		key, err := url.QueryUnescape(filepath.Base(path))
		check(t, err)
		value, err := os.ReadFile(path)
		check(t, err)
		check(t, put(key, value))
	}
}

func writeSamples(t *testing.T, dir string) {
	check(t, os.MkdirAll(samplesDir, 0o755))
	check(t, os.Mkdir(dir, 0o755))
	origin, redis, s3 := testcaddy.StartOrigin(t), testenv.StartRedis(t), testenv.StartS3(t)
	n := startOnDisk(t, origin.Source()+testcaddy.Redis(redis.URL)+testcaddy.S3(s3)+purgeSettings(cloudflare.Start(t, cloudflare.Options{})), "")
	do := func(method, route, body string) { want(t, n.Control(method, route, body), http.StatusOK) }
	refresh := func(token, body string) {
		origin.SetConfig(token, body)
		do(http.MethodPost, "documents/remote_config/"+token+"/refresh", "")
	}
	for _, step := range []string{"bump", "complete", "bump", "rollback"} {
		do(http.MethodPost, "version/"+step, "")
	}
	do(http.MethodPost, "version/bump", `{"document":"remote_config","teams":["phc_other"],"percent":25}`)
	refresh("phc_fetched", fetchedSample)
	refresh("phc_removed", `{}`)
	refresh("phc_removed", "")
	refresh("phc_noted", `{"v":1}`)
	do(http.MethodPut, "documents/remote_config/phc_published", publishedSample)
	do(http.MethodDelete, "documents/remote_config/phc_cleared", "")

	bucket := openBucket(t, s3)
	save := func(tier, key string, value []byte, err error) {
		check(t, err)
		check(t, os.MkdirAll(filepath.Join(dir, tier), 0o755))
		check(t, os.WriteFile(filepath.Join(dir, tier, url.QueryEscape(key)), value, 0o644))
	}
	for _, key := range redis.Client.Keys(t.Context(), redisPrefix+"live/*").Val() {
		value, err := redis.Client.Get(t.Context(), key).Bytes()
		save("redis", key, value, err)
		key = s3Prefix + strings.TrimPrefix(key, redisPrefix)
		value, err = bucket.Get(t.Context(), key)
		save("s3", key, value, err)
	}

	n.Await("the outbox to be empty", func() bool { return ask[wire.Purges](t, n, "purges").Depth == 0 })
	redis.Stop()
	refresh("phc_noted", `{"v":2}`)
	n.Stop()
	check(t, os.CopyFS(filepath.Join(dir, "disk"), os.DirFS(filepath.Join(n.StateDir(), "cache"))))
}
