package direct

import (
	"bufio"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/configshield/configshield/internal/testing/testenv"
)

var badRequests = map[string]string{
	"no version":            "GET /\r\nHost: a\r\n\r\n",
	"another version":       "GET / HTTP/2.0\r\nHost: a\r\n\r\n",
	"a TLS hello":           "\x16\x03\x01\x02\x00\x01\r\n\r\n",
	"no host":               "GET / HTTP/1.1\r\n\r\n",
	"two hosts":             "GET / HTTP/1.1\r\nHost: a\r\nHost: b\r\n\r\n",
	"a bad host":            "GET / HTTP/1.1\r\nHost: a/b\r\n\r\n",
	"a bad escape":          "GET /%zz HTTP/1.1\r\nHost: a\r\n\r\n",
	"a space in the target": "GET /a b HTTP/1.1\r\nHost: a\r\n\r\n",
	"no colon":              "GET / HTTP/1.1\r\nHost: a\r\nOrigin\r\n\r\n",
	"a space in a name":     "GET / HTTP/1.1\r\nHost: a\r\nContent Length: 5\r\n\r\n",
	"a space after a name":  "GET / HTTP/1.1\r\nHost: a\r\nContent-Length : 5\r\n\r\n",
	"a NUL in a value":      "GET / HTTP/1.1\r\nHost: a\r\nOrigin: a\x00b\r\n\r\n",
	"a bare CR":             "GET / HTTP/1.1\r\nHost: a\r\nOrigin: a\rb: c\r\n\r\n",
	"a bare LF":             "GET / HTTP/1.1\r\nHost: a\nOrigin: b\r\n\r\n",
	"a bare LF after GET":   "GET / HTTP/1.1\nHost: a\r\n\r\n",
	"a bare LF at the end":  "GET / HTTP/1.1\r\nHost: a\r\n\n",
	"a folded line":         "GET / HTTP/1.1\r\nHost: a\r\nOrigin: b\r\n c\r\n\r\n",
	"a line folded by tab":  "GET / HTTP/1.1\r\nHost: a\r\nOrigin: b\r\n\tc\r\n\r\n",
	"two lengths":           "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 0\r\nContent-Length: 5\r\n\r\n",
	"a signed length":       "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: +0\r\n\r\n",
	"a length and a coding": "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 0\r\ntransfer-encoding: chunked\r\n\r\n0\r\n\r\n",
	"the identity coding":   "POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: identity\r\n\r\n",
	"two codings":           "POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n",
	"a coding in HTTP/1.0":  "POST / HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
	"a GET with a body":     "GET / HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\n\r\nx",
	"a GET with chunks":     "GET / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
}

func TestABadRequestIsRefusedAndNothingAfterItIsRead(t *testing.T) {
	for name, text := range badRequests {
		t.Run(name, func(t *testing.T) {
			c := dial(t, start(t, settingsOf(echoPath))).send(text + get("/next"))
			if resp, _ := c.want(http.StatusBadRequest); !resp.Close || resp.Header.Get("Cache-Control") != "no-store" {
				t.Errorf("closes: %v; header: %v", resp.Close, resp.Header)
			}
			c.wantClosed()
		})
	}
}

func TestABodyIsNeitherAskedForNorTakenForARequest(t *testing.T) {
	s := start(t, settingsOf(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusMethodNotAllowed) }))
	inner := get("/inner")
	for _, rest := range []string{
		fmt.Sprintf("Content-Length: %d\r\n\r\n%s", len(inner), inner),
		"Content-Length: 100000\r\n\r\n" + strings.Repeat("x", 100_000),
		"Content-Length: 999999999999\r\n\r\n",
		"Content-Length: 5\r\nExpect: 100-continue\r\n\r\n",
		"Transfer-Encoding: chunked\r\n\r\n",
	} {
		c := dial(t, s).send("POST / HTTP/1.1\r\nHost: a\r\n" + rest)
		c.want(http.StatusMethodNotAllowed)
		// A reset in place of the end could have cost a far client the reply.
		if _, err := c.in.ReadByte(); !errors.Is(err, io.EOF) {
			t.Errorf("%.40q ends with %v", rest, err)
		}
	}
}

