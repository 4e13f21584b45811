package e2e

import (
	"compress/gzip"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/configshield/configshield/internal/testing/testcaddy"
	"github.com/configshield/configshield/internal/testing/testenv"
)

// want fails unless a reply has that status and its body holds each part.
func want(t *testing.T, reply testcaddy.Reply, status int, parts ...string) testcaddy.Reply {
	t.Helper()
	if reply.Status != status {
		t.Fatalf("got %v, want %d", reply, status)
	}
	for _, part := range parts {
		if !strings.Contains(reply.Body, part) {
			t.Fatalf("got %v, want %s in it", reply, part)
		}
	}
	return reply
}

func wantTier(t *testing.T, reply testcaddy.Reply, tier string) {
	t.Helper()
	if want(t, reply, http.StatusOK).Tier() != tier {
		t.Fatalf("Cache-Status is %q, want %s", reply.Header.Get("Cache-Status"), tier)
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func writeFile(t *testing.T, path, content string) {
	t.Helper()
	check(t, os.MkdirAll(filepath.Dir(path), 0o700))
	check(t, os.WriteFile(path, []byte(content), 0o600))
}

func decode[T any](t *testing.T, text string) (value T) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		t.Fatalf("%v in %s", err, text)
	}
	return value
}

func TestQuickStart(t *testing.T) {
	root := testenv.Root(t)
	n := testcaddy.New(t, testcaddy.Config{})
	caddyfile, err := os.ReadFile(filepath.Join(root, "Caddyfile"))
	check(t, err)
	n.WriteCaddyfile(strings.Replace(string(caddyfile), ":8080 {", n.URL+" {\nbind 127.0.0.1", 1))
	check(t, os.CopyFS(filepath.Join(n.Dir, "examples", "data"), os.DirFS(filepath.Join(root, "examples", "data"))))
	n.Start()

	etag := want(t, n.Config("phc_demo"), http.StatusOK, "supportedCompression").Header.Get("ETag")
	want(t, n.Config("phc_demo", "If-None-Match", etag), http.StatusNotModified)
	if readme, _ := os.ReadFile(filepath.Join(root, "README.md")); !strings.Contains(string(readme), etag) {
		t.Errorf("the README's second curl does not send %s", etag)
	}
	want(t, n.Config("phc_nobody"), http.StatusNotFound, `"error"`)
	want(t, n.Config("not%20a%20token"), http.StatusBadRequest, `"error"`)
}

func TestSavedFileIsServedHoweverItIsSaved(t *testing.T) {
	data := t.TempDir()
	folder := filepath.Join(data, "remote_config")
	file := filepath.Join(folder, "phc_a.json")
	writeFile(t, file, `{"v": 1}`)
	n := testcaddy.Start(t, testcaddy.Config{Shield: "source dir " + data + "\nrevalidate 1h"})
	etag := want(t, n.Config("phc_a"), http.StatusOK).Header.Get("ETag")

	writeFile(t, file, "{\r\n  \"v\": 2,\r\n  oops")
	n.Await("the fault to be logged", func() bool {
		return strings.Contains(n.Log(), "phc_a.json") && strings.Contains(n.Log(), "line 3, column 3")
	})
	want(t, n.Config("phc_a", "If-None-Match", etag), http.StatusNotModified)

	writeFile(t, file, "\xff\xfe{\x00\"\x00v\x00\"\x00:\x002\x00}\x00\r\x00\n\x00")
	n.AwaitConfig("phc_a", `{"v":2}`)

	writeFile(t, file+".tmp", "\xef\xbb\xbf"+`{"v": 9007199254740993, "text": "Größe 尺寸"}`)
	check(t, os.Rename(file+".tmp", file))
	n.AwaitConfig("phc_a", `{"text":"Größe 尺寸","v":9007199254740993}`)

	// As the kubelet updates a ConfigMap.
	for version := range 2 {
		name := fmt.Sprint("..v", version)
		writeFile(t, filepath.Join(folder, name, "phc_b.json"), fmt.Sprintf(`{"v":%d}`, version))
		check(t, os.Symlink(name, filepath.Join(folder, "..data_tmp")))
		check(t, os.Rename(filepath.Join(folder, "..data_tmp"), filepath.Join(folder, "..data")))
		if version == 0 {
			check(t, os.Symlink("..data/phc_b.json", filepath.Join(folder, "phc_b.json")))
		}
		n.AwaitConfig("phc_b", fmt.Sprintf(`{"v":%d}`, version))
	}

	check(t, os.Remove(file))
	n.Await("the team to go", func() bool { return n.Config("phc_a").Status == http.StatusNotFound })
}

