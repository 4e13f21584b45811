package jsondoc

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"

	"github.com/configshield/configshield/hypercache"
)

// An Object is a JSON object opened to change some members and keep the rest
// byte for byte.
type Object map[string]json.RawMessage

// ParseObject opens one level of an object that [Canonical] returned, or of one
// inside it. Any other value, null included, is an error. The members' values
// share memory with canonical: replace them, but do not write into them.
func ParseObject(canonical []byte) (Object, error) {
	p := newParser(canonical)
	defer p.release()
	if p.dec.PeekKind() != '{' {
		return nil, fmt.Errorf("%w: expected a JSON object", hypercache.ErrInvalidDocument)
	}
	if err := p.bracket(); err != nil {
		return nil, err
	}
	o := make(Object)
	for p.dec.PeekKind() != '}' {
		key, _, err := p.key()
		if err != nil {
			return nil, err
		}
		value, err := p.raw()
		if err != nil {
			return nil, err
		}
		end := p.offset()
		o[string(key)] = canonical[end-len(value) : end : end]
	}
	return o, nil
}

// Bytes writes the object out. The result is canonical if each value is, so
// pass a new value through [Canonical] unless it is plainly so. An empty value
// is written as null.
func (o Object) Bytes() []byte {
	size := len("{}")
	for key, value := range o {
		size += len(`"":,`) + len(key) + len(value)
	}
	out := append(make([]byte, 0, size), '{')
	for i, key := range slices.Sorted(maps.Keys(o)) {
		if i > 0 {
			out = append(out, ',')
		}
		out = append(appendQuoted(out, []byte(key)), ':')
		if value := o[key]; len(value) > 0 {
			out = append(out, value...)
		} else {
			out = append(out, "null"...)
		}
	}
	return append(out, '}')
}
