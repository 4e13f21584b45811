package e2e

import (
	"bufio"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/configshield/configshield/internal/testing/testcaddy"
	"github.com/configshield/configshield/internal/testing/testenv"
)

func freeAddress(t *testing.T) string { return fmt.Sprint("127.0.0.1:", testenv.Port(t)) }

// A keptConn is a CDN's connection: it sends targets as they are, and never retries.
type keptConn struct {
	net.Conn
	in *bufio.Reader
}

func keepConn(t *testing.T, address string) keptConn {
	t.Helper()
	c, err := net.Dial("tcp", address)
	check(t, err)
	t.Cleanup(func() { _ = c.Close() })
	return keptConn{c, bufio.NewReader(c)}
}

// ask takes a method and a target, and then whole header lines.
func (c keptConn) ask(request string, header ...string) testcaddy.Reply {
	_ = c.SetDeadline(time.Now().Add(time.Minute))
	lines := slices.Concat([]string{request + " HTTP/1.1", "Host: shield.test"}, header, []string{"", ""})
	_, _ = io.WriteString(c, strings.Join(lines, "\r\n")) // a failure shows in the read
	resp, err := http.ReadResponse(c.in, &http.Request{Method: strings.Fields(request)[0]})
	if err != nil {
		return testcaddy.Reply{Body: err.Error()}
	}
	defer func() { _ = resp.Body.Close() }()
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		return testcaddy.Reply{Body: err.Error()}
	}
	return testcaddy.Reply{Status: resp.StatusCode, Header: resp.Header, Body: string(body)}
}

// Each port has a node to itself, so that both meet the same misses.
func TestBothPortsGiveTheSameReplies(t *testing.T) {
	t.Parallel()
	origin := testcaddy.StartOrigin(t)
	origin.SetConfig("phc_a", `{"text":"`+strings.Repeat("compressible ", 200)+`"}`)
	origin.SetConfig("phc_b", `{"sessionRecording":{"domains":["https://b.example"]}}`)
	var large strings.Builder
	for i := range 30_000 {
		fmt.Fprint(&large, i*i)
	}
	origin.SetConfig("phc_large", `{"text":"`+large.String()+`"}`)

	const ttls = " {\nbrowser_ttl 1m\ncdn_ttl 1h\n}"
	address := freeAddress(t)
	nodes := []*testcaddy.Node{
		testcaddy.Start(t, testcaddy.Config{Shield: origin.Source() + "revalidate 1h", Site: "remote_config" + ttls}),
		testcaddy.Start(t, testcaddy.Config{Shield: origin.Source() + "revalidate 1h\ndirect " + address + ttls}),
	}
	site, direct := keepConn(t, strings.TrimPrefix(nodes[0].URL, "http://")), keepConn(t, address)
	same := func(status int, request string, header ...string) testcaddy.Reply {
		t.Helper()
		expected, got := site.ask(request, header...), direct.ask(request, header...)
		if expected.Header.Get("Date") == "" || got.Header.Get("Date") == "" {
			t.Fatalf("%s %q: no date in %v or in %v", request, header, expected, got)
		}
		got.Header["Date"] = expected.Header["Date"]
		if got.Status != status || !reflect.DeepEqual(got, expected) {
			t.Errorf("%s %q, want %d\nsite:   %v %v\ndirect: %v %v", request, header, status, expected.Header, expected, got.Header, got)
		}
		return got
	}

	wantTier(t, same(200, "GET /remote_config/phc_a"), "source")
	for _, path := range []string{"/remote_config/phc_a", "/array/phc_a/config?ip=0&v=%zz", "/array/phc_a/config.js", "/remote_config/phc_large"} {
		tag := same(200, "GET "+path).Header.Get("Etag")
		for _, method := range []string{"GET ", "HEAD "} {
			for _, codings := range []string{"gzip", "br", "zstd", "gzip, deflate, br, zstd", "br;q=0, *", ""} {
				wantTier(t, same(200, method+path, "Accept-Encoding: "+codings), "memory")
			}
			same(304, method+path, "If-None-Match: "+tag)
			same(304, method+path, `if-none-match: "other"`, "If-None-Match: "+tag, "Accept-Encoding: br")
			same(200, method+path, `If-None-Match: "other"`, "Range: bytes=0-1", "Cookie: a=b")
		}
	}

	allowed := same(200, "GET /remote_config/phc_b", "Origin: https://b.example")
	for _, caller := range []string{"Referer: https://b.example/page", "User-Agent: posthog-ios/3"} {
		want(t, same(200, "GET /remote_config/phc_b", caller), 200, allowed.Body)
	}
	want(t, same(200, "GET /remote_config/phc_b", "Origin: https://c.example"), 200, `"sessionRecording":false`)
	want(t, same(200, "GET /array/phc_b/config.js"), 200, `"sessionRecording":false`)

	same(204, "OPTIONS /remote_config/phc_a", "Access-Control-Request-Headers: a, b", "Access-Control-Request-Headers: c")
	same(204, "OPTIONS /remote_config/a.b")
	same(200, "GET /remote_config/phc%5Fa/")
	same(200, "GET http://shield.test/remote_config/phc_a")
	for _, method := range []string{"GET ", "HEAD "} {
		same(404, method+"/remote_config/phc_nobody")
		same(404, method+"/remote_config/phs_secret")
		for _, path := range []string{"/remote_config/", "/remote_config/a.b", "/remote_config/a%2Fb", "//remote_config/phc_a", "/array/x/../phc_a/config", "/remote_config/é"} {
			same(400, method+path)
		}
	}
	for _, method := range []string{"POST", "PUT", "DELETE", "PURGE"} {
		same(405, method+" /remote_config/phc_a")
	}
	origin.Override(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusBadGateway) })
	same(503, "GET /remote_config/phc_new")
	same(200, "GET /remote_config/phc_a")

	var counted [2][]string
	for i, n := range nodes {
		for line := range strings.Lines(n.Do("GET", "http://"+n.Admin+"/metrics", "").Body) {
			if strings.HasPrefix(line, "configshield_reads_total") || strings.HasPrefix(line, "configshield_not_modified_total") {
				counted[i] = append(counted[i], line)
			}
		}
	}
	if !slices.Equal(counted[0], counted[1]) || !slices.ContainsFunc(counted[1], func(line string) bool {
		return strings.Contains(line, "not_modified") && strings.HasSuffix(line, " 16\n")
	}) {
		t.Errorf("the site counted\n%s\nand direct\n%s", counted[0], counted[1])
	}
}