func TestAHeaderMayArriveByteByByte(t *testing.T) {
	c := dial(t, start(t, settingsOf(echoPath)))
	text := "GET /long HTTP/1.1\r\nHost: a\r\nCookie: " + strings.Repeat("x", firstBuffer) + "\r\n\r\n" + get("/short")
	for i := range text {
		c.send(text[i : i+1])
	}
	for _, path := range []string{"/long", "/short"} {
		if _, body := c.want(http.StatusOK); body != path {
			t.Errorf("%q for %s", body, path)
		}
	}
}

func TestKeptConnectionsServeRequestsInOrder(t *testing.T) {
	c := dial(t, start(t, settingsOf(echoPath)))
	c.send(get("/1") + "GET /2 HTTP/1.1\r\nHost: a\r\nContent-Length: 0\r\n\r\n" + "GET /3 HTTP/1.0\r\nConnection: keep-alive\r\n\r\n" + "GET /4 HTTP/1.0\r\n\r\n")
	for _, path := range []string{"/1", "/2", "/3", "/4"} {
		if _, body := c.want(http.StatusOK); body != path {
			t.Errorf("%q for %s", body, path)
		}
	}
	c.wantClosed()
}

func TestAReplyIsWholeThoughTheSocketTakesItInParts(t *testing.T) {
	for _, size := range []int{0, maxJoined, maxJoined + 1, 32 << 20} {
		body := make([]byte, size)
		_, _ = rand.Read(body)
		c := dial(t, start(t, settingsOf(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(body) })))
		for range 2 {
			if _, got := c.send(get("/")).want(http.StatusOK); got != string(body) {
				t.Errorf("a body of %d bytes arrived as %d others", size, len(got))
			}
		}
	}
}

func TestAHeaderHasABound(t *testing.T) {
	s := start(t, settingsOf(echoPath))
	of := func(size int) string {
		const frame = "GET / HTTP/1.1\r\nHost: a\r\nCookie: \r\n\r\n"
		return strings.Replace(frame, "Cookie: ", "Cookie: "+strings.Repeat("x", size-len(frame)), 1)
	}
	dial(t, s).send(of(maxHeader)).want(http.StatusOK)
	lines := func(n int) string { return "GET / HTTP/1.1\r\nHost: a\r\n" + strings.Repeat("a:\r\n", n-3) + "\r\n" }
	dial(t, s).send(lines(maxLines)).want(http.StatusOK)
	for _, text := range []string{of(maxHeader + 1), lines(maxLines + 1)} {
		c := dial(t, s).send(text)
		c.want(http.StatusRequestHeaderFieldsTooLarge)
		c.wantClosed()
	}
}

func TestAPanicEndsOneRequest(t *testing.T) {
	s := start(t, settingsOf(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Tag", "a")
		if echoPath(w, r); r.URL.Path == "/panic" {
			panic("on purpose")
		}
	}))
	other, c := dial(t, s), dial(t, s)
	other.wantEcho("/before")
	resp, body := c.send(get("/panic")).want(http.StatusInternalServerError)
	if resp.Header.Get("Cache-Tag") != "" || strings.Contains(body, "panic") || strings.Contains(body, "purpose") {
		t.Errorf("%v %s", resp.Header, body)
	}
	c.wantClosed()
	other.wantEcho("/after")
}

func TestAHeaderCannotSplitAReply(t *testing.T) {
	s := start(t, settingsOf(func(w http.ResponseWriter, r *http.Request) { w.Header().Set("Cache-Tag", r.URL.Path) }))
	for _, path := range []string{"/a%0Ab:c", "/a%0Db:c"} {
		dial(t, s).send(get(path)).want(http.StatusInternalServerError)
	}
}

