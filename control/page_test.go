package control_test

import (
	"bufio"
	"flag"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/configshield/configshield/internal/testing/standin/cloudflare"
	"github.com/configshield/configshield/internal/testing/testcaddy"
	"github.com/configshield/configshield/internal/testing/testenv"
)

var screenshots = flag.String("screenshots", "", "folder in which to save pictures of the status page")

// The steps and their checks are in testdata/page.js.
func TestStatusPageInABrowser(t *testing.T) {
	modules, chromium, nodeJS := testenv.NodeModules(t), testenv.Tool(t, "chromium"), testenv.Tool(t, "node")
	origin, cdn := testcaddy.StartOrigin(t), cloudflare.Start(t, cloudflare.Options{Plan: "enterprise"})
	const token = "phc_Xk3v9QzLw8RtY2mNb6JpHs4DcF7gAe1UoViB5yKq0Wn"
	config := testcaddy.Config{
		Shield: testcaddy.Redis(testenv.StartRedis(t).URL) + origin.Source() + "\npurge cloudflare {\nzone " + cloudflare.Zone + "\napi_token " + cloudflare.Token + "\nbase_url " + cdn.BaseURL + "\n}",
		Site:   "remote_config\nhandle_path /ops/* {\nshield_api {\ntoken a-s3cret-of-some-length\n}\n}",
	}
	node := testcaddy.Start(t, config)
	config.Shield += "\nmemory 64MiB"
	other := testcaddy.Start(t, config)
	// A team's words reach the page in a diff and in the complaint about phc_bad,
	// and an author's in a change.
	const markup = `<img src=x onerror=a>`
	origin.SetConfig(token, `{"v":1,"surveys":[]}`)
	node.Config(token)
	by := url.Values{"author": {markup}, "message": {markup + strings.Repeat("long", 30)}}
	other.Control(http.MethodPut, "documents/remote_config/phc_b?"+by.Encode(), `{}`)
	origin.SetConfig(token, `{"v":2,"surveys":[],"`+markup+`":"`+markup+strings.Repeat("long", 30)+`"}`)
	origin.SetConfig("phc_bad", `{"`+markup+`":1,"`+markup+`":2}`)

	relay := node.Command("shield", "page", "--address", node.Admin)
	printed, stdout, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer printed.Close()
	relay.Stdout = stdout
	testenv.StartProcess(t, relay)
	stdout.Close()
	relayed := strings.TrimSpace(must(bufio.NewReader(printed).ReadString('\n')))

	var traffic sync.WaitGroup
	t.Cleanup(traffic.Wait)
	traffic.Go(func() {
		for pace := time.Tick(50 * time.Millisecond); t.Context().Err() == nil; <-pace {
			node.Config(token)
		}
	})

	browser := exec.CommandContext(t.Context(), nodeJS, "testdata/page.js", chromium,
		relayed, "http://"+node.Admin+"/config_shield/default/", node.URL+"/ops/config_shield/default", other.URL, token, markup, *screenshots)
	browser.Env = append(os.Environ(), "NODE_PATH="+modules)
	if output, err := browser.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}

	// The relay passes on no more than the page needs.
	for _, r := range []testcaddy.Reply{
		node.Do(http.MethodPost, relayed+"version/bump", ""),
		node.Do(http.MethodDelete, relayed+"documents/remote_config/phc_a", ""),
		node.Do(http.MethodPost, relayed+"revert", `{"since":"1h"}`),
		node.Do(http.MethodGet, relayed+"config", ""),
		node.Do(http.MethodGet, relayed+"../../config/", ""),
		node.Do(http.MethodGet, relayed[:len(relayed)-2]+"/stats", ""),
	} {
		if r.Status != http.StatusNotFound {
			t.Errorf("the relay answered %s", r)
		}
	}
}
