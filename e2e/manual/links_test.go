package manual

import (
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/yuin/goldmark/ast"

	"github.com/configshield/configshield/internal/testing/testenv"
)

func TestEveryRelativeLinkLeadsSomewhere(t *testing.T) {
	root, checked := testenv.Root(t), 0
	for _, name := range markdownFiles(t, root) {
		path := filepath.Join(root, name)
		for _, link := range readPage(t, path).links() {
			to, err := url.Parse(link)
			if err != nil {
				t.Errorf("%s: %v", name, err)
			}
			if err != nil || to.IsAbs() {
				continue
			}
			checked++
			target := path
			if to.Path != "" {
				target = filepath.Join(filepath.Dir(path), to.Path)
			}
			if _, err := os.Stat(target); err != nil {
				t.Errorf("%s: %s leads to no file", name, link)
			} else if to.Fragment != "" && !slices.Contains(readPage(t, target).anchors(), to.Fragment) {
				t.Errorf("%s: %s leads to no heading", name, link)
			}
		}
	}
	if checked == 0 {
		t.Fatal("found no link")
	}
}

// markdownFiles leaves out what tools have installed or built.
func markdownFiles(t *testing.T, root string) (names []string) {
	t.Helper()
	err := fs.WalkDir(os.DirFS(root), ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && slices.Contains([]string{".git", ".tools", "dist", "node_modules"}, entry.Name()):
			return fs.SkipDir
		case strings.HasSuffix(name, ".md"):
			names = append(names, name)
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return names
}

func (p page) links() (links []string) {
	for _, node := range descendants(p.root) {
		switch node := node.(type) {
		case *ast.Link:
			links = append(links, string(node.Destination))
		case *ast.Image:
			links = append(links, string(node.Destination))
		}
	}
	return links
}

var notInAnchor = regexp.MustCompile(`[^\pL\pN_ -]`)

// anchors returns those that GitHub gives the headings.
func (p page) anchors() (anchors []string) {
	seen := map[string]int{}
	for _, node := range descendants(p.root) {
		if node.Kind() != ast.KindHeading {
			continue
		}
		name := strings.ReplaceAll(notInAnchor.ReplaceAllString(strings.ToLower(p.plain(node)), ""), " ", "-")
		anchor := name
		if seen[name] > 0 {
			anchor += "-" + strconv.Itoa(seen[name])
		}
		seen[name]++
		anchors = append(anchors, anchor)
	}
	return anchors
}
