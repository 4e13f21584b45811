package direct

import (
	"bytes"
	"io"
	"net/http"
	"strconv"
	"time"
)

// maxJoined is the largest body that is copied, to leave in one write with its header.
const maxJoined = 64 << 10

// A response holds what a handler writes until the handler has returned. It is used
// again and again.
type response struct {
	header http.Header
	toHead bool
	// status is zero until out has the status line and the handler's headers.
	status    int
	out, body []byte
	// declared is the handler's Content-Length, which counts only for a HEAD.
	declared string

	date   []byte
	dateOf int64
}

func (w *response) reset(toHead bool) {
	if w.header == nil {
		w.header = http.Header{}
	}
	clear(w.header)
	w.toHead, w.status, w.declared = toHead, 0, ""
}

func (w *response) Header() http.Header { return w.header }

// WriteHeader panics at a header with a line break in it, which would split the reply.
func (w *response) WriteHeader(status int) {
	if w.status != 0 {
		return
	}
	w.status = status
	if now := time.Now(); now.Unix() != w.dateOf {
		w.date, w.dateOf = now.UTC().AppendFormat(w.date[:0], http.TimeFormat), now.Unix()
	}
	out := strconv.AppendInt(append(w.out[:0], "HTTP/1.1 "...), int64(status), 10)
	out = append(append(out, ' '), http.StatusText(status)...)
	out = append(append(out, "\r\nServer: Caddy\r\nDate: "...), w.date...)
	breaks := 2
	for name, values := range w.header {
		for _, value := range values {
			if name == "Content-Length" {
				w.declared = value
				continue
			}
			out = append(append(append(append(out, "\r\n"...), name...), ": "...), value...)
			breaks++
		}
	}
	if w.out = out; bytes.Count(out, []byte{'\n'}) != breaks || bytes.Count(out, []byte{'\r'}) != breaks {
		panic("a header of the reply has a line break")
	}
}

func (w *response) Write(p []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	w.body = append(w.body[:len(w.body):len(w.body)], p...)
	return len(p), nil
}

// WriteShared implements reply.SharedWriter.
func (w *response) WriteShared(body []byte) { w.body = body }

// send follows WriteHeader. It says whether the connection is kept, where the client would assume otherwise.
func (w *response) send(to io.Writer, keep, isOld bool) error {
	out, body := w.out, w.body
	switch w.body = nil; {
	case w.status == http.StatusNoContent || w.status == http.StatusNotModified:
		body = nil
	case w.toHead && w.declared != "":
		out = append(append(out, "\r\nContent-Length: "...), w.declared...)
	default:
		out = strconv.AppendInt(append(out, "\r\nContent-Length: "...), int64(len(body)), 10)
	}
	if !keep {
		out = append(out, "\r\nConnection: close"...)
	} else if isOld {
		out = append(out, "\r\nConnection: keep-alive"...)
	}
	if out = append(out, "\r\n\r\n"...); w.toHead {
		body = nil
	} else if len(body) <= maxJoined {
		out, body = append(out, body...), nil
	}
	w.out = out
	_, err := to.Write(out)
	if err == nil && body != nil {
		_, err = to.Write(body)
	}
	return err
}
