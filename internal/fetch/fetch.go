// Package fetch gets whole, bounded bodies for the sources. It knows nothing of
// where documents live or of what a status means at a given origin.
//
// Its errors hold no header value, and no URL's credentials or query.
package fetch

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/lib/cachecontrol"
	"github.com/configshield/configshield/internal/lib/cafile"
	"github.com/configshield/configshield/internal/lib/httppool"
)

const (
	// maxETag bounds what an origin can make every tier store beside a document.
	maxETag = 512
	// maxPage is how much of an error reply is worth reading, to see who sent it
	// and to keep the connection.
	maxPage = 64 << 10
)

// A Client follows no redirect and keeps no cookie.
type Client struct {
	// Both are features of http.Client, whose errors also quote the URL.
	transport *httppool.Transport
}

// NewClient returns a client with a connection pool of its own, for those origins.
// It trusts the certificates in caFile, if one is named, in place of the system's.
func NewClient(caFile string, origins ...*url.URL) (*Client, error) {
	if caFile != "" && !slices.ContainsFunc(origins, func(u *url.URL) bool { return u != nil && u.Scheme == "https" }) {
		return nil, errors.New("ca_file needs an https:// URL")
	}
	roots, err := cafile.Load(caFile)
	if err != nil {
		return nil, err
	}
	return &Client{httppool.New(&http.Transport{
		Proxy:           http.ProxyFromEnvironment,
		TLSClientConfig: &tls.Config{RootCAs: roots},
		// A dial outlives the request that started it, so it needs its own limits.
		DialContext:            (&net.Dialer{Timeout: 30 * time.Second}).DialContext,
		TLSHandshakeTimeout:    30 * time.Second,
		MaxIdleConnsPerHost:    64,
		IdleConnTimeout:        90 * time.Second,
		MaxResponseHeaderBytes: 256 << 10,
		ForceAttemptHTTP2:      true,
		// Without pings, every request would go on using one dead connection.
		HTTP2: &http.HTTP2Config{SendPingTimeout: 5 * time.Second, PingTimeout: 5 * time.Second},
	})}, nil
}

// Close closes idle connections. The client stays usable.
func (c *Client) Close() { c.transport.CloseIdleConnections() }

// A Request is one GET.
type Request struct {
	// URL may hold credentials, which are sent as basic authentication unless
	// Header has an Authorization.
	URL *url.URL
	// Header is not changed. A Host in it replaces the URL's.
	Header http.Header
	// Validator, if set, is sent as If-None-Match.
	Validator string
	// MaxSize bounds the unpacked body, as in [ReadAll].
	MaxSize int64
	// Framed refuses a body that ends only where its connection does. That is for
	// content which, unlike JSON, does not show whether it is whole.
	Framed bool
	// HeedsPrivate marks the response as private if its headers keep it out of shared caches.
	HeedsPrivate bool
}

// ErrHTML is for a login or maintenance page, which is a fault of the origin and
// not of one document.
var ErrHTML = errors.New("the reply looks like an HTML page")

// A StatusError is a reply that carries no document.
type StatusError struct {
	Code int
	// Header and Page, the start of the body, tell who sent the reply. Page is
	// nil if it broke off. Neither is part of the error's text.
	Header http.Header
	Page   []byte
}

func (e *StatusError) Error() string {
	text := strings.TrimSpace(fmt.Sprintf("status %d %s", e.Code, http.StatusText(e.Code)))
	if e.Code/100 == 3 && e.Code != http.StatusNotModified {
		text += " (redirects are not followed)"
	}
	return text
}

// Is makes every 4xx but 429 a [hypercache.ErrRefused].
func (e *StatusError) Is(target error) bool {
	return target == hypercache.ErrRefused && e.Code/100 == 4 && e.Code != http.StatusTooManyRequests
}

// Status returns the code of the [StatusError] in err, or else 0.
func Status(err error) int {
	if status, ok := errors.AsType[*StatusError](err); ok {
		return status.Code
	}
	return 0
}

// Get returns the body of a complete 200 reply that is not an HTML page, with
// its ETag as the validator. A 304 to a validator is
// [hypercache.ErrNotModified], and any other status a [StatusError].
func (c *Client) Get(ctx context.Context, req Request) (hypercache.Response, error) {
	location := Location(req.URL)
	body, header, err := c.get(ctx, req)
	private := req.HeedsPrivate && cachecontrol.IsPrivate(header)
	if err != nil {
		return hypercache.Response{Private: private, StatesPrivacy: header["Cache-Control"] != nil}, fmt.Errorf("GET %s: %w", location, err)
	}
	etag := header.Get("ETag")
	if len(etag) > maxETag {
		etag = ""
	}
	return hypercache.Response{Body: body, Validator: etag, Private: private, Location: location}, nil
}