func TestShutdownClosesIdleConnectionsAndWaitsForReplies(t *testing.T) {
	proceed := make(chan struct{})
	s := start(t, settingsOf(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/slow" {
			<-proceed
		}
		echoPath(w, r)
	}))
	kept, busy := dial(t, s), dial(t, s).send(get("/slow"))
	kept.wantEcho("/")
	testenv.Eventually(t, "the slow request", func() bool { return s.phases()[handling] == 1 })

	ended := make(chan error)
	go func() { ended <- s.Shutdown(context.Background()) }()
	kept.wantClosed()
	select {
	case err := <-ended:
		t.Fatalf("the shutdown did not wait: %v", err)
	case proceed <- struct{}{}:
	}
	if resp, _ := busy.want(http.StatusOK); !resp.Close {
		t.Error("the last reply does not say that the connection ends")
	}
	if err := <-ended; err != nil {
		t.Error(err)
	}
}

func TestShutdownClosesEverythingWhenItsTimeIsUp(t *testing.T) {
	s := start(t, settingsOf(func(http.ResponseWriter, *http.Request) { <-t.Context().Done() }))
	c := dial(t, s).send(get("/"))
	testenv.Eventually(t, "the request", func() bool { return s.phases()[handling] == 1 })
	up, cancel := context.WithCancel(t.Context())
	cancel()
	if err := s.Shutdown(up); !errors.Is(err, context.Canceled) {
		t.Errorf("Shutdown: %v", err)
	}
	c.wantClosed()
}

func describe(r *http.Request) string {
	text := fmt.Sprintf("%q %q %q", r.Method, r.URL.Path, r.URL.RawPath)
	for _, name := range RequestHeaders {
		values := slices.Clone(r.Header[name])
		if name == "User-Agent" && len(values) > 0 {
			// Of several, fasthttp keeps the last, unless that is empty.
			values = slices.DeleteFunc(values[len(values)-1:], func(v string) bool { return v == "" })
		}
		text += fmt.Sprintf(" %q", values)
	}
	return text
}

// The exchanges are used again, so this also finds what one request leaves for the next.
func FuzzAHandlerSeesWhatNetHTTPWouldShowIt(f *testing.F) {
	for _, text := range badRequests {
		f.Add(text)
	}
	for _, target := range []string{"/a/b.js?c=%zz", "/a%2Fb", "/a%41", "//a/../b", "/a;b!", "/é", "http://b/a", "/a#b"} {
		f.Add(get(target))
	}
	f.Add("\r\nGET / HTTP/1.1\r\nHost: a\r\nCookie: c\r\nOrigin: first\r\nOrigin: second\r\n\r\n")
	f.Add("OPTIONS * HTTP/1.1\r\nHost: a\r\n\r\n")
	f.Add("GET / HTTP/1.1\r\nhost: a\r\nif-none-match: 1\r\nCookie: a=b\r\nIF-NONE-MATCH:2 \r\nuser-agent: c\r\nOrigin:\r\n\r\n")
	f.Add("GET / HTTP/1.1\r\nHost: a\r\nIf-None-Match: 3\r\nReferer: r\r\nAccept-Encoding: br\r\n\r\n")
	s := start(f, settingsOf(func(w http.ResponseWriter, r *http.Request) { _, _ = io.WriteString(w, describe(r)) }))
	f.Fuzz(func(t *testing.T, text string) {
		c := dial(t, s).send(text)
		_ = c.Conn.(*net.TCPConn).CloseWrite()
		resp, err := http.ReadResponse(c.in, nil)
		if err != nil {
			return
		}
		defer func() { _ = resp.Body.Close() }()
		seen, _ := io.ReadAll(resp.Body)
		if resp.StatusCode != http.StatusOK || len(seen) == 0 {
			return
		}
		// Empty lines before a request are allowed, and a net/http server skips some itself.
		r, err := http.ReadRequest(bufio.NewReader(strings.NewReader(strings.TrimLeft(text, "\r\n"))))
		if err != nil {
			t.Fatalf("net/http refuses what was served: %v", err)
		}
		if want := describe(r); string(seen) != want && r.Method != http.MethodConnect {
			t.Errorf("the handler saw\n%s, want\n%s", seen, want)
		}
	})
}
