package release

import (
	"runtime/debug"
	"testing"
)

func TestEachWayOfBuildingNamesItsRelease(t *testing.T) {
	const commit = "v1.2.1-0.20260102030405-0123456789ab"
	main := func(version string) debug.BuildInfo {
		return debug.BuildInfo{Main: debug.Module{Path: module, Version: version}}
	}
	plugin := func(version string, replace *debug.Module) debug.BuildInfo {
		return debug.BuildInfo{Main: debug.Module{Path: "caddy", Version: "v9.0.0"}, Deps: []*debug.Module{
			{Path: "github.com/caddyserver/caddy/v2", Version: "v2.11.9"}, {Path: module, Version: version, Replace: replace},
		}}
	}
	folder := &debug.Module{Path: "/src", Version: "(devel)"}
	for name, c := range map[string]struct {
		info debug.BuildInfo
		want string
	}{
		"a release, or go install":  {main("v1.2.0"), "v1.2.0"},
		"a checkout with changes":   {main(commit + "+dirty"), commit + "+dirty"},
		"go run":                    {main("(devel)"), "(devel)"},
		"no version at all":         {main(""), "(devel)"},
		"xcaddy":                    {plugin("v1.2.0", nil), "v1.2.0"},
		"xcaddy with a fork":        {plugin("v1.2.0", &debug.Module{Path: "example.com/fork", Version: "v1.3.0"}), "v1.3.0"},
		"xcaddy.sh":                 {plugin(commit, folder), commit + "+local"},
		"xcaddy.sh without history": {plugin("v0.0.0", folder), "(devel)"},
		"xcaddy with a folder":      {plugin("v0.0.0-00010101000000-000000000000", folder), "(devel)"},
		"another program":           {debug.BuildInfo{Main: debug.Module{Path: "caddy", Version: "v9.0.0"}}, "(devel)"},
	} {
		if got := versionIn(&c.info); got != c.want {
			t.Errorf("%s: got %s, want %s", name, got, c.want)
		}
	}
}