// Location returns u as an error may quote it: without credentials or query.
func Location(u *url.URL) string {
	return (&url.URL{Scheme: u.Scheme, Host: u.Host, Path: u.Path}).String()
}

func (c *Client) get(ctx context.Context, req Request) (body []byte, _ http.Header, err error) {
	resp, err := c.transport.RoundTrip(req.build().WithContext(ctx))
	if err != nil {
		return nil, nil, err
	}
	defer resp.Body.Close()

	if resp.StatusCode == http.StatusNotModified && req.Validator != "" {
		return nil, resp.Header, hypercache.ErrNotModified
	}
	if resp.StatusCode != http.StatusOK {
		status := &StatusError{Code: resp.StatusCode, Header: resp.Header}
		if page, err := io.ReadAll(io.LimitReader(resp.Body, maxPage)); err == nil {
			status.Page = page
		}
		return nil, nil, throttled(status)
	}
	// The transport has unpacked gzip and removed its header.
	if coding := resp.Header.Get("Content-Encoding"); coding != "" && !strings.EqualFold(coding, "identity") {
		return nil, nil, fmt.Errorf("the reply has Content-Encoding %.20q, and only gzip was asked for", coding)
	}
	if req.Framed && resp.ProtoMajor == 1 && resp.ContentLength < 0 && len(resp.TransferEncoding) == 0 && !resp.Uncompressed {
		return nil, nil, errors.New("the reply does not say how long it is, so it may be cut off")
	}
	body, err = ReadAll(resp.Body, req.MaxSize)
	// Content-Type does not tell: some servers label everything text/html.
	if bytes.HasPrefix(bytes.TrimLeft(body, "\uFEFF \t\r\n"), []byte("<")) {
		return nil, nil, ErrHTML
	}
	if err != nil {
		return nil, nil, fmt.Errorf("reading the reply: %w", err)
	}
	return body, resp.Header, nil
}

func (req Request) build() *http.Request {
	r := &http.Request{Method: http.MethodGet, URL: req.URL, Header: http.Header{
		"Accept":     {"application/json"},
		"User-Agent": {"configshield"},
	}}
	if user := req.URL.User; user != nil {
		password, _ := user.Password()
		r.SetBasicAuth(user.Username(), password)
	}
	for name, values := range req.Header {
		r.Header[http.CanonicalHeaderKey(name)] = values
	}
	r.Host = r.Header.Get("Host")
	if req.Validator != "" {
		r.Header.Set("If-None-Match", req.Validator)
	}
	return r
}

// ReadAll reads r to its end, or gives up with [hypercache.ErrTooLarge] past
// maxSize bytes. Zero means no limit. With an error it returns what it has read.
func ReadAll(r io.Reader, maxSize int64) ([]byte, error) {
	if maxSize <= 0 || maxSize == math.MaxInt64 {
		return io.ReadAll(r)
	}
	body, err := io.ReadAll(io.LimitReader(r, maxSize+1))
	if int64(len(body)) > maxSize {
		return body, TooLarge(maxSize)
	}
	return body, err
}

// TooLarge returns the [hypercache.ErrTooLarge] that names the limit.
func TooLarge(maxSize int64) error {
	return fmt.Errorf("%w: over the limit of %d bytes (max_document)", hypercache.ErrTooLarge, maxSize)
}

// ParseURL parses the address of an origin. Unlike [url.Parse], it quotes none
// of it in an error.
func ParseURL(raw string) (*url.URL, error) {
	u, err := url.Parse(raw)
	switch {
	case !strings.Contains(raw, "://"):
		return nil, errors.New("the URL has no scheme: it must start with http:// or https://")
	case err != nil && !strings.Contains(raw, "@"):
		return nil, errors.New("the URL is malformed: check its host and port")
	case err != nil:
		return nil, errors.New("the URL is malformed; special characters in a password must be percent-encoded")
	case u.Scheme != "http" && u.Scheme != "https", u.Hostname() == "":
		return nil, errors.New("the URL must start with http:// or https:// and a host")
	case u.Fragment != "", strings.Contains(u.EscapedPath(), "@"), u.User == nil && strings.Contains(u.RawQuery, "@"):
		// Either is what becomes of a password with a bare #, / or ? in it.
		return nil, errors.New("the URL has a # or a misplaced @; special characters must be percent-encoded")
	}
	if u.Path == "" {
		u.Path = "/" // so that JoinPath gives an absolute path
	}
	return u, nil
}

// CheckName returns [hypercache.ErrInvalidKey] unless name can only be read as
// one visible file or one segment of a path.
func CheckName(name string) error {
	if name == "" || name[0] == '.' || strings.ContainsAny(name, "/\\\x00") {
		return fmt.Errorf("%w: it is empty, starts with a dot, or holds a slash or NUL", hypercache.ErrInvalidKey)
	}
	return nil
}
