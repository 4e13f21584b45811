// Package httpsource loads documents from an HTTP origin. A request is made
// from the options and the key alone, so every caller can share its answer.
package httpsource

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/fetch"
)

const keyPlaceholder = "{key}"

// Options configure a [Source].
type Options struct {
	// URL is the origin's address. Credentials and a query in it are sent with
	// every request, and appear in no error.
	URL string
	// Header is sent with every request.
	Header http.Header
	// Paths replaces /<document>/{key} for the documents that it names. A
	// template is appended to URL and has {key} in its path or its query.
	Paths map[string]string
	// CAFile holds the PEM certificates to trust in place of the system's.
	CAFile string
}

// A Source is a [hypercache.Source] that asks for <url>/<document>/<key>.
type Source struct {
	client *fetch.Client
	base   *url.URL
	header http.Header
	paths  map[string]*url.URL
}

// New checks opts. It makes no request.
func New(opts Options) (*Source, error) {
	base, err := fetch.ParseURL(opts.URL)
	if err != nil {
		return nil, err
	}
	if strings.Contains(opts.URL, keyPlaceholder) {
		return nil, errors.New("{key} belongs in a document's path, not in the URL")
	}
	client, err := fetch.NewClient(opts.CAFile, base)
	if err != nil {
		return nil, err
	}
	s := &Source{client: client, base: base, header: make(http.Header), paths: make(map[string]*url.URL)}
	for name, values := range opts.Header {
		for _, value := range values {
			if err := checkHeader(name, value); err != nil {
				return nil, err
			}
			s.header.Add(name, value)
		}
	}
	for document, template := range opts.Paths {
		if s.paths[document], err = parseTemplate(template); err != nil {
			return nil, fmt.Errorf("path of %s: %w", document, err)
		}
	}
	return s, nil
}

func checkHeader(name, value string) error {
	if !httpguts.ValidHeaderFieldName(name) {
		// It is not quoted, since it may be a whole "Name: secret" line.
		return errors.New("a header's name is malformed: it may hold no colon or space")
	}
	if !httpguts.ValidHeaderFieldValue(value) {
		return fmt.Errorf("header %s: the value holds a line break or another control character", name)
	}
	switch http.CanonicalHeaderKey(name) {
	case "Accept-Encoding", "If-None-Match", "If-Modified-Since", "Range":
		return fmt.Errorf("header %s cannot be set: the source decides which form of a document to ask for", name)
	}
	return nil
}

func parseTemplate(template string) (*url.URL, error) {
	u, err := url.Parse(template)
	if err != nil || u.Scheme != "" || u.Host != "" || u.Fragment != "" {
		return nil, errors.New("expected a path, such as /configs/{key}.json")
	}
	if !strings.Contains(template, keyPlaceholder) {
		return nil, errors.New("it has no {key}, so every team would get the same document")
	}
	// EscapedPath drops a template's own escapes, such as %2F, if braces are bare.
	return url.Parse(strings.ReplaceAll(template, keyPlaceholder, escapedPlaceholder))
}

var escapedPlaceholder = url.PathEscape(keyPlaceholder)

// Fetch implements [hypercache.Source]. A 404 or 410 is
// [hypercache.ErrMaybeGone], since a broken origin gives those too.
func (s *Source) Fetch(ctx context.Context, req hypercache.Request) (hypercache.Response, error) {
	if err := errors.Join(fetch.CheckName(req.Document), fetch.CheckName(req.Key)); err != nil {
		return hypercache.Response{}, err
	}
	resp, err := s.client.Get(ctx, fetch.Request{
		URL: s.address(req.Document, req.Key), Header: s.header, Validator: req.Validator, MaxSize: req.MaxSize, HeedsPrivate: true,
	})
	if status := fetch.Status(err); status == http.StatusNotFound || status == http.StatusGone {
		err = fmt.Errorf("%w: %w", err, hypercache.ErrMaybeGone)
	}
	return resp, err
}

func (s *Source) address(document, key string) *url.URL {
	template, ok := s.paths[document]
	if !ok {
		return s.base.JoinPath(url.PathEscape(document), url.PathEscape(key))
	}
	u := s.base
	if path := template.EscapedPath(); path != "" {
		u = u.JoinPath(strings.ReplaceAll(path, escapedPlaceholder, url.PathEscape(key)))
	}
	address := *u
	query := strings.ReplaceAll(template.RawQuery, escapedPlaceholder, url.QueryEscape(key))
	address.RawQuery = strings.Trim(u.RawQuery+"&"+query, "&")
	return &address
}

// Close closes idle connections to the origin.
func (s *Source) Close() { s.client.Close() }
