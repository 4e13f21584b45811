// Package corpus makes up teams, their configs and the traffic to them, the
// same on every run. It knows no server.
package corpus

import (
	"fmt"
	"math/rand/v2"
	"strconv"

	"github.com/configshield/configshield/internal/jsondoc"
)

// A Size is about how many bytes a team's config has.
type Size int

// The sizes that are measured.
const (
	Small Size = 2_000
	Large Size = 100_000
)

func (s Size) String() string { return fmt.Sprintf("%d kB", s/1000) }

// A Team has one config.
type Team struct {
	Size Size
	ID   int
	// Scripted teams have private members in their config, as PostHog stores
	// it, and are asked for as config.js.
	Scripted bool
}

// Token returns a token as long as PostHog's, from which [Parse] can tell the team.
func (t Team) Token() string {
	const letters = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789"
	token, r := fmt.Appendf(nil, "phc_%03d%07d", t.Size/1000, t.ID), t.random()
	for len(token) < 47 {
		token = append(token, letters[r.IntN(len(letters))])
	}
	return string(token)
}

// Path returns where a browser asks for the team's config.
func (t Team) Path() string {
	if t.Scripted {
		return "/array/" + t.Token() + "/config.js"
	}
	return "/remote_config/" + t.Token()
}

// Parse undoes [Team.Token].
func Parse(token string) (Team, bool) {
	if len(token) < 14 {
		return Team{}, false
	}
	kB, _ := strconv.Atoi(token[4:7])
	id, _ := strconv.Atoi(token[7:14])
	t := Team{Size: Size(kB * 1000), ID: id}
	t.Scripted = t.Token() != token // the two differ in their random letters
	return t, t.Token() == token
}

func (t Team) random() *rand.Rand {
	seed := uint64(t.Size)
	if t.Scripted {
		seed++
	}
	return rand.New(rand.NewPCG(seed, uint64(t.ID)))
}

// Reply returns the body that [Team.Path] must answer with.
func (t Team) Reply(revision int) []byte {
	if t.Scripted {
		return t.script(revision)
	}
	return t.public(revision)
}

// Config returns the team's config as its source holds it.
func (t Team) Config(revision int) []byte {
	if t.Scripted {
		return t.withPrivateMembers(revision)
	}
	return t.public(revision)
}

// public returns a config like PostHog's, with surveys for bulk. It is canonical
// JSON with nothing private, so that every server sends the same bytes.
func (t Team) public(revision int) []byte {
	w := writer{t.random()}
	body := w.settings(revision)
	// Stopping half a survey early centres the sizes on the one asked for.
	for first := true; first || len(body) < int(t.Size)-surveyBytes/2; first = false {
		if !first {
			body = append(body, ',')
		}
		body = w.survey(body)
	}
	canonical, err := jsondoc.Canonical(append(body, "]}"...))
	if err != nil {
		panic(err) // the templates are wrong
	}
	return canonical
}
