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

	"github.com/klauspost/compress/zstd"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/routes"
	"github.com/configshield/configshield/internal/secretkey"
)

const (
	// DefaultLogKeys is how many keys [KeysFromLog] returns for a limit of zero.
	DefaultLogKeys = 100_000
	// maxLogLine is Go's limit for the headers of a request. Longer lines are skipped.
	maxLogLine = 1 << 20
)

// KeysFromLog returns up to limit of the project tokens in a Caddy access log,
// the most requested first. The log may be in the json or the console format,
// and compressed with gzip or zstd, as Caddy rolls it. Lines that are not
// requests for a team's document, or that were answered with a 4xx, are skipped.
//
// Memory is bounded by the limit, so among many more tokens than that the
// counts of rare ones are estimates. If reading fails midway, the keys so far
// are returned with the error.
func KeysFromLog(r io.Reader, limit int) ([]string, error) {
	if limit <= 0 {
		limit = DefaultLogKeys
	}
	text, err := unpack(r)
	if err != nil {
		return nil, fmt.Errorf("unpacking the log: %w", err)
	}
	defer text.Close()
	lines := bufio.NewReaderSize(transform.NewReader(text, unicode.BOMOverride(transform.Nop)), maxLogLine)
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

func unpack(r io.Reader) (io.ReadCloser, error) {
	raw := bufio.NewReader(r)
	switch magic, _ := raw.Peek(4); {
	case bytes.HasPrefix(magic, []byte("\x1f\x8b")):
		return gzip.NewReader(raw)
	case bytes.Equal(magic, []byte("\x28\xb5\x2f\xfd")):
		decoder, err := zstd.NewReader(raw, zstd.WithDecoderConcurrency(1))
		if err != nil {
			return nil, err
		}
		return decoder.IOReadCloser(), nil
	}
	return io.NopCloser(raw), nil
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
	if !hypercache.ValidKey(token) || secretkey.Is(token) {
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
	return routes.Token(path)
}
