package caddymodule

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// shortList is how many options can be taken in at a glance.
const shortList = 8

// unknownOption says where word belongs, or else what the block takes.
func unknownOption(word, in string, block lines) string {
	expected := "expected one of: " + strings.Join(slices.Sorted(maps.Keys(block)), ", ")
	places := placesOf(word)
	if places == nil {
		return fmt.Sprintf("unknown option %q in %s; %s", word, in, expected)
	}
	text := fmt.Sprintf("%s does not belong in %s, but in %s", word, in, strings.Join(places, " or "))
	if len(block) <= shortList {
		text += "; " + expected
	}
	return text
}

// placesOf names the blocks that have a line for word.
func placesOf(word string) (places []string) {
	if _, ok := directives[word]; ok {
		return []string{"a site block"}
	}
	for _, place := range []struct {
		name  string
		block lines
	}{
		{"the block of " + appName + " itself, among the global options", new(Shield).lines()},
		{"the block of source", taggedLines(new(Source))},
		{"the block of source http", new(HTTPSource).lines()},
		{"the block of source posthog", new(PostHogSource).lines()},
		{"the block of source postgres", new(PostgresSource).lines()},
		{"the block of redis", new(Redis).lines()},
		{"the block of s3", taggedLines(new(S3))},
		{"the block of document <name>", taggedLines(new(Document))},
		{"the block of purge cloudflare", taggedLines(new(Cloudflare))},
		{"the block of upkeep", taggedLines(new(Upkeep))},
		{"the block of direct", taggedLines(new(Direct))},
	} {
		if _, ok := place.block[word]; ok {
			places = append(places, place.name)
		}
	}
	var handlers []string
	for _, name := range slices.Sorted(maps.Keys(directives)) {
		if _, ok := directives[name][word]; ok {
			handlers = append(handlers, name)
		}
	}
	if handlers != nil {
		places = append(places, "the block of a site's "+strings.Join(handlers, " or "))
	}
	return places
}
