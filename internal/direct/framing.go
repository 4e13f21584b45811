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
	for line := range bytes.Lines(lines) {
		if !bytes.HasSuffix(line, []byte("\r\n")) || line[0] == '\t' {
			return ambiguous
		}
		end := 0
		for ; end < len(line) && line[end] != ':'; end++ {
			if line[end] == ' ' {
				return ambiguous
			}
		}
		switch name := line[:end]; {
		case named(name, "Content-Length"):
			length = line[end+1:]
		case named(name, "Transfer-Encoding"):
			coding = line[end+1:]
		}
	}
	switch {
	case coding == nil && len(bytes.Trim(length, "0 \t\r\n")) == 0:
		return withoutBody
	case coding == nil, length == nil && named(bytes.TrimSpace(coding), "chunked"):
		return withBody
	}
	return ambiguous
}

func named(text []byte, name string) bool {
	return len(text) == len(name) && strings.EqualFold(string(text), name)
}
