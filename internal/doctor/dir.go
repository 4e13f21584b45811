package doctor

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/configshield/configshield/hypercache"
)

// maxEntries bounds the names that are read in each folder.
const maxEntries = 1000

// DirSource is [Source] for the folder at root. It also looks for files that were
// meant as documents, and are not where a reader's request leads.
func DirSource(store *hypercache.Store, source hypercache.Source, root string) Check {
	check := Source(store, source)
	return Check{part: check.part, try: func(ctx context.Context) []Finding {
		var documents []string
		for _, kind := range store.Collections() {
			documents = append(documents, kind.Name())
		}
		findings, misplaced := check.try(ctx), checkLayout(root, documents)
		if misplaced != nil {
			findings = slices.DeleteFunc(findings, func(f Finding) bool { return f.Status == OK })
		}
		return append(findings, misplaced...)
	}}
}

// checkLayout fails a stray file only where it seems to stand for a document that has
// no other. Beside documents that work, it may be something else.
func checkLayout(root string, documents []string) (findings []Finding) {
	files, folders := entries(root)
	served := map[string]bool{}
	for _, document := range documents {
		names, inner := entries(filepath.Join(root, document))
		if slices.ContainsFunc(names, isDocumentFile) {
			served[document] = true
		}
		strays := slices.DeleteFunc(append(names, inner...), func(name string) bool {
			return isDocumentFile(name) || served[document] && !strings.EqualFold(filepath.Ext(name), ".json")
		})
		if len(strays) > 0 {
			findings = append(findings, failedUnless(served[document], filepath.Join(root, document, strays[0])+" is never read",
				"Name each file <key>.json, with only letters, digits, _ and - in the key, and put it straight into its document's folder."))
		}
	}
	if at := slices.IndexFunc(files, isDocumentFile); at >= 0 {
		findings = append(findings, failedUnless(len(served) > 0, filepath.Join(root, files[at])+" is in the source's root, where it is never read",
			fmt.Sprintf("Move it into its document's folder, such as %s, or point source dir at the folder above.", filepath.Join(root, "remote_config", files[at]))))
	}
	for _, folder := range folders {
		if names, _ := entries(filepath.Join(root, folder)); slices.Contains(documents, folder) || !slices.ContainsFunc(names, isDocumentFile) {
			continue
		}
		detail := filepath.Join(root, folder) + " is named after no document, so it is never read"
		mend := fmt.Sprintf("Rename it after its document, or declare it with: document %s", folder)
		meant := slices.IndexFunc(documents, func(document string) bool { return !served[document] && resembles(folder, document) })
		if meant >= 0 {
			mend = fmt.Sprintf("Rename it to %s, or declare it with: document %s", documents[meant], folder)
		}
		findings = append(findings, failedUnless(len(served) > 0 && meant < 0, detail, mend))
	}
	if _, err := os.Stat(root); err == nil && findings == nil && len(served) == 0 {
		return []Finding{warning(root+" holds no document", "Put files at "+filepath.Join(root, "<document>", "<key>.json")+", or check the path.")}
	}
	return findings
}

func failedUnless(harmless bool, detail, mend string) Finding {
	if harmless {
		return warning(detail, mend)
	}
	return failed(detail, mend)
}

// isDocumentFile allows a dot within a key, which some kinds of document do.
func isDocumentFile(name string) bool {
	key, ok := strings.CutSuffix(name, ".json")
	return ok && hypercache.ValidDottedKey(key)
}

// entries returns the visible names in dir, and follows links. A folder that cannot
// be read is the concern of [Source].
func entries(dir string) (files, folders []string) {
	if info, err := os.Stat(dir); err != nil || !info.IsDir() {
		return nil, nil
	}
	f, err := os.Open(dir)
	if err != nil {
		return nil, nil
	}
	defer f.Close()
	names, _ := f.Readdirnames(maxEntries)
	slices.Sort(names)
	for _, name := range names {
		switch info, err := os.Stat(filepath.Join(dir, name)); {
		case err != nil, strings.HasPrefix(name, "."):
		case info.IsDir():
			folders = append(folders, name)
		default:
			files = append(files, name)
		}
	}
	return files, folders
}

// resembles reports whether two names differ, case aside, in one short stretch.
func resembles(a, b string) bool {
	a, b = strings.ToLower(a), strings.ToLower(b)
	for a != "" && b != "" && a[0] == b[0] {
		a, b = a[1:], b[1:]
	}
	for a != "" && b != "" && a[len(a)-1] == b[len(b)-1] {
		a, b = a[:len(a)-1], b[:len(b)-1]
	}
	return max(len(a), len(b)) <= 2
}
