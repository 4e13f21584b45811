package manual

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/yuin/goldmark/ast"

	"github.com/configshield/configshield/internal/testing/testcaddy"
	"github.com/configshield/configshield/internal/testing/testenv"
)

// A reader follows a guide, in which every code block is one of two things.
//
// A file comes after a paragraph that ends in "as `name`:". It is saved on
// every machine.
//
// A console block has commands after "$ " or "machine$ ", each followed by all
// that it prints, where "…" stands for any text within a line. A command must
// fail if and only if it prints "Error:". "caddy run" is left running. A curl
// is repeated until it prints what is shown, since a person types more slowly
// than a change spreads.
type reader struct {
	t *testing.T
	// machines are named by their prompts.
	machines map[string]*machine
	// own maps the guide's addresses and credentials to the test's.
	own map[string]string
	// at holds what the reader does away from the shell, by the heading of the
	// section that asks for it.
	at map[string]func()
}

var (
	fileName = regexp.MustCompile("as `([^`]+)`:$")
	prompt   = regexp.MustCompile(`(?m)^([\w-]*)\$ (.*)\n`)
	address  = regexp.MustCompile(`://([^/:\s]+)`)
)

func (r reader) follow(name string) {
	guide := readPage(r.t, filepath.Join(testenv.Root(r.t), "docs", "guides", name))
	for shown := range r.own {
		if !strings.Contains(string(guide.source), shown) {
			r.t.Fatalf("the guide no longer has %q", shown)
		}
	}
	for _, node := range descendants(guide.root) {
		switch node := node.(type) {
		case *ast.Heading:
			if act, ok := r.at[guide.plain(node)]; ok {
				act()
				delete(r.at, guide.plain(node))
			}
		case *ast.FencedCodeBlock:
			r.followBlock(guide, node)
		}
	}
	for heading := range r.at {
		r.t.Errorf("the guide has no section %q", heading)
	}
}

func (r reader) followBlock(guide page, block *ast.FencedCodeBlock) {
	text := guide.raw(block)
	if name := fileName.FindStringSubmatch(guide.raw(block.PreviousSibling())); name != nil {
		for _, m := range r.machines {
			m.save(name[1], r.localize(m, text))
		}
		return
	}
	outputs := prompt.Split(text, -1)
	if outputs[0] != "" {
		r.t.Fatalf("neither a file nor commands:\n%s", text)
	}
	for i, line := range prompt.FindAllStringSubmatch(text, -1) {
		m, ok := r.machines[line[1]]
		if !ok {
			r.t.Fatalf("no such machine: %s", line[0])
		}
		m.enter(r.localize(m, line[2]), outputs[i+1])
	}
}

// localize puts the test's addresses and credentials in place of the guide's,
// and lets no address of another host through.
func (r reader) localize(m *machine, text string) string {
	host := strings.TrimPrefix(m.URL, "http://")
	pairs := []string{"localhost:8080", host, ":8080 {", strings.TrimPrefix(host, "127.0.0.1") + " {\n\tbind 127.0.0.1"}
	for shown, own := range r.own {
		pairs = append(pairs, shown, own)
	}
	text = strings.NewReplacer(pairs...).Replace(text)
	for _, found := range address.FindAllStringSubmatch(text, -1) {
		if found[1] != "127.0.0.1" {
			r.t.Fatalf("the test has nothing in place of %s", found[1])
		}
	}
	return text
}

// A machine is a folder with a shell, on which one Caddy can run.
type machine struct {
	*testcaddy.Node
	t *testing.T
	// exports are the export commands so far.
	exports string
}

func newMachine(t *testing.T) *machine {
	m := &machine{Node: testcaddy.New(t, testcaddy.Config{}), t: t}
	bin := t.TempDir()
	m.must(os.Symlink(m.Binary, filepath.Join(bin, "caddy")))
	m.must(os.Symlink(testenv.Tool(t, "curl"), filepath.Join(bin, "curl")))
	m.must(os.Remove(m.Caddyfile()))
	m.Binary = testenv.Tool(t, "bash")
	m.Env = []string{"PATH=" + bin + string(os.PathListSeparator) + os.Getenv("PATH")}
	return m
}

func (m *machine) must(err error) {
	m.t.Helper()
	if err != nil {
		m.t.Fatal(err)
	}
}

func (m *machine) save(name, text string) {
	path := filepath.Join(m.Dir, name)
	m.must(os.MkdirAll(filepath.Dir(path), 0o700))
	m.must(os.WriteFile(path, []byte(text), 0o600))
}

func (m *machine) shell(command string) *exec.Cmd {
	return m.Command("--norc", "-o", "pipefail", "-c", m.exports+command)
}

// enter runs a command, and ends the test unless it does what the guide shows.
func (m *machine) enter(command, shown string) {
	if strings.HasPrefix(command, "caddy run") {
		m.StartCommand(m.shell("exec " + command))
		return
	}
	var output []byte
	var err error
	ok := false
	try := func() bool {
		output, err = m.shell(command).CombinedOutput()
		ok = matches(shown, string(output)) && (err != nil) == strings.Contains(shown, "Error:")
		return ok
	}
	defer func() {
		if !ok {
			m.t.Fatalf("$ %s\n%s\nfailure: %v\nThe guide shows:\n%s", command, output, err, shown)
		}
	}()
	if strings.HasPrefix(command, "curl ") {
		testenv.Eventually(m.t, "the guide's output", try)
	} else {
		try()
	}
	if strings.HasPrefix(command, "export ") {
		m.exports += command + "\n"
	}
}

var spaceAtLineEnd = regexp.MustCompile(`(?m)[ \r]+$`)

// matches overlooks only the white space that a reader cannot see.
func matches(shown, output string) bool {
	visible := func(text string) string { return strings.TrimRight(spaceAtLineEnd.ReplaceAllString(text, ""), "\n") }
	pattern := strings.ReplaceAll(regexp.QuoteMeta(visible(shown)), "…", ".*")
	return regexp.MustCompile(`^` + pattern + `$`).MatchString(visible(output))
}
