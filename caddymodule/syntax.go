package caddymodule

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
)

// A line is the syntax of one line in a block.
type line struct {
	// usage shows the arguments, and says how many there are: "<a>" is required,
	// "[<a>]" is optional, and "..." allows more.
	usage string
	// take stores the arguments. Its error is reported with the line's position.
	take func(args []string) error
	// block returns the lines of the block that may follow, after take has run.
	block func() lines
	// repeats is set if the line may be given more than once.
	repeats bool
}

// lines is the syntax of a block, by each line's first word.
type lines map[string]line

// parse reads the rest of the line that d is on, and its block.
func (l line) parse(d *caddyfile.Dispenser, name string) error {
	at := *d // errors point at the line's start, however far d has moved
	args := d.RemainingArgs()
	words := strings.Fields(l.usage)
	required := len(words) - strings.Count(l.usage, "[")
	if len(args) < required || len(args) > len(words) && !strings.HasSuffix(l.usage, "...") {
		return at.Errf("wrong number of arguments; expected: %s", strings.TrimSpace(name+" "+l.usage))
	}
	if l.take != nil {
		if err := l.take(args); err != nil {
			return at.Errf("%s: %v", name, err)
		}
	}

	var block lines
	if l.block != nil {
		block = l.block()
	}
	seen := map[string]bool{}
	for nesting := d.Nesting(); d.NextBlock(nesting); {
		word := d.Val()
		inner, known := block[word]
		switch {
		case block == nil:
			return at.Errf("%s takes no block", name)
		case !known:
			return d.Errf("unknown option %q in %s; expected one of: %s", word, name, strings.Join(slices.Sorted(maps.Keys(block)), ", "))
		case seen[word] && !inner.repeats:
			return d.Errf("%s is given twice in %s", word, name)
		}
		seen[word] = true
		if err := inner.parse(d, word); err != nil {
			return err
		}
	}
	return nil
}

// value is a line with one argument, which is checked now unless it holds a
// placeholder.
func value[T ~string](usage string, field *T) line {
	return line{usage: usage, take: func(args []string) error {
		*field = T(args[0])
		if v, ok := any(*field).(checker); ok && !strings.Contains(args[0], "{") {
			return v.check()
		}
		return nil
	}}
}

// oneOf is a line with one of a few words, or a placeholder.
func oneOf(field *string, words ...string) line {
	return line{usage: strings.Join(words, "|"), take: func(args []string) error {
		*field = args[0]
		return malformed(args[0], slices.Contains(words, args[0]) || strings.Contains(args[0], "{"), strings.Join(words, " or "))
	}}
}

// list is a line whose arguments are added to a list.
func list(usage string, field *[]string) line {
	return line{usage: usage, repeats: true, take: func(args []string) error {
		*field = append(*field, args...)
		return nil
	}}
}

// flag is a line with no arguments.
func flag(field *bool) line {
	return line{take: func([]string) error {
		*field = true
		return nil
	}}
}

// put adds to a map that may be nil, and refuses to replace.
func put[V any](m *map[string]V, key string, v V) error {
	if _, taken := (*m)[key]; taken {
		return fmt.Errorf("%q is given twice", key)
	}
	if *m == nil {
		*m = map[string]V{}
	}
	(*m)[key] = v
	return nil
}
