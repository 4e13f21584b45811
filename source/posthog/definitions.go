package posthog

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/fetch"
)

// maxErrorPage is how much of an error reply is read to see who sent it.
const maxErrorPage = 64 << 10

// What PostHog itself, and nothing in front of it, can say of a secret key.
var (
	// ErrKeyRefused means that the key is not good for the project.
	ErrKeyRefused = errors.New("PostHog refuses the key")
	// ErrOverQuota means that the key is good, and that the project has used
	// up its feature flag quota.
	ErrOverQuota = errors.New("the project is over its feature flag quota")
)

// A Caller is on whose behalf flag definitions are fetched. Token may be empty
// if Key belongs to one project.
type Caller struct {
	Token, Key string
}

// Definitions fetches flags_with_cohorts or flags_without_cohorts through
// PostHog's routes, and returns the body untouched. req.Key is not used. Besides
// the errors of a [hypercache.Source], it returns [ErrKeyRefused] and
// [ErrOverQuota]; none holds the key.
func (s *Source) Definitions(ctx context.Context, req hypercache.Request, caller Caller) (hypercache.Response, error) {
	// Older releases lack the first route, and newer ones may lack the second.
	routes := [...]string{"flags/definitions", "api/feature_flag/local_evaluation"}
	query := url.Values{}
	if caller.Token != "" {
		query.Set("token", caller.Token)
	}
	switch req.Document {
	case flagsWithCohorts:
		query.Set("send_cohorts", "true")
	case flagsWithoutCohorts:
		routes[0], routes[1] = routes[1], routes[0]
	default:
		return hypercache.Response{}, fmt.Errorf("no route has the document %s: %w", req.Document, errors.ErrUnsupported)
	}

	var err error
	for _, route := range routes {
		address := s.main.JoinPath(route)
		address.RawQuery = query.Encode()
		response := hypercache.Response{Location: address.Scheme + "://" + address.Host + address.Path}
		if response.Body, response.Validator, err = s.getWithKey(ctx, address, req, caller); err == nil {
			return response, nil
		}
		err = fmt.Errorf("GET %s: %w", response.Location, err)
		if status := fetch.Status(err); status != http.StatusNotFound && status/100 != 3 {
			break
		}
	}
	return hypercache.Response{}, err
}

// getWithKey is not a [fetch.Client], since it has to read error replies.
func (s *Source) getWithKey(ctx context.Context, address *url.URL, req hypercache.Request, caller Caller) (body []byte, etag string, err error) {
	request := &http.Request{Method: http.MethodGet, URL: address, Header: http.Header{
		"Accept":        {"application/json"},
		"Authorization": {"Bearer " + caller.Key},
		"User-Agent":    {"configshield"},
	}}
	if req.Validator != "" {
		request.Header.Set("If-None-Match", req.Validator)
	}
	reply, err := s.keyed.RoundTrip(request.WithContext(ctx))
	if err != nil {
		return nil, "", err
	}
	defer reply.Body.Close()

	switch {
	case reply.StatusCode == http.StatusNotModified && req.Validator != "":
		return nil, "", hypercache.ErrNotModified
	case reply.StatusCode != http.StatusOK:
		return nil, "", refusal(reply, caller)
	}
	if body, err = fetch.ReadAll(reply.Body, cmp.Or(req.MaxSize, hypercache.DefaultMaxDocument)); err != nil {
		return nil, "", fmt.Errorf("reading the reply: %w", err)
	}
	// A 200 vouches for the key, so a login page must not pass for one.
	if definitions, err := parseObject(body); err != nil || !bytes.HasPrefix(definitions["flags"], []byte("[")) {
		return nil, "", errors.New(`the reply is not a JSON object with a "flags" array`)
	}
	return body, reply.Header.Get("ETag"), nil
}

// refusal tells PostHog's word from that of a firewall or a login proxy. Those
// send pages, ask for a password, or give a 403 in plain text.
func refusal(reply *http.Response, caller Caller) error {
	status := &fetch.StatusError{Code: reply.StatusCode}
	page, err := io.ReadAll(io.LimitReader(reply.Body, maxErrorPage))
	page = bytes.TrimLeft(page, "\uFEFF \t\r\n")
	isJSON := bytes.HasPrefix(page, []byte("{")) && json.Valid(page)
	isHTML := !isJSON && (bytes.HasPrefix(page, []byte("<")) || strings.Contains(reply.Header.Get("Content-Type"), "html"))
	switch {
	case err != nil, isHTML, strings.HasPrefix(strings.ToLower(reply.Header.Get("WWW-Authenticate")), "basic"):
		return status
	case status.Code == http.StatusPaymentRequired:
		return ErrOverQuota
	case status.Code == http.StatusUnauthorized,
		status.Code == http.StatusForbidden && isJSON,
		status.Code == http.StatusBadRequest && isJSON && caller.Token == "":
		return ErrKeyRefused
	}
	return status
}

func newTransport() *http.Transport {
	transport := http.DefaultTransport.(*http.Transport).Clone()
	transport.MaxResponseHeaderBytes = 256 << 10
	transport.HTTP2 = &http.HTTP2Config{SendPingTimeout: 5 * time.Second, PingTimeout: 5 * time.Second}
	return transport
}
