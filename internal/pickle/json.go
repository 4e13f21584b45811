package pickle

import (
	"errors"
	"fmt"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/configshield/configshield/internal/jsondoc"
)

// A reference of two bytes repeats a value of any size, so a few lines of them
// can stand for terabytes. Real data grows far less than this.
const (
	maxGrowth = 64
	allowance = 4 << 10
)

// JSON writes the value as Python's json module would, in at most maxSize bytes.
func (v Value) JSON(maxSize int64) ([]byte, error) {
	w := writer{limit: min(maxSize, allowance+maxGrowth*int64(v.size))}
	if err := w.value(v.root, 0); err != nil {
		return nil, fmt.Errorf("pickle: %w", err)
	}
	return w.out, nil
}

type writer struct {
	out   []byte
	limit int64
}

func (w *writer) value(n *node, depth int) (err error) {
	switch {
	case depth > jsondoc.MaxDepth:
		return fmt.Errorf("it holds itself, or nests over %d deep", jsondoc.MaxDepth)
	case n.kind == literal:
		w.out = append(w.out, n.data...)
	case n.kind == text:
		err = w.quote(n.data)
	case n.kind == list:
		err = w.list(n.items, depth)
	default:
		err = w.dict(n.items, depth)
	}
	if err == nil && int64(len(w.out)) > w.limit {
		return fmt.Errorf("it grows past %d bytes", w.limit)
	}
	return err
}

func (w *writer) quote(s []byte) (err error) {
	if w.out, err = jsontext.AppendQuote(w.out, s); err != nil {
		return errors.New("a string is not UTF-8")
	}
	return nil
}

func (w *writer) list(items []*node, depth int) error {
	w.out = append(w.out, '[')
	for i, item := range items {
		if i > 0 {
			w.out = append(w.out, ',')
		}
		if err := w.value(item, depth+1); err != nil {
			return err
		}
	}
	w.out = append(w.out, ']')
	return nil
}

func (w *writer) dict(items []*node, depth int) error {
	w.out = append(w.out, '{')
	for i := 0; i < len(items); i += 2 {
		if i > 0 {
			w.out = append(w.out, ',')
		}
		key := items[i]
		if key.kind != text && key.kind != literal {
			return errors.New("a key is not a string or a number")
		}
		if err := w.value(&node{kind: text, data: key.data}, depth); err != nil {
			return err
		}
		w.out = append(w.out, ':')
		if err := w.value(items[i+1], depth+1); err != nil {
			return err
		}
	}
	w.out = append(w.out, '}')
	return nil
}
