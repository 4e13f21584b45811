package upkeep

import (
	"bufio"
	"bytes"
	"cmp"
	"compress/gzip"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/url"
	"slices"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/configshield/configshield/hypercache"
)

const (
	// DefaultLogKeys is how many keys [KeysFromLog] returns for a limit of zero.
	DefaultLogKeys = 100_000
	// maxLogLine is Go's limit for the headers of a request. Longer lines are skipped.
	maxLogLine = 1 << 20
)

// KeysFromLog returns up to limit of the project tokens in a Caddy access log,
// the most requested first. The log may be in the json or the console format,
// and compressed with gzip. Lines that are not requests for a team's document,
// or that were answered with a 4xx, are skipped.
//
// Memory is bounded by the limit, so among many more tokens than that the
// counts of rare ones are estimates. If reading fails midway, the keys so far
// are returned with the error.
func KeysFromLog(r io.Reader, limit int) ([]string, error) {
	if limit <= 0 {
		limit = DefaultLogKeys
	}
	lines, err := openLog(r)
	if err != nil {
		return nil, err
	}
	counts := map[string]int{}
	for err == nil {
		var line []byte
		line, err = lines.ReadSlice('\n')
		for errors.Is(err, bufio.ErrBufferFull) {
			line = nil
			_, err = lines.ReadSlice('\n')
		}
		if token := tokenOfLine(line); token != "" {
			counts[token]++
		}
		if len(counts)/4 >= max(limit, 1000) {
			keys := byCount(counts)
			for _, rare := range keys[len(keys)/2:] {
				delete(counts, rare)
			}
		}
	}
	keys := byCount(counts)
	keys = keys[:min(len(keys), limit)]
	switch {
	case !errors.Is(err, io.EOF):
		return keys, fmt.Errorf("reading the log: %w", err)
	case len(keys) == 0:
		return nil, errors.New("the log has no request for a team's document; it should be a Caddy access log in the json or console format")
	}
	return keys, nil
}

func openLog(r io.Reader) (*bufio.Reader, error) {
	raw := bufio.NewReader(r)
	r = raw
	if magic, _ := raw.Peek(2); bytes.Equal(magic, []byte{0x1f, 0x8b}) {
		var err error
		if r, err = gzip.NewReader(raw); err != nil {
			return nil, fmt.Errorf("unpacking the log: %w", err)
		}
	}
	return bufio.NewReaderSize(transform.NewReader(r, unicode.BOMOverride(transform.Nop)), maxLogLine), nil
}

func byCount(counts map[string]int) []string {
	return slices.SortedFunc(maps.Keys(counts), func(a, b string) int {
		return cmp.Or(cmp.Compare(counts[b], counts[a]), strings.Compare(a, b))
	})
}

// tokenOfLine reads the JSON object that ends a line in either format.
func tokenOfLine(line []byte) string {
	var entry struct {
		Request struct {
			URI string `json:"uri"`
		} `json:"request"`
		Status int `json:"status"`
	}
	start := bytes.IndexByte(line, '{')
	if start < 0 || json.Unmarshal(line[start:], &entry) != nil || entry.Status/100 == 4 {
		return ""
	}
	token := tokenOfURI(entry.Request.URI)
	// PostHog's secret keys have these prefixes, and people do mix keys up.
	if !hypercache.ValidKey(token) || strings.HasPrefix(token, "phs_") || strings.HasPrefix(token, "phx_") {
		return ""
	}
	return strings.Clone(token)
}

// tokenOfURI matches the end of the path, since routes can be mounted anywhere.
func tokenOfURI(uri string) string {
	path, query, _ := strings.Cut(uri, "?")
	path = strings.TrimSuffix(path, "/")
	if strings.HasSuffix(path, "/flags/definitions") || strings.HasSuffix(path, "/api/feature_flag/local_evaluation") {
		values, _ := url.ParseQuery(query) // yields the well-formed pairs regardless
		return values.Get("token")
	}
	for _, route := range [...]struct{ before, after string }{
		{"/array", "/config"}, {"/array", "/config.js"}, {"/remote_config", "/events"}, {"/remote_config", ""},
	} {
		rest, ok := strings.CutSuffix(path, route.after)
		if slash := strings.LastIndexByte(rest, '/'); ok && slash >= 0 && strings.HasSuffix(rest[:slash], route.before) {
			return rest[slash+1:]
		}
	}
	return ""
}
