// Package release says which version of Configshield a binary holds. It reads
// what Go records in every build, so no way of building needs a flag for it.
package release

import (
	"cmp"
	"runtime/debug"
	"sync"
)

const (
	module = "github.com/configshield/configshield"
	// unknown is Go's own word, for a build that had no Git history to ask.
	unknown = "(devel)"
)

// Version returns a tag such as v1.2.0, or Go's pseudo-version for a commit that
// has none. It ends in +dirty if the checkout had changes, and in +local if a
// folder took the place of that version, as in xcaddy's --with module=folder.
func Version() string { return version() }

var version = sync.OnceValue(func() string {
	info, ok := debug.ReadBuildInfo()
	if !ok {
		return unknown
	}
	return versionIn(info)
})

func versionIn(info *debug.BuildInfo) string {
	for _, m := range append([]*debug.Module{&info.Main}, info.Deps...) {
		if m.Path == module {
			return versionOf(m)
		}
	}
	return unknown
}

func versionOf(m *debug.Module) string {
	switch {
	case m.Replace == nil:
		return cmp.Or(m.Version, unknown)
	case cmp.Or(m.Replace.Version, unknown) != unknown:
		return m.Replace.Version
	case isPlaceholder(m.Version):
		return unknown
	}
	return m.Version + "+local"
}

// isPlaceholder reports whether a version only fills the place of one in go.mod.
func isPlaceholder(version string) bool {
	return version == "v0.0.0" || version == "v0.0.0-00010101000000-000000000000"
}
