package production

import (
	"flag"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/configshield/configshield/internal/testing/testcaddy"
	"github.com/configshield/configshield/internal/testing/testenv"
)

var screenshots = flag.String("screenshots", "", "folder in which to save pictures of the demo")

func example(t *testing.T, path string) string {
	return filepath.Join(testenv.Root(t), "examples", path)
}

func portOf(url string) string { return url[strings.LastIndexByte(url, ':')+1:] }

func TestDemoShowsAChangeLive(t *testing.T) {
	t.Parallel()
	n := testcaddy.New(t, testcaddy.Config{})
	n.Env = []string{"DEMO_PORT=" + portOf(n.URL)}
	demo := filepath.Join(n.Dir, "examples", "demo")
	if err := os.CopyFS(demo, os.DirFS(example(t, "demo"))); err != nil {
		t.Fatal(err)
	}
	command := regexp.MustCompile(`go run ./cmd/caddy (.*)`).FindStringSubmatch(read(t, demo, "README.md"))
	n.StartCommand(n.Command(strings.Fields(command[1])...))
	browse(t, "demo.js", n.URL, filepath.Join(demo, "data", "remote_config", "phc_demo.json"), *screenshots)
}

func TestDeployedNodeRunsByTheCommandsOfItsUnit(t *testing.T) {
	t.Parallel()
	n := testcaddy.New(t, testcaddy.Config{})
	redis, origin, opsPort := testenv.StartRedis(t), testcaddy.StartOrigin(t), strconv.Itoa(testenv.Port(t))
	origin.SetConfig("phc_a", body(1))
	n.WriteCaddyfile(strings.Replace(read(t, example(t, "deploy/Caddyfile")), "\n{\n", "\n{\n\tdefault_bind 127.0.0.1\n", 1))
	unit := func(setting string) []string {
		line := regexp.MustCompile(`(?m)^` + setting + `=/usr/local/bin/caddy (.*)`).FindStringSubmatch(read(t, example(t, "deploy/configshield.service")))
		return strings.Fields(strings.ReplaceAll(line[1], "/etc/configshield/", ""))
	}

	// With Type=notify, systemd gives up on a service that does not report here.
	dir, err := os.MkdirTemp("", "notify") // t.TempDir can be too long for a socket
	if err != nil {
		t.Fatal(err)
	}
	defer os.RemoveAll(dir)
	notices, err := net.ListenPacket("unixgram", filepath.Join(dir, "socket"))
	if err != nil {
		t.Fatal(err)
	}
	defer notices.Close()
	n.Env = []string{
		"SOURCE_URL=" + origin.URL, "REDIS_URL=" + redis.URL, "SHIELD_TOKEN=a-s3cret-of-some-length", "SITE_ADDRESS=:" + portOf(n.URL), "OPS_PORT=" + opsPort,
		"NOTIFY_SOCKET=" + notices.LocalAddr().String(),
	}
	n.StartCommand(n.Command(unit("ExecStart")...))
	_ = notices.SetDeadline(time.Now().Add(time.Minute))
	for notice := make([]byte, 256); !strings.HasPrefix(string(notice), "READY=1"); {
		if _, _, err := notices.ReadFrom(notice); err != nil {
			t.Fatal(err)
		}
	}

	ops := "http://127.0.0.1:" + opsPort
	testenv.Eventually(t, "readiness", func() bool { return n.Do(http.MethodGet, ops+"/ready", "").Body == `{"ready":true}`+"\n" })
	n.AwaitConfig("phc_a", body(1))
	if output, exit := n.Run("", unit("ExecReload")...); exit != 0 {
		t.Fatal(output)
	}
	serves(t, n, "phc_a", body(1), "memory")
	if r := n.Do(http.MethodGet, ops+"/metrics", ""); !strings.Contains(r.Body, "configshield_reads_total") {
		t.Errorf("/metrics: %s", r)
	}
	const stats = "/config_shield/default/stats"
	for _, c := range []struct {
		url, token string
		want       int
	}{
		{ops + stats, "a-s3cret-of-some-length", http.StatusOK},
		{ops + stats, "", http.StatusUnauthorized},
		{ops + "/ready" + stats, "", http.StatusNotFound},
		{n.URL + stats, "a-s3cret-of-some-length", http.StatusNotFound},
		{n.URL + "/metrics", "", http.StatusNotFound},
	} {
		if r := n.Do(http.MethodGet, c.url, "", "Authorization", "Bearer "+c.token); r.Status != c.want {
			t.Errorf("%s with the token %q: %s", c.url, c.token, r)
		}
	}
}

func TestExampleCaddyfilesAreFormatted(t *testing.T) {
	t.Parallel()
	n := testcaddy.New(t, testcaddy.Config{})
	for _, path := range []string{"demo/Caddyfile", "deploy/Caddyfile"} {
		if output, _ := n.Run("", "fmt", example(t, path)); output != read(t, example(t, path)) {
			t.Errorf("caddy fmt makes of %s:\n%s", path, output)
		}
	}
}

func TestRunbookCoversEveryAlert(t *testing.T) {
	runbook := read(t, testenv.Root(t), "docs", "reference", "runbook.md")
	alerts := regexp.MustCompile(`- alert: (\w+)`).FindAllStringSubmatch(read(t, example(t, "monitoring/alerts.yml")), -1)
	if len(alerts) == 0 {
		t.Fatal("found no alert")
	}
	for _, alert := range alerts {
		if !strings.Contains(runbook, "`"+alert[1]+"`") {
			t.Errorf("docs/reference/runbook.md does not cover %s", alert[1])
		}
	}
}
