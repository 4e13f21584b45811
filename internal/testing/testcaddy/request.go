package testcaddy

import (
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/configshield/configshield/internal/testing/testenv"
)

const requestTimeout = time.Minute

// A Reply is a whole response. If there was none, Status is 0 and Body is the
// error, so that requests can be made from any goroutine.
type Reply struct {
	Status int
	Header http.Header
	Body   string
}

func (r Reply) String() string { return fmt.Sprintf("%d %.300s", r.Status, r.Body) }

// Tier returns the detail of the Cache-Status header.
func (r Reply) Tier() string {
	_, detail, _ := strings.Cut(r.Header.Get("Cache-Status"), "detail=")
	tier, _, _ := strings.Cut(detail, ";")
	return tier
}

func (n *Node) send(method, url, body string, header []string) (*http.Response, error) {
	req, err := http.NewRequestWithContext(n.tb.Context(), method, url, strings.NewReader(body))
	if err != nil {
		return nil, err
	}
	for pair := range slices.Chunk(header, 2) {
		req.Header.Add(pair[0], pair[1])
	}
	return n.client.Do(req)
}

// Do sends a request to a whole URL, with header names and values in turn.
func (n *Node) Do(method, url, body string, header ...string) Reply {
	resp, err := n.send(method, url, body, header)
	if err != nil {
		return Reply{Body: err.Error()}
	}
	defer func() { _ = resp.Body.Close() }()
	data, err := io.ReadAll(resp.Body)
	if err != nil {
		return Reply{Body: err.Error()}
	}
	return Reply{Status: resp.StatusCode, Header: resp.Header, Body: string(data)}
}

// Get asks the site for a path.
func (n *Node) Get(path string, header ...string) Reply {
	return n.Do(http.MethodGet, n.URL+path, "", header...)
}

// Config asks the site for a team's config.
func (n *Node) Config(token string, header ...string) Reply {
	return n.Get("/remote_config/"+token, header...)
}

// Control calls a route of the default shield's control API on the admin endpoint.
func (n *Node) Control(method, route, body string, header ...string) Reply {
	return n.Do(method, "http://"+n.Admin+"/config_shield/default/"+route, body, header...)
}

// Publish publishes a team's config.
func (n *Node) Publish(token, body string, header ...string) Reply {
	return n.Control(http.MethodPut, "documents/remote_config/"+token, body, header...)
}

// Refresh has a document loaded from the source.
func (n *Node) Refresh(document, key string) Reply {
	return n.Control(http.MethodPost, "documents/"+document+"/"+key+"/refresh", "")
}

// AwaitConfig waits until the node serves body for token.
func (n *Node) AwaitConfig(token, body string) {
	n.tb.Helper()
	testenv.Eventually(n.tb, fmt.Sprintf("%s to be %.100s", token, body), func() bool { return n.Config(token).Body == body })
}