func TestEachTierAnswersWhenThoseAboveCannot(t *testing.T) {
	origin, redis, s3 := testcaddy.StartOrigin(t), testenv.StartRedis(t), testenv.StartS3(t)
	origin.SetConfig("phc_a", `{"v":1}`)
	config := testcaddy.Config{Shield: origin.Source() + testcaddy.Redis(redis.URL) + testcaddy.S3(s3) + "revalidate 1h"}
	first := testcaddy.Start(t, config)
	wantTier(t, first.Config("phc_a"), "source")
	wantTier(t, first.Config("phc_a"), "memory")
	first.Stop()

	second := testcaddy.Start(t, config)
	wantTier(t, second.Config("phc_a"), "redis")
	second.Stop()
	for _, key := range redis.Client.Keys(t.Context(), "*").Val() {
		if !strings.HasPrefix(key, "configshield:default:") {
			t.Errorf("Redis holds %s", key)
		}
	}

	redis.Stop()
	wantTier(t, testcaddy.Start(t, config).Config("phc_a"), "s3")
	if origin.Requests() != 1 {
		t.Errorf("%d origin requests", origin.Requests())
	}

	s3.Stop()
	origin.Override(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusBadGateway) })
	config.Shield += "\nupkeep {\nsave_every off\n}"
	second.Configure(config)
	second.Start()
	wantTier(t, second.Config("phc_a"), "disk")
	reply := want(t, second.Config("phc_unseen"), http.StatusServiceUnavailable)
	if reply.Header.Get("Retry-After") == "" || reply.Header.Get("Cache-Control") != "no-store" {
		t.Errorf("%v", reply.Header)
	}
}

func TestThousandColdRequestsMakeOneOriginRequestWithNothingOfTheirs(t *testing.T) {
	origin := testcaddy.StartOrigin(t)
	origin.Override(func(w http.ResponseWriter, r *http.Request) {
		if strings.Contains(fmt.Sprint(r.URL, r.Header), "mine") || r.Method != http.MethodGet {
			t.Errorf("the origin got %s %s %v", r.Method, r.URL, r.Header)
		}
		w.Header().Set("Set-Cookie", "origin=1")
		w.Header().Set("Content-Encoding", "gzip")
		zw := gzip.NewWriter(w)
		_, _ = io.WriteString(zw, `{"v": 1}`)
		_ = zw.Close()
	})
	n := testcaddy.Start(t, testcaddy.Config{Shield: origin.Source()})
	var wg sync.WaitGroup
	for i := range 1000 {
		wg.Go(func() {
			reply := n.Get(fmt.Sprint("/array/phc_a/config?_=mine", i), "Cookie", "mine", "Authorization", "mine",
				"If-None-Match", `"mine"`, "Range", "bytes=0-1", "Origin", "https://mine.example", "Cache-Control", "no-cache")
			if reply.Body != `{"v":1}` || reply.Header.Get("Set-Cookie") != "" {
				t.Errorf("%v %v", reply, reply.Header)
			}
		})
	}
	wg.Wait()
	if origin.Requests() != 1 {
		t.Errorf("%d origin requests", origin.Requests())
	}
}

func TestHandlersFitInWithCaddysOwn(t *testing.T) {
	data := t.TempDir()
	body := `{"text":"` + strings.Repeat("long ", 500) + `"}`
	writeFile(t, filepath.Join(data, "remote_config", "phc_a.json"), body)
	writeFile(t, filepath.Join(data, "theme", "acme.json"), `["dark"]`)
	n := testcaddy.Start(t, testcaddy.Config{
		Shield: "source dir " + data + "\ndocument theme",
		Site: `handle {
				respond "next handler"
			}
			encode gzip
			log
			remote_config {
				browser_ttl {env.TTL}
			}
			shield_document /themes/* theme`,
	}, "TTL=90s")

	want(t, n.Get("/array/phc_a/array.js"), http.StatusOK, "next handler")
	want(t, n.Get("/themes/acme"), http.StatusOK, `["dark"]`)
	reply := want(t, n.Config("phc_a", "Accept-Encoding", "gzip"), http.StatusOK)
	zr, err := gzip.NewReader(strings.NewReader(reply.Body))
	check(t, err)
	if plain, _ := io.ReadAll(zr); string(plain) != body {
		t.Errorf("unpacked once, the body is %.50q", plain)
	}
	if got := reply.Header.Get("Cache-Control"); got != "public, max-age=90" {
		t.Errorf("Cache-Control: %s", got)
	}
	strong := strings.TrimPrefix(reply.Header.Get("ETag"), "W/")
	want(t, n.Config("phc_a", "Accept-Encoding", "gzip", "If-None-Match", strong), http.StatusNotModified)
	n.Await("the access log", func() bool { return strings.Contains(n.Log(), `"shield_tier":"memory","shield_stale":false`) })
}

func TestAHeaderRewrittenOnOneRouteStaysAsItWasOnOthers(t *testing.T) {
	n := testcaddy.Start(t, testcaddy.Config{Site: `route {
		header /array/* >Cache-Control max-age changed-max-age
		timeouts {
			write_timeout 30s
		}
		remote_config
	}`})
	want(t, n.Control(http.MethodPut, "documents/remote_config/phc_a", `{}`), http.StatusOK)
	for range 3 {
		for path, header := range map[string]string{"/array/phc_a/config": "public, changed-max-age=300", "/remote_config/phc_a": "public, max-age=300"} {
			if got := want(t, n.Get(path), http.StatusOK).Header.Get("Cache-Control"); got != header {
				t.Errorf("%s has Cache-Control: %s", path, got)
			}
		}
	}
}

func TestTwoShieldsShareNothing(t *testing.T) {
	redis := testcaddy.Redis(testenv.StartRedis(t).URL)
	n := testcaddy.Start(t, testcaddy.Config{
		Shield: redis, Global: "config_shield other {\n" + redis + "}",
		Site: "remote_config /array/* other\nremote_config",
	})
	want(t, n.Control(http.MethodPut, "documents/remote_config/phc_a", `{}`), http.StatusOK)
	want(t, n.Config("phc_a"), http.StatusOK)
	want(t, n.Get("/array/phc_a/config"), http.StatusNotFound)
}
