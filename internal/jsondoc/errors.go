package jsondoc

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/configshield/configshield/hypercache"
)

const (
	cutShort    = "the document ends too soon: it may be half saved or cut off"
	smartQuotes = "“”„‟‘’‚«»"
)

// refuse returns the error for a fault at a byte offset. It counts lines and
// columns as an editor does: from 1, in characters, with any kind of line end.
func refuse(text []byte, offset int, cause string) error {
	before := text[:offset]
	line := 1 + bytes.Count(before, []byte("\n")) + bytes.Count(before, []byte("\r")) - bytes.Count(before, []byte("\r\n"))
	column := 1 + utf8.RuneCount(lastLine(before))
	return fmt.Errorf("%w: line %d, column %d: %s", hypercache.ErrInvalidDocument, line, column, cause)
}

func lastLine(text []byte) []byte { return text[bytes.LastIndexAny(text, "\r\n")+1:] }

// syntaxError restates an error of the decoder. That error is not wrapped,
// since it can quote a run of the input.
func syntaxError(text []byte, err error) error {
	var syntax *jsontext.SyntacticError
	if !errors.As(err, &syntax) || errors.Is(err, io.ErrUnexpectedEOF) {
		return refuse(text, len(text), cutShort)
	}
	at := min(int(syntax.ByteOffset), len(text))
	rest := text[at:]
	if afterComma, ok := bytes.CutPrefix(rest, []byte(",")); ok {
		if next := bytes.TrimLeft(afterComma, whitespace); len(next) > 0 && (next[0] == '}' || next[0] == ']') {
			return refuse(text, at, "JSON allows no trailing comma")
		}
	}
	if cause := misplaced(rest); cause != "" {
		return refuse(text, at, cause)
	}
	cause := syntax.Err.Error()
	// A smart quote fails to close its string, so the fault shows up later.
	if bytes.ContainsAny(lastLine(text[:at]), "“”") {
		cause += `; if a smart quote earlier on this line should end a string, use a straight one (")`
	}
	return refuse(text, at, cause)
}

// misplaced names what text starts with, if it is something that people put in
// JSON by mistake.
func misplaced(text []byte) string {
	r, _ := utf8.DecodeRune(text)
	starts := func(prefix string) bool { return bytes.HasPrefix(text, []byte(prefix)) }
	switch {
	case starts("//") || starts("/*") || r == '#':
		return "JSON allows no comments"
	case starts("<<<<<<<"):
		return "an unresolved merge conflict starts here"
	case starts("```"):
		return "a Markdown code fence is not JSON: remove this line"
	case starts("NaN") || starts("Infinity"):
		return "JSON has no NaN or Infinity"
	case strings.ContainsRune(smartQuotes, r):
		return fmt.Sprintf(`smart quote %c: JSON needs straight double quotes (")`, r)
	case r == '\'':
		return `single quote: JSON needs double quotes (")`
	case r == '\\':
		return `invalid escape: a backslash belongs in a string, and is written \\`
	case r == 0:
		return "NUL byte: the document may be half saved"
	case r >= utf8.RuneSelf && (unicode.IsSpace(r) || unicode.Is(unicode.Cf, r)):
		return fmt.Sprintf("invisible character %U, such as a no-break space: remove it or use a plain space", r)
	}
	return ""
}