func TestDirectServesNothingButConfigsAndReadiness(t *testing.T) {
	t.Parallel()
	origin, address := testcaddy.StartOrigin(t), freeAddress(t)
	origin.SetConfig("phc_a", version(1))
	origin.Set("theme", "phc_a", version(1))
	testcaddy.Start(t, testcaddy.Config{
		Shield: origin.Source() + "document theme\ndirect " + address,
		Site:   "remote_config\nflag_definitions\nshield_document /theme/* theme\nshield_api {\ntoken a-token-of-some-length\n}\nreverse_proxy " + origin.URL,
	})
	c := keepConn(t, address)
	for _, path := range []string{
		"/", "/metrics", "/remote_config/phc_a/events", "/flags/definitions?token=phc_a", "/theme/phc_a", "/static/array.js",
		"/config_shield/default/health", "/config_shield/default/ready", "/ready/../stats", "/ready/",
	} {
		for _, method := range []string{"GET ", "POST "} {
			want(t, c.ask(method+path, "Authorization: Bearer a-token-of-some-length"), http.StatusNotFound, "unknown_route")
		}
	}
	testenv.Eventually(t, "the node to be ready", func() bool { return c.ask("GET /ready").Status == http.StatusOK })
	want(t, c.ask("HEAD /ready"), http.StatusOK)
	want(t, c.ask("POST /ready"), http.StatusMethodNotAllowed)
	if origin.Requests() != 0 {
		t.Errorf("%d origin requests", origin.Requests())
	}
}

func TestDirectDropsNothingInAReload(t *testing.T) {
	t.Parallel()
	origin, address := testcaddy.StartOrigin(t), freeAddress(t)
	origin.SetConfig("phc_a", version(1))
	with := func(shield, port string) testcaddy.Config {
		return testcaddy.Config{Shield: origin.Source() + "revalidate 1h\n" + shield + "\ndirect " + address + " {\n" + port + "\n}"}
	}
	n := testcaddy.Start(t, with("", ""))
	idle := keepConn(t, address)
	wantLifetime := func(expected string) {
		t.Helper()
		if got := want(t, idle.ask("GET /remote_config/phc_a"), http.StatusOK).Header.Get("Cache-Control"); got != "public, max-age="+expected {
			t.Errorf("Cache-Control is %s, want %s seconds", got, expected)
		}
	}
	wantLifetime("300")

	var done atomic.Bool
	var wg sync.WaitGroup
	stop := func() { done.Store(true); wg.Wait() }
	defer stop()
	kept := keepConn(t, address)
	for _, get := range []func() testcaddy.Reply{
		func() testcaddy.Reply { return kept.ask("GET /remote_config/phc_a") },
		func() testcaddy.Reply {
			return n.Do("GET", "http://"+address+"/remote_config/phc_a", "", "Connection", "close")
		},
	} {
		wg.Go(func() {
			for !done.Load() {
				if reply := get(); reply.Body != version(1) || reply.Tier() != "memory" {
					t.Errorf("%v from %q", reply, reply.Tier())
					return
				}
			}
		})
	}
	check(t, n.Reload(with("", "browser_ttl 7s")))
	wantLifetime("7")
	check(t, n.Reload(with("memory 10MiB", "browser_ttl 8s\nmax_connections 500")))
	wantLifetime("8")

	taken, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	defer func() { _ = taken.Close() }()
	broken := with("", "browser_ttl 9s")
	broken.Sites = "http://" + taken.Addr().String() + " {\n}"
	if n.Reload(broken) == nil {
		t.Error("a reload to a port that is taken succeeded")
	}
	wantLifetime("8")
	stop()

	check(t, n.Reload(testcaddy.Config{Shield: origin.Source()}))
	if c, err := net.Dial("tcp", address); err == nil {
		_ = c.Close()
		t.Error("the port is still open")
	}
	n.Await("the kept connection to end", func() bool { return idle.ask("GET /ready").Status == 0 })
}

