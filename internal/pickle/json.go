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
		if w.out, err = jsontext.AppendQuote(w.out, n.data); err != nil {
			return errors.New("a string is not UTF-8")
		}
	case n.kind == list:
		err = w.container(n, '[', ']', depth)
	default:
		err = w.container(n, '{', '}', depth)
	}
	if err == nil && int64(len(w.out)) > w.limit {
		return fmt.Errorf("it grows past %d bytes", w.limit)
	}
	return err
}

func (w *writer) container(n *node, opening, closing byte, depth int) error {
	w.out = append(w.out, opening)
	for i, item := range n.items {
		if n.kind == dict && i%2 == 1 {
			w.out = append(w.out, ':')
		} else if i > 0 {
			w.out = append(w.out, ',')
		}
		if n.kind == dict && i%2 == 0 {
			if item.kind != text && item.kind != literal {
				return errors.New("a key is not a string or a number")
			}
			item = &node{kind: text, data: item.data}
		}
		if err := w.value(item, depth+1); err != nil {
			return err
		}
	}
	w.out = append(w.out, closing)
	return nil
}
