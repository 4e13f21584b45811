package jsondoc

import (
	"bytes"
	"fmt"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// JSON libraries replace a lone surrogate with U+FFFD. Here it is kept, as the
// three bytes that UTF-8 would give it (WTF-8), which valid text never holds.

// The characters with a one-letter escape, and their letters.
const (
	escaped = "\"\\\b\f\n\r\t/"
	letters = `"\bfnrt/`
)

// appendUnquoted appends the text of a well-formed JSON string.
func appendUnquoted(dst, quoted []byte) []byte {
	s := quoted[1 : len(quoted)-1]
	for {
		i := bytes.IndexByte(s, '\\')
		if i < 0 {
			return append(dst, s...)
		}
		dst, s = append(dst, s[:i]...), s[i:]
		if s[1] != 'u' {
			dst, s = append(dst, escaped[strings.IndexByte(letters, s[1])]), s[2:]
			continue
		}
		r := codeUnit(s)
		s = s[6:]
		if !utf16.IsSurrogate(r) {
			dst = utf8.AppendRune(dst, r)
		} else if pair := utf16.DecodeRune(r, codeUnit(s)); pair != utf8.RuneError {
			dst, s = utf8.AppendRune(dst, pair), s[6:]
		} else {
			dst = append(dst, 0xED, 0x80|byte(r>>6)&0x3F, 0x80|byte(r)&0x3F)
		}
	}
}

// codeUnit returns the value of the \uXXXX that s starts with, or else 0.
func codeUnit(s []byte) rune {
	if len(s) < 6 || s[0] != '\\' || s[1] != 'u' {
		return 0
	}
	unit, _ := strconv.ParseUint(string(s[2:6]), 16, 16) // the decoder has checked the digits
	return rune(unit)
}

// appendQuoted appends s as a JSON string with as few escapes as can be.
func appendQuoted(dst, s []byte) []byte {
	dst = append(dst, '"')
	done := 0
	for i := 0; i < len(s); i++ {
		c := s[i]
		surrogate := c == 0xED && i+2 < len(s) && s[i+1] >= 0xA0
		if c >= ' ' && c != '"' && c != '\\' && !surrogate {
			continue
		}
		dst = append(dst, s[done:i]...)
		if surrogate {
			dst = fmt.Appendf(dst, `\u%04x`, 0xD000|rune(s[i+1]&0x3F)<<6|rune(s[i+2]&0x3F))
			i += 2
		} else if j := strings.IndexByte(escaped, c); j >= 0 {
			dst = append(dst, '\\', letters[j])
		} else {
			dst = fmt.Appendf(dst, `\u%04x`, c)
		}
		done = i + 1
	}
	return append(append(dst, s[done:]...), '"')
}
