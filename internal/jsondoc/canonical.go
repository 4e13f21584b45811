// Package jsondoc is the one place that reads users' JSON. It turns every
// ordinary spelling of a document into the same bytes, and says where and why
// it refuses one. It knows nothing of what documents mean.
//
// Every error wraps [hypercache.ErrInvalidDocument]. Documents may hold
// secrets, so an error quotes at most one character or one key.
package jsondoc

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"
	"sync"

	"github.com/go-json-experiment/json/jsontext"
)

// MaxDepth is how deeply arrays and objects may nest.
const MaxDepth = 512

// whitespace is all that JSON allows between tokens.
const whitespace = " \t\r\n"

// Canonical returns the one spelling of the JSON document in raw: UTF-8 with no
// white space, keys in code point order, numbers as written, and no escapes but
// those that JSON requires. raw may be UTF-8, UTF-16 or UTF-32, with or without
// a byte-order mark. The result shares no memory with it.
func Canonical(raw []byte) ([]byte, error) {
	text, err := toUTF8(raw)
	if err != nil {
		return nil, err
	}
	p := newParser(text)
	defer p.release()
	p.compact = slices.Grow(p.compact, len(text))
	if err := p.value(0); err != nil {
		return nil, err
	}
	if rest := bytes.TrimLeft(text[p.offset():], whitespace); len(rest) > 0 {
		at := len(text) - len(rest)
		return nil, refuse(text, at, cmp.Or(misplaced(rest), "more text follows the end of the document"))
	}
	slices.SortFunc(p.unsorted, func(a, b unsortedObject) int { return a.start - b.start })
	return p.appendSorted(make([]byte, 0, len(p.compact)), span{0, len(p.compact)}), nil
}

// A parser works in two passes: it writes the document compactly in its own
// order, then copies it once in key order. Sorting each object in place would
// move a deep value once for every level above it.
type parser struct {
	text  []byte
	input bytes.Buffer
	dec   jsontext.Decoder

	compact  []byte
	open     []member // of the objects that are being read, innermost last
	unsorted []unsortedObject
	order    []span // the members of all of unsorted
	scratch  []byte
}

// A span is a half-open range of indexes.
type span struct{ start, end int }

type member struct {
	key    []byte // unescaped
	offset int    // in text
	span          // in compact
}

type unsortedObject struct {
	span         // in compact
	members span // in order
}

var parsers = sync.Pool{New: func() any { return new(parser) }}

func newParser(text []byte) *parser {
	p := parsers.Get().(*parser)
	p.text, p.input = text, *bytes.NewBuffer(text)
	// The decoder's own checks would refuse a lone surrogate escape, which
	// JavaScript and Python both write for half an emoji.
	p.dec.Reset(&p.input, jsontext.AllowInvalidUTF8(true), jsontext.AllowDuplicateNames(true))
	return p
}

func (p *parser) release() {
	const maxPooledText = 256 << 10
	if len(p.text) > maxPooledText {
		return
	}
	p.compact, p.open, p.unsorted, p.order = p.compact[:0], p.open[:0], p.unsorted[:0], p.order[:0]
	parsers.Put(p)
}

func (p *parser) offset() int { return int(p.dec.InputOffset()) }

// raw reads the next value as it is written.
func (p *parser) raw() ([]byte, error) {
	v, err := p.dec.ReadValue()
	if err != nil {
		return nil, syntaxError(p.text, err)
	}
	return v, nil
}

// bracket reads and writes the bracket that comes next.
func (p *parser) bracket() error {
	token, err := p.dec.ReadToken()
	if err != nil {
		return syntaxError(p.text, err)
	}
	p.compact = append(p.compact, byte(token.Kind()))
	return nil
}

func (p *parser) value(depth int) error {
	kind := p.dec.PeekKind()
	if kind != '{' && kind != '[' {
		v, err := p.raw()
		if kind == '"' && bytes.IndexByte(v, '\\') >= 0 {
			p.scratch = appendUnquoted(p.scratch[:0], v)
			p.compact = appendQuoted(p.compact, p.scratch)
		} else {
			p.compact = append(p.compact, v...)
		}
		return err
	}
	if err := p.bracket(); err != nil {
		return err
	}
	if depth == MaxDepth {
		return refuse(p.text, p.offset()-1, fmt.Sprintf("nested more than %d levels deep", MaxDepth))
	}
	if kind == '{' {
		return p.object(depth + 1)
	}
	for first := true; p.dec.PeekKind() != ']'; first = false {
		if !first {
			p.compact = append(p.compact, ',')
		}
		if err := p.value(depth + 1); err != nil {
			return err
		}
	}
	return p.bracket()
}

func (p *parser) object(depth int) error {
	start, base := len(p.compact)-1, len(p.open)
	sorted := true
	for p.dec.PeekKind() != '}' {
		key, offset, err := p.key()
		if err != nil {
			return err
		}
		if len(p.open) > base {
			p.compact = append(p.compact, ',')
			sorted = sorted && bytes.Compare(p.open[len(p.open)-1].key, key) < 0
		}
		memberStart := len(p.compact)
		p.compact = append(appendQuoted(p.compact, key), ':')
		if err := p.value(depth); err != nil {
			return err
		}
		p.open = append(p.open, member{key, offset, span{memberStart, len(p.compact)}})
	}
	if err := p.bracket(); err != nil {
		return err
	}
	members := p.open[base:]
	p.open = p.open[:base]
	if sorted {
		return nil
	}

	slices.SortFunc(members, func(a, b member) int { return cmp.Or(bytes.Compare(a.key, b.key), a.offset-b.offset) })
	for i, m := range members {
		if i > 0 && bytes.Equal(m.key, members[i-1].key) {
			return refuse(p.text, m.offset, fmt.Sprintf("duplicate key %.64q", m.key))
		}
		p.order = append(p.order, m.span)
	}
	p.unsorted = append(p.unsorted, unsortedObject{span{start, len(p.compact)}, span{len(p.order) - len(members), len(p.order)}})
	return nil
}

// key reads an object's next key, unescaped, and its offset in the text.
func (p *parser) key() (key []byte, offset int, err error) {
	quoted, err := p.raw()
	if err != nil {
		return nil, 0, err
	}
	end := p.offset()
	offset = end - len(quoted)
	if bytes.IndexByte(quoted, '\\') >= 0 {
		return appendUnquoted(nil, quoted), offset, nil
	}
	return p.text[offset+1 : end-1], offset, nil
}

// appendSorted appends a span of the compact text with its objects in key order.
func (p *parser) appendSorted(dst []byte, s span) []byte {
	for {
		i, _ := slices.BinarySearchFunc(p.unsorted, s.start, func(o unsortedObject, start int) int { return o.start - start })
		if i == len(p.unsorted) || p.unsorted[i].start >= s.end {
			return append(dst, p.compact[s.start:s.end]...)
		}
		o := p.unsorted[i]
		dst = append(dst, p.compact[s.start:o.start+1]...)
		for _, m := range p.order[o.members.start:o.members.end] {
			dst = append(p.appendSorted(dst, m), ',')
		}
		dst[len(dst)-1] = '}'
		s.start = o.end
	}
}
