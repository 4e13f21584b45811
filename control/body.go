package control

import (
	"bytes"
	"compress/zlib"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	brrr "github.com/molecule-man/go-brrr"
)

const (
	// maxArguments bounds a request body that is not a document.
	maxArguments = 16 << 20
	// uploadTime replaces the server's read timeout, which on Caddy's admin
	// endpoint is too short for a large document on a slow line.
	uploadTime = 2 * time.Minute
	// zstdWindow is the most that RFC 9659 lets a sender ask for.
	zstdWindow = 8 << 20
)

// readBody returns the request's body, unpacked. The limit, which callers know
// by limitName, holds both before and after unpacking.
func readBody(w http.ResponseWriter, r *http.Request, limit int64, limitName string) ([]byte, error) {
	tooLarge := &refusal{http.StatusRequestEntityTooLarge, "too_large",
		fmt.Sprintf("The body is too large: %s is %s.", limitName, humanize.IBytes(uint64(limit)))}
	if r.ContentLength > limit {
		return nil, tooLarge
	}
	// A server without deadlines has none to move. One that is left set would
	// cancel the request when it passes.
	conn := http.NewResponseController(w)
	_ = conn.SetReadDeadline(time.Now().Add(uploadTime))
	body, err := io.ReadAll(io.LimitReader(r.Body, limit+1))
	if err != nil {
		return nil, &refusal{http.StatusBadRequest, "unreadable_body", "The body did not arrive whole: " + err.Error() + "."}
	}
	if int64(len(body)) > limit {
		return nil, tooLarge
	}
	_ = conn.SetReadDeadline(time.Time{})

	encoding := strings.ToLower(strings.Join(r.Header.Values("Content-Encoding"), ", "))
	switch body, err = unpack(encoding, body, limit+1); {
	case errors.Is(err, errors.ErrUnsupported):
		w.Header().Set("Accept-Encoding", "gzip, deflate, br, zstd")
		return nil, &refusal{http.StatusUnsupportedMediaType, "unsupported_encoding",
			"Content-Encoding " + quote(encoding) + " is not one of gzip, deflate, br and zstd."}
	case err != nil:
		return nil, &refusal{http.StatusBadRequest, "unreadable_body", "The body is not whole, valid " + encoding + ": " + err.Error() + "."}
	case int64(len(body)) > limit:
		return nil, tooLarge
	}
	return body, nil
}

// unpack returns up to limit bytes of what packed holds.
func unpack(encoding string, packed []byte, limit int64) (_ []byte, err error) {
	var from io.Reader = bytes.NewReader(packed)
	switch encoding {
	case "", "identity":
		return packed, nil
	case "gzip", "x-gzip":
		from, err = gzip.NewReader(from)
	case "deflate":
		from, err = zlib.NewReader(from)
	case "br":
		from = brrr.NewReader(from)
	case "zstd":
		var decoder *zstd.Decoder
		if decoder, err = zstd.NewReader(from, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(zstdWindow)); err == nil {
			defer decoder.Close()
		}
		from = decoder
	default:
		err = errors.ErrUnsupported
	}
	if err != nil {
		return nil, err
	}
	return io.ReadAll(io.LimitReader(from, limit))
}

// readArguments decodes a route's optional JSON body. No arguments often means
// "everything", so one that is misspelt or misplaced is refused, not ignored.
func readArguments[T any](w http.ResponseWriter, r *http.Request) (args T, err error) {
	if r.URL.RawQuery != "" {
		return args, badRequest("This route takes its arguments as a JSON body, not in the query.")
	}
	body, err := readBody(w, r, maxArguments, "the limit")
	if err != nil || len(bytes.TrimSpace(body)) == 0 {
		return args, err
	}
	decoder := json.NewDecoder(bytes.NewReader(body))
	decoder.DisallowUnknownFields()
	if err = decoder.Decode(&args); err != nil {
		return args, badRequest("The body is not the JSON object that this route takes: %s.", jsonFault(err))
	}
	if _, err = decoder.Token(); !errors.Is(err, io.EOF) {
		return args, badRequest("The body holds more than one JSON value.")
	}
	return args, nil
}

// jsonFault words a decoding error without Go's type names.
func jsonFault(err error) string {
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		if wrong.Field == "" {
			return "it is a JSON " + wrong.Value
		}
		return fmt.Sprintf("%s cannot be a JSON %.40s", quote(wrong.Field), wrong.Value)
	}
	return fmt.Sprintf("%.200s", strings.TrimPrefix(err.Error(), "json: "))
}
