package caddymodule

import (
	"fmt"
	"maps"
	"reflect"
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
	// read, if set, takes the place of usage, take and block.
	read func(*caddyfile.Dispenser) error
}

// lines is the syntax of a block, by each line's first word.
type lines map[string]line

// parse reads the rest of the line that d is on, and its block.
func (l line) parse(d *caddyfile.Dispenser, name string) error {
	if l.read != nil {
		return l.read(d)
	}
	at := *d // errors point at the line's start, however far d has moved
	args := d.RemainingArgs()
	words := strings.Fields(l.usage)
	required := len(words) - strings.Count(l.usage, "[")
	expected := "wrong number of arguments; expected: " + strings.TrimSpace(name+" "+l.usage)
	if len(args) < required {
		return at.Err(expected + " (a {$VARIABLE} that is not set leaves none)")
	}
	if len(args) > len(words) && !strings.HasSuffix(l.usage, "...") {
		return at.Err(expected)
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
			return d.Err(unknownOption(word, name, block))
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

// and adds more to the block, and returns it.
func (block lines) and(more lines) lines {
	maps.Copy(block, more)
	return block
}

// taggedLines returns a line for each field with an args tag in the struct that
// settings points to, or in one that it embeds. The line has the field's JSON name,
// and the tag is its usage. A bool takes no arguments, a []string any number, and a
// text one.
func taggedLines(settings any) lines {
	block := lines{}
	for field, value := range reflect.ValueOf(settings).Elem().Fields() {
		if field.Anonymous && field.IsExported() {
			block.and(taggedLines(value.Addr().Interface()))
		} else if usage, ok := field.Tag.Lookup("args"); ok {
			block[jsonName(field)] = line{
				usage: usage, repeats: value.Kind() == reflect.Slice,
				take: func(args []string) error { return setField(value, usage, args) },
			}
		}
	}
	return block
}

// writtenLines undoes [taggedLines] for the fields that are set. It shows no secret.
func writtenLines(settings any) (block []string) {
	for field, value := range reflect.ValueOf(settings).Elem().Fields() {
		_, tagged := field.Tag.Lookup("args")
		switch name := jsonName(field); {
		case field.Anonymous && field.IsExported():
			block = append(block, writtenLines(value.Addr().Interface())...)
		case !tagged, value.IsZero():
		case value.Kind() == reflect.Bool:
			block = append(block, name)
		case value.Kind() == reflect.Slice:
			block = append(block, name+" "+strings.Join(value.Interface().([]string), " "))
		case value.Type() == reflect.TypeFor[Secret]():
			block = append(block, name+" "+Secret(value.String()).shown())
		default:
			block = append(block, name+" "+value.String())
		}
	}
	return block
}

func setField(field reflect.Value, usage string, args []string) error {
	switch field.Kind() {
	case reflect.Bool:
		field.SetBool(true)
	case reflect.Slice:
		field.Set(reflect.AppendSlice(field, reflect.ValueOf(args)))
	default:
		field.SetString(args[0])
		return checkArgument(field, usage)
	}
	return nil
}

// checkArgument checks a text by its type, or against a usage that is a choice
// of words, such as "tag|url". A placeholder is checked once it is replaced.
func checkArgument(field reflect.Value, usage string) error {
	text := field.String()
	if strings.Contains(text, "{") {
		return nil
	}
	if value, ok := field.Interface().(checker); ok {
		return value.check()
	}
	if strings.Contains(usage, "<") {
		return nil
	}
	words := strings.Split(usage, "|")
	return malformed(text, slices.Contains(words, text), strings.Join(words, " or "))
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
