package load

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strconv"
)

type http1 struct {
	conn    net.Conn
	in      *bufio.Reader
	headers string
	out     []byte
}

func newHTTP1(conn net.Conn, host string) *http1 {
	h := &http1{conn: conn, in: bufio.NewReaderSize(conn, 8<<10), headers: " HTTP/1.1\r\nHost: " + host}
	for _, header := range browserHeaders {
		h.headers += "\r\n" + http.CanonicalHeaderKey(header[0]) + ": " + header[1]
	}
	return h
}

func (h *http1) exchange(req Request, resp *Response) error {
	h.out = append(append(append(h.out[:0], "GET "...), req.Path...), h.headers...)
	if req.AcceptEncoding != "" {
		h.out = append(append(h.out, "\r\nAccept-Encoding: "...), req.AcceptEncoding...)
	}
	if req.IfNoneMatch != "" {
		h.out = append(append(h.out, "\r\nIf-None-Match: "...), req.IfNoneMatch...)
	}
	h.out = append(h.out, "\r\n\r\n"...)
	if _, err := h.conn.Write(h.out); err != nil {
		return err
	}
	length, err := h.readHeader(resp)
	switch {
	case err != nil || resp.Status == http.StatusNotModified:
		return err
	case length < 0:
		return errors.New("the response has no Content-Length")
	}
	resp.Body = slices.Grow(resp.Body, length)[:length]
	_, err = io.ReadFull(h.in, resp.Body)
	return err
}

// readHeader returns the Content-Length, or -1.
func (h *http1) readHeader(resp *Response) (length int, err error) {
	line, err := h.in.ReadSlice('\n')
	if err != nil {
		return 0, err
	}
	if len(line) < 12 || !bytes.HasPrefix(line, []byte("HTTP/1.1 ")) {
		return 0, fmt.Errorf("not a status line: %q", line)
	}
	resp.Status, err = strconv.Atoi(string(line[9:12]))
	for length = -1; err == nil; {
		if line, err = h.in.ReadSlice('\n'); len(line) <= len("\r\n") {
			break
		}
		name, value, _ := bytes.Cut(line, []byte(":"))
		value = bytes.TrimSpace(value)
		if bytes.EqualFold(name, []byte("content-length")) {
			length, err = strconv.Atoi(string(value))
		}
		note(resp, name, value)
	}
	return length, err
}
