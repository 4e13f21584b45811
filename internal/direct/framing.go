package direct

import (
	"bytes"
	"strings"
)

// A framing says where a request ends.
type framing uint8

const (
	// incomplete is for a header whose end has not come yet.
	incomplete framing = iota
	withoutBody
	withBody
	tooManyLines
	// ambiguous is for a request that a proxy in front may have read otherwise.
	ambiguous
)

// framingOf finds the end of the header that text begins with, so that fasthttp gets
// only whole ones of a bounded size. It also catches what that lets pass: a bare LF, a
// folded line, a space in a name, a length beside a coding, and a coding but chunked.
func framingOf(text []byte) (_ framing, size int) {
	var length, coding []byte
	begun := false
	for range maxLines {
		line := text[size:]
		end := bytes.IndexByte(line, '\n')
		if end < 0 {
			return incomplete, 0
		} else if end == 0 || line[end-1] != '\r' {
			return ambiguous, 0
		}
		line, size = line[:end-1], size+end+1
		if !begun {
			begun = len(line) > 0 // empty lines may come first
			continue
		}
		if len(line) == 0 {
			return framingBy(length, coding), size
		}
		colon := 0
		for colon < len(line) && line[colon] > ' ' && line[colon] != ':' {
			colon++
		}
		switch name := line[:colon]; {
		case colon == len(line) || line[colon] != ':':
			return ambiguous, 0
		case named(name, "Content-Length"):
			length = line[colon+1:]
		case named(name, "Transfer-Encoding"):
			coding = line[colon+1:]
		}
	}
	return tooManyLines, 0
}

// framingBy takes the values of Content-Length and Transfer-Encoding, or nil for none.
func framingBy(length, coding []byte) framing {
	switch {
	case coding == nil && (length == nil || len(bytes.Trim(length, "0 \t")) == 0):
		return withoutBody
	case coding == nil, length == nil && named(bytes.TrimSpace(coding), "chunked"):
		return withBody
	}
	return ambiguous
}

func named(text []byte, name string) bool {
	return len(text) == len(name) && strings.EqualFold(string(text), name)
}
