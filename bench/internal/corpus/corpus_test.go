package corpus

import (
	"bytes"
	"encoding/json"
	"math"
	"slices"
	"testing"
)

func TestATokenNamesItsTeam(t *testing.T) {
	for _, team := range []Team{{Small, 0, false}, {Small, 9_999_999, false}, {Large, 7, false}, {Small, 7, true}} {
		if got, ok := Parse(team.Token()); !ok || got != team {
			t.Errorf("%v came back as %v", team, got)
		}
	}
	for _, token := range []string{"", "phc_demo", Team{Size: Small, ID: 1}.Token() + "x"} {
		if _, ok := Parse(token); ok {
			t.Errorf("%q was taken for a team", token)
		}
	}
}

func TestConfigsRepeatAndDifferAndHaveTheirSize(t *testing.T) {
	for size, teams := range map[Size]int{Small: 200, Large: 3} {
		total := 0
		for id := range teams {
			team := Team{Size: size, ID: id}
			config := team.Config(0)
			if !bytes.Equal(config, team.Config(0)) || bytes.Equal(config, team.Config(1)) || bytes.Equal(config, Team{Size: size, ID: id + 1}.Config(0)) {
				t.Fatalf("%v does not depend on just its team and revision", team)
			}
			total += len(config)
		}
		if mean := float64(total) / float64(teams); math.Abs(mean/float64(size)-1) > 0.05 {
			t.Errorf("configs of %v have %.0f bytes", size, mean)
		}
	}
}

func TestAScriptedTeamStoresWhatItsScriptHides(t *testing.T) {
	team := Team{Size: Small, Scripted: true}
	var stored struct {
		SiteAppsJS       []string
		SessionRecording struct{ Domains []string }
	}
	if err := json.Unmarshal(team.Config(0), &stored); err != nil {
		t.Fatal(err)
	}
	if len(stored.SiteAppsJS) != 1 || !slices.Contains(stored.SessionRecording.Domains, Site) {
		t.Fatalf("stored %+v", stored)
	}
	if script := team.Reply(0); !bytes.Contains(script, []byte(stored.SiteAppsJS[0])) || bytes.Contains(script, []byte(Site)) {
		t.Errorf("got %s", script)
	}
}

func TestZipfFollowsItsLaw(t *testing.T) {
	counts := make([]float64, 100)
	for _, id := range Zipf(len(counts), 500_000) {
		counts[id]++
	}
	for _, id := range []int{1, 9, 99} {
		if got := counts[0] / counts[id]; math.Abs(got/float64(id+1)-1) > 0.1 {
			t.Errorf("team 0 is %.1f times as popular as team %d", got, id)
		}
	}
}

func TestAScanNeverRepeatsATeam(t *testing.T) {
	if got, want := WithScans([]int{1, 2, 3, 4}, 2, 2, 10), []int{1, 2, 10, 11, 3, 4, 12, 13}; !slices.Equal(got, want) {
		t.Errorf("got %v", got)
	}
}
