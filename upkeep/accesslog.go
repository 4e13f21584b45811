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
	"path"
	"slices"
	"strings"

	"github.com/klauspost/compress/zstd"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/routes"
	"github.com/configshield/configshield/internal/sdk"
	"github.com/configshield/configshield/internal/secretkey"
)

const (
	// DefaultLogKeys is how many keys [KeysFromLog] returns for a limit of zero.
	DefaultLogKeys = 100_000
	// maxLogLine is Go's limit for the headers of a request. Longer lines are skipped.
	maxLogLine = 1 << 20
)

// KeysFromLog returns up to limit of the tokens and keys in a Caddy access log,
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
		if key := keyOfLine(line); key != "" {
			counts[key]++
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

// keyOfLine reads the JSON object that ends a line in either format.
func keyOfLine(line []byte) string {
	var entry struct {
		Request struct {
			URI string `json:"uri"`
		} `json:"request"`
		Status int `json:"status"`
		// Tier is logged by every handler that serves documents, and Key by a
		// shield_document whose key is not in the path.
		Tier string `json:"shield_tier"`
		Key  string `json:"shield_key"`
	}
	start := bytes.IndexByte(line, '{')
	if start < 0 || json.Unmarshal(line[start:], &entry) != nil || entry.Status/100 == 4 {
		return ""
	}
	key := cmp.Or(entry.Key, tokenOfURI(entry.Request.URI))
	if key == "" && entry.Tier != "" {
		key = declaredKey(entry.Request.URI)
	}
	if key = strings.TrimSuffix(key, ".json"); !hypercache.ValidDottedKey(key) || secretkey.Is(key) {
		return ""
	}
	return strings.Clone(key)
}

// declaredKey returns the last segment of a path, unless that is for flag definitions
// or an SDK's assets.
func declaredKey(uri string) string {
	u, err := url.ParseRequestURI(uri)
	if err != nil || isForDefinitions(u.Path) || strings.Contains(u.Path, "/static/") || slices.Contains(sdk.Lists, path.Base(u.Path)) {
		return ""
	}
	return path.Base(u.Path)
}

func isForDefinitions(urlPath string) bool {
	urlPath = strings.TrimSuffix(urlPath, "/")
	return strings.HasSuffix(urlPath, "/flags/definitions") || strings.HasSuffix(urlPath, "/api/feature_flag/local_evaluation")
}

// tokenOfURI matches the end of the path, since routes can be mounted anywhere.
func tokenOfURI(uri string) string {
	urlPath, query, _ := strings.Cut(uri, "?")
	if isForDefinitions(urlPath) {
		values, _ := url.ParseQuery(query) // yields the well-formed pairs regardless
		return values.Get("token")
	}
	return routes.Token(urlPath)
}