func TestDirectRefusesAnAddressThatItCannotHaveToItself(t *testing.T) {
	t.Parallel()
	n := testcaddy.Start(t, testcaddy.Config{})
	_, sitePort, _ := strings.Cut(strings.TrimPrefix(n.URL, "http://"), ":")
	address := freeAddress(t)
	for lines, cause := range map[string]string{
		"direct localhost:" + sitePort:              "already listens on",
		"direct " + address + "\ndirect " + address: "already listens on",
		"direct https://" + address:                 "put tls in its block",
		"direct 8081":                               "such as :8081",
		"direct udp/" + address:                     "such as :8081",
		"direct 127.0.0.1:8081-8082":                "one port",
		"direct {env.NOT_SET}":                      "NOT_SET",
	} {
		if err := n.Reload(testcaddy.Config{Shield: lines}); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%s: %v, want %q", lines, err, cause)
		}
	}
	want(t, n.Config("phc_a"), http.StatusNotFound)
}

func TestDirectServesThroughTheShutdownDelayAndThenDrains(t *testing.T) {
	t.Parallel()
	origin, address := testcaddy.StartOrigin(t), freeAddress(t)
	proceed := make(chan struct{})
	release := sync.OnceFunc(func() { close(proceed) })
	defer release()
	origin.Override(func(w http.ResponseWriter, _ *http.Request) {
		<-proceed
		_, _ = io.WriteString(w, version(1))
	})
	n := testcaddy.Start(t, testcaddy.Config{Shield: "source http " + origin.URL + " {\ntimeout 1m\n}\ndirect " + address, Global: "shutdown_delay 10s"})
	probe, slow, answered := keepConn(t, address), keepConn(t, address), make(chan testcaddy.Reply, 1)
	go func() { answered <- slow.ask("GET /remote_config/phc_a") }()
	n.Await("the fetch", func() bool { return origin.Requests() == 1 && probe.ask("GET /ready").Status == http.StatusOK })

	process, err := os.FindProcess(n.Pid())
	check(t, err)
	check(t, process.Signal(syscall.SIGTERM))
	n.Await("the node to say that it is leaving", func() bool { return probe.ask("GET /ready").Status == http.StatusServiceUnavailable })
	n.Await("the port to close", func() bool { return n.Do("GET", "http://"+address+"/ready", "").Status == 0 })
	release()
	want(t, <-answered, http.StatusOK, version(1))
	testenv.Eventually(t, "Caddy to exit", n.Exited)
}

func TestDirectHasCaddysCertificatesAndTheirRenewals(t *testing.T) {
	t.Parallel()
	origin, address, sitePort := testcaddy.StartOrigin(t), freeAddress(t), testenv.Port(t)
	origin.SetConfig("phc_a", version(1))
	config := testcaddy.Config{
		Shield: origin.Source() + "direct " + address + " {\ntls\n}",
		Global: "auto_https disable_redirects\nrenew_interval 1s\ndefault_sni a.test",
		// The second is due for renewal as soon as it is issued.
		Sites: fmt.Sprintf("a.test:%d {\ntls internal\n}\nb.test:%[1]d {\ntls {\nissuer internal\nrenewal_window_ratio 0.99999\n}\n}", sitePort),
	}
	n := testcaddy.Start(t, config)
	authority, err := os.ReadFile(filepath.Join(n.Dir, "caddy", "pki", "authorities", "local", "root.crt"))
	check(t, err)
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(authority)

	// certificate returns that of a connection which has served a config.
	certificate := func(config *tls.Config) (leaf *x509.Certificate) {
		t.Helper()
		config.RootCAs, config.NextProtos = roots, []string{"h2", "http/1.1"}
		n.Await("a certificate for "+config.ServerName, func() bool {
			c, err := tls.Dial("tcp", address, config)
			if err != nil {
				return false
			}
			defer func() { _ = c.Close() }()
			want(t, keptConn{c, bufio.NewReader(c)}.ask("GET /remote_config/phc_a"), http.StatusOK, version(1))
			if protocol := c.ConnectionState().NegotiatedProtocol; protocol != "http/1.1" {
				t.Errorf("the protocol is %q", protocol)
			}
			leaf = c.ConnectionState().PeerCertificates[0]
			return true
		})
		return leaf
	}
	named := certificate(&tls.Config{ServerName: "a.test"})
	if unnamed := certificate(&tls.Config{InsecureSkipVerify: true}); !unnamed.Equal(named) {
		t.Errorf("without a server name the certificate is for %v", unnamed.DNSNames)
	}
	first := certificate(&tls.Config{ServerName: "b.test"})
	n.Await("a renewal", func() bool { return !certificate(&tls.Config{ServerName: "b.test"}).Equal(first) })

	config.Sites += fmt.Sprintf("\nc.test:%d {\ntls internal\n}", sitePort)
	check(t, n.Reload(config))
	certificate(&tls.Config{ServerName: "c.test"})
}
