package guards

import (
	"maps"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// This file writes rules as a Caddyfile has them. The JSON that they come from has no
// matcher's name, and what may be a secret is left out.

const secretValue = "<value>"

// matcherLines returns a matcher's lines in a named matcher.
func matcherLines(matcher any) []string {
	name := caddy.GetModuleName(matcher)
	line := func(arguments ...string) []string {
		return []string{strings.Join(append([]string{name}, arguments...), " ")}
	}
	switch m := matcher.(type) {
	case *caddyhttp.MatchPath:
		return line(*m...)
	case *caddyhttp.MatchPathRE:
		return line("`" + m.Pattern + "`")
	case *caddyhttp.MatchURLPattern:
		return line(m.Pattern)
	case *caddyhttp.MatchHost:
		return line(*m...)
	case *caddyhttp.MatchMethod:
		return line(*m...)
	case *caddyhttp.MatchProtocol:
		return line(string(*m))
	case *caddyhttp.MatchClientIP:
		return line(rangeWords(m.Ranges)...)
	case *caddyhttp.MatchRemoteIP:
		return line(rangeWords(m.Ranges)...)
	case *caddyhttp.MatchHeader:
		return headerLines(*m)
	case *caddyhttp.MatchHeaderRE:
		return secretLines(name, *m, " ")
	case *caddyhttp.MatchQuery:
		return secretLines(name, *m, "=")
	case *caddyhttp.VarsMatcher:
		return secretLines(name, *m, " ")
	case *caddyhttp.MatchVarsRE:
		return secretLines(name, *m, " ")
	}
	return line(secretValue)
}

func rangeWords(ranges []string) []string {
	if slices.Equal(ranges, caddyhttp.PrivateRangesCIDR()) {
		return []string{"private_ranges"}
	}
	return ranges
}

func secretLines[M ~map[string]V, V any](matcher string, fields M, separator string) (lines []string) {
	for _, name := range slices.Sorted(maps.Keys(fields)) {
		lines = append(lines, matcher+" "+name+separator+secretValue)
	}
	return lines
}

func headerLines(m caddyhttp.MatchHeader) (lines []string) {
	for _, name := range slices.Sorted(maps.Keys(m)) {
		if m[name] == nil {
			lines = append(lines, "header !"+name)
		}
		for _, value := range m[name] {
			if value != "*" && !slices.Contains([]string{"Host", "Origin", "Referer", "User-Agent", "Accept"}, name) {
				value = secretValue
			} else if strings.Contains(value, " ") {
				value = "`" + value + "`"
			}
			lines = append(lines, "header "+name+" "+value)
		}
	}
	return lines
}

// lines returns a condition's lines in a named matcher.
func (c *condition) lines() (lines []string) {
	switch {
	case c.written != nil:
		return c.written
	case c.expression != "":
		return expressionLines(c.expression)
	case c.operator == anyOf:
		return c.mainSet().lines()
	}
	for _, part := range c.parts {
		if c.operator == noneOf {
			lines = append(lines, negate(part.lines())...)
		} else {
			lines = append(lines, part.lines()...)
		}
	}
	return lines
}

func expressionLines(terms ...string) []string {
	return []string{"expression `" + strings.Join(terms, " && ") + "`"}
}

// mainSet returns one of a route's sets of matchers. Only JSON can give it several, and the
// one that matters then is about more than the path.
func (c *condition) mainSet() *condition {
	return c.parts[max(0, slices.IndexFunc(c.parts, func(set *condition) bool { return !set.isAboutPaths() }))]
}

func (c *condition) isAboutPaths() bool {
	return every(c.tests(), func(t *test) bool {
		return t.subject == aboutURL && len(t.patterns) > 0 && every(t.reads, inPath.MatchString)
	})
}

// withoutPaths returns the lines of a route's condition that are about more than the path.
func (c *condition) withoutPaths() (lines []string) {
	if c.operator != anyOf {
		return nil
	}
	for _, matcher := range c.mainSet().parts {
		switch {
		case matcher.isAboutPaths():
		case matcher.expression != "" && matcher.operator == allOf && len(matcher.parts) > 1:
			var terms []string
			for _, term := range matcher.parts {
				if !term.isAboutPaths() {
					terms = append(terms, term.expression)
				}
			}
			lines = append(lines, expressionLines(terms...)...)
		default:
			lines = append(lines, matcher.lines()...)
		}
	}
	return lines
}

func negate(lines []string) []string {
	if len(lines) > 1 {
		return withBlock("not", lines)
	}
	if len(lines) == 0 {
		return []string{"not path *"}
	}
	if rest, negated := strings.CutPrefix(lines[0], "not "); negated {
		return []string{rest}
	}
	return []string{"not " + lines[0]}
}

func assumedLines(assumed []assumption) (lines []string) {
	for _, a := range assumed {
		if a.holds {
			lines = append(lines, a.lines()...)
		} else {
			lines = append(lines, negate(a.lines())...)
		}
	}
	return lines
}

// withBlock returns a line with a block after it, unless that is empty.
func withBlock(line string, block []string) []string {
	if len(block) == 0 {
		return []string{line}
	}
	return slices.Concat([]string{line + " {"}, indent(block), []string{"}"})
}

func indent(lines []string) (indented []string) {
	for _, line := range lines {
		indented = append(indented, "\t"+line)
	}
	return indented
}

// words joins those that are not empty.
func words(all ...string) string { return strings.Join(strings.Fields(strings.Join(all, " ")), " ") }

// lines returns the step's directive, with a matcher unless that is empty, and more in its block.
func (s *step) lines(matcher string, more ...string) []string {
	return withBlock(words(s.directive, matcher, words(s.arguments...)), slices.Concat(s.block, more))
}

func oneLine(lines []string) string {
	text := strings.ReplaceAll(strings.Join(lines, ", "), "\t", "")
	return strings.NewReplacer("{, ", "{ ", ", }", " }").Replace(text)
}

// quote returns a rule for use in a sentence, as in: `abort` (not client_ip 10.0.0.0/8).
func (r rule) quote() string {
	var matchers []string
	for _, e := range r.within {
		if !e.isSite() {
			matchers = append(matchers, e.when.lines()...)
		}
	}
	text := r.directive
	if r.role == responds {
		text = r.lines("")[0]
	}
	if len(matchers) == 0 {
		return "`" + text + "`"
	}
	return "`" + text + "` (" + oneLine(matchers) + ")"
}
