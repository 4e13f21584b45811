package caddymodule

import (
	"context"
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/configshield/configshield/hypercache"
)

func init() { caddy.RegisterModule(new(guestSource)) }

// guestCalls is what has happened to every guestSource.
var guestCalls []string

// A guestSource keeps the words of its Caddyfile line.
type guestSource struct {
	Words []string       `json:"words,omitempty"`
	Extra map[string]any `json:"extra,omitempty"`
	ctx   context.Context
}

func (*guestSource) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "config_shield.sources.test", New: func() caddy.Module { return new(guestSource) }}
}

func (s *guestSource) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	for d.Next() {
		s.Words = append(s.Words, d.Val())
	}
	return nil
}

func (s *guestSource) Provision(ctx caddy.Context) error {
	s.ctx, guestCalls = ctx, append(guestCalls, "provision "+s.Words[1])
	return nil
}

func (s *guestSource) Cleanup() error {
	guestCalls = append(guestCalls, "cleanup "+s.Words[1])
	return nil
}

func (s *guestSource) OpenSource(SourceOptions) (hypercache.Source, error) {
	if s.Words[1] == "broken" {
		return nil, errors.New("cannot open")
	}
	return s, nil
}

func (s *guestSource) Fetch(context.Context, hypercache.Request) (hypercache.Response, error) {
	return hypercache.Response{Body: []byte("{}")}, s.ctx.Err()
}

func TestSourceModuleGetsItsLineWithoutTheShieldsTimeout(t *testing.T) {
	s := shieldOf(t, "source test a {\ninner {\ntimeout 1s\n}\ntimeout 2s\nlast\n}\nprefix p")
	const want = `{"test":{"words":["test","a","{","inner","{","timeout","1s","}","last","}"]},"timeout":"2s"}`
	if got, err := json.Marshal(s.Source); string(got) != want || s.Prefix != "p" {
		t.Errorf("got %s, %v, and the prefix %q", got, err, s.Prefix)
	}
}

func TestSourceModuleHasItsPlaceholdersReplacedAndShowsNoText(t *testing.T) {
	t.Setenv("SECRET", "hunter2")
	s, err := (&Shield{Source: &Source{Module: &guestSource{Words: []string{"{env.SECRET}"}, Extra: map[string]any{"a": []any{"{env.SECRET}", 1, nil}}}}}).resolve("default")
	if err != nil {
		t.Fatal(err)
	}
	if got, _ := json.Marshal(s.Source); strings.Count(string(got), "hunter2") != 2 {
		t.Errorf("the module gets %s", got)
	}
	if shown, err := redactedJSON(s); err != nil || strings.Count(string(shown), hidden) != 2 {
		t.Errorf("the control API shows %s, %v", shown, err)
	}
}

func TestSourceModuleLivesAsLongAsItsShield(t *testing.T) {
	t.Setenv("XDG_DATA_HOME", t.TempDir())
	t.Setenv("WHERE", "a")
	guestCalls = nil
	load := func(line string) (*instance, func(), error) {
		config, unload := caddy.NewContext(caddy.Context{Context: t.Context()})
		in, err := acquire(config, "lifetime", shieldOf(t, line))
		return in, func() { unload(); in.release() }, err
	}
	_, unloadFirst, err1 := load("source test {env.WHERE}")
	in, unloadSecond, err2 := load("source test a")
	if err := errors.Join(err1, err2); err != nil {
		t.Fatal(err)
	}
	unloadFirst()
	if _, err := in.source.Fetch(t.Context(), hypercache.Request{}); err != nil || in.announcesChanges() {
		t.Errorf("after a reload: %v; announces changes: %t", err, in.announcesChanges())
	}
	if _, _, err := load("source test broken"); err == nil || err.Error() != "source test: cannot open" {
		t.Errorf("got %v", err)
	}
	unloadSecond()
	if want := []string{"provision a", "provision broken", "cleanup broken", "cleanup a"}; !slices.Equal(guestCalls, want) {
		t.Errorf("got %q, want %q", guestCalls, want)
	}
}

func TestSourceInJSONIsOneKnownModule(t *testing.T) {
	for text, hint := range map[string]string{
		`{"HTTP": {"url": "http://a"}, "dir": null, "timeout": 1000000}`: "",
		`{"test": {}}`:                       "",
		`{}`:                                 "exactly one",
		`{"test": {}, "dir": {"path": "a"}}`: "exactly one",
		`{"ftp": {}}`:                        "xcaddy",
		`{"dir": {"paht": "a"}}`:             "paht",
		`[]`:                                 "source: ",
	} {
		var s Shield
		err := json.Unmarshal([]byte(`{"source": `+text+`}`), &s)
		if err == nil {
			err = s.validate()
		}
		if (err == nil) != (hint == "") || err != nil && !strings.Contains(err.Error(), hint) {
			t.Errorf("%s: got %v, want %q", text, err, hint)
		}
	}
}
