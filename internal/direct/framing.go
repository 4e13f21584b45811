package direct

import (
	"bytes"
	"strings"
)

// A framing says where a request ends.
type framing uint8

const (
	withoutBody framing = iota
	withBody
	// ambiguous is for a request that a proxy in front may have read otherwise.
	ambiguous
)

// framingOf looks again at the header lines of a request that fasthttp has parsed,
// for what that lets pass: a bare LF, a folded line, a space in a name, a length
// beside a coding, and a coding that is not chunked.
func framingOf(protocol, lines []byte) framing {
	if string(protocol) != "HTTP/1.1" && string(protocol) != "HTTP/1.0" {
		return ambiguous
	}
	var length, coding []byte
	for len(lines) > 0 {
		end := bytes.IndexByte(lines, '\n')
		if end < 1 || lines[end-1] != '\r' || lines[0] == '\t' {
			return ambiguous
		}
		line, colon := lines[:end], 0
		for ; colon < end && line[colon] != ':'; colon++ {
			if line[colon] == ' ' {
				return ambiguous
			}
		}
		switch name := line[:colon]; {
		case named(name, "Content-Length"):
			length = line[colon+1:]
		case named(name, "Transfer-Encoding"):
			coding = line[colon+1:]
		}
		lines = lines[end+1:]
	}
	switch {
	case coding == nil && (length == nil || len(bytes.Trim(length, "0 \t\r")) == 0):
		return withoutBody
	case coding == nil, length == nil && named(bytes.TrimSpace(coding), "chunked"):
		return withBody
	}
	return ambiguous
}

func named(text []byte, name string) bool {
	return len(text) == len(name) && strings.EqualFold(string(text), name)
}
