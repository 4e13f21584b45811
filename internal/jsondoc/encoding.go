package jsondoc

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"unicode/utf16"
	"unicode/utf8"
)

const byteOrderMark = "\uFEFF"

// toUTF8 returns raw as valid UTF-8 with no byte-order mark.
func toUTF8(raw []byte) ([]byte, error) {
	text, fault := raw, ""
	if width, order := wideEncoding(raw); width > 0 {
		text, fault = decodeWide(raw, width, order)
	} else if !utf8.Valid(raw) {
		text, fault = validPrefix(raw)
	}
	// A tool that adds a mark does not always look for one that is there.
	text = bytes.TrimLeft(text, byteOrderMark)

	switch start := bytes.TrimLeft(text, whitespace); {
	case bytes.HasPrefix(start, []byte("<")):
		return nil, refuse(text, len(text)-len(start), "this looks like an HTML page, not JSON")
	case bytes.HasPrefix(raw, []byte("\x1f\x8b")):
		return nil, refuse(text, 0, "this is gzip data, not JSON: unpack it first")
	case fault != "":
		return nil, refuse(text, len(text), fault)
	case len(start) == 0:
		return nil, refuse(text, 0, "the document is empty")
	}
	return text, nil
}

// wideEncoding returns the bytes per code unit of UTF-16 or UTF-32, or else 0.
// JSON starts with an ASCII character, so the first unit tells even with no mark.
func wideEncoding(raw []byte) (width int, order binary.ByteOrder) {
	for _, width := range [...]int{4, 2} {
		if len(raw) < width {
			continue
		}
		for _, order := range [...]binary.ByteOrder{binary.LittleEndian, binary.BigEndian} {
			if r := unitAt(raw, width, order); r == '\uFEFF' || (r > 0 && r < utf8.RuneSelf) {
				return width, order
			}
		}
	}
	return 0, nil
}

func unitAt(raw []byte, width int, order binary.ByteOrder) rune {
	if width == 2 {
		return rune(order.Uint16(raw))
	}
	return rune(order.Uint32(raw))
}

// decodeWide returns the text up to the first fault, and names the fault. The
// decoders of x/text would put U+FFFD in its place and go on.
func decodeWide(raw []byte, width int, order binary.ByteOrder) (text []byte, fault string) {
	text = make([]byte, 0, len(raw)/width)
	for len(raw) > 0 {
		if len(raw) < width {
			return text, cutShort
		}
		r := unitAt(raw, width, order)
		raw = raw[width:]
		if width == 2 && utf16.IsSurrogate(r) {
			if len(raw) < width {
				return text, cutShort
			}
			if pair := utf16.DecodeRune(r, unitAt(raw, width, order)); pair != utf8.RuneError {
				r, raw = pair, raw[width:]
			}
		}
		if !utf8.ValidRune(r) {
			return text, fmt.Sprintf("invalid UTF-%d: save the file as UTF-8", 8*width)
		}
		text = utf8.AppendRune(text, r)
	}
	return text, ""
}

// validPrefix returns invalid UTF-8 up to its first fault, and names the fault.
func validPrefix(raw []byte) (text []byte, fault string) {
	for i := 0; utf8.FullRune(raw[i:]); {
		r, size := utf8.DecodeRune(raw[i:])
		if r == utf8.RuneError && size == 1 {
			return raw[:i], fmt.Sprintf("byte 0x%02X is not UTF-8, and may be from a code page such as Windows-1252: save the file as UTF-8", raw[i])
		}
		i += size
	}
	return bytes.ToValidUTF8(raw, nil), cutShort
}
