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

// Path returns where the team's config is served.
func (t Team) Path() string { return "/remote_config/" + t.Token() }

// Parse undoes [Team.Token].
func Parse(token string) (Team, bool) {
	if len(token) < 14 {
		return Team{}, false
	}
	kB, _ := strconv.Atoi(token[4:7])
	id, _ := strconv.Atoi(token[7:14])
	t := Team{Size(kB * 1000), id}
	return t, t.Token() == token
}

func (t Team) random() *rand.Rand { return rand.New(rand.NewPCG(uint64(t.Size), uint64(t.ID))) }

// Config returns a config like PostHog's, with surveys for bulk. It is canonical
// JSON with nothing private, so that every server sends the same bytes.
func (t Team) Config(revision int) []byte {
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
