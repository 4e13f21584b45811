package manual

import (
	"os"
	"strings"
	"testing"

	"github.com/yuin/goldmark"
	"github.com/yuin/goldmark/ast"
	"github.com/yuin/goldmark/text"
)

// A page is a parsed Markdown file.
type page struct {
	source []byte
	root   ast.Node
}

func readPage(t *testing.T, path string) page {
	t.Helper()
	source, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return page{source, goldmark.DefaultParser().Parse(text.NewReader(source))}
}

// descendants returns root and all that is under it, in the order of the text.
func descendants(root ast.Node) []ast.Node {
	nodes := []ast.Node{root}
	for child := root.FirstChild(); child != nil; child = child.NextSibling() {
		nodes = append(nodes, descendants(child)...)
	}
	return nodes
}

// raw returns a block as it is written.
func (p page) raw(block ast.Node) string { return string(block.Lines().Value(p.source)) }

// plain returns a block's text without its markup.
func (p page) plain(block ast.Node) string {
	var words strings.Builder
	for _, node := range descendants(block) {
		if part, ok := node.(*ast.Text); ok {
			words.Write(part.Value(p.source))
		}
	}
	return words.String()
}
