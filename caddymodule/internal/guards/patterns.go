package guards

import (
	"regexp/syntax"
	"slices"
	"strings"
	"unicode"
)

// maxPatterns bounds those made from one regexp, whose alternatives multiply.
const maxPatterns = 512

// regexpPatterns returns examples of what a regexp matches, written as for the path matcher:
// each * stands for any text.
func regexpPatterns(expression string) (patterns []string) {
	parsed, err := syntax.Parse(expression, syntax.Perl)
	if err != nil || expression == "" {
		return nil
	}
	for _, example := range examplesOf(parsed.Simplify()) {
		example, anchored := strings.CutPrefix(example, startMark)
		if !anchored {
			if strings.HasPrefix(example, "/") {
				patterns = append(patterns, example)
			}
			example = "*" + example
		}
		patterns = append(patterns, example)
	}
	return patterns
}

// startMark stands for ^ in an example. No path has it.
const startMark = "\x00"

func examplesOf(re *syntax.Regexp) []string {
	switch re.Op {
	case syntax.OpLiteral:
		if re.Flags&syntax.FoldCase != 0 {
			return []string{strings.ToLower(string(re.Rune))}
		}
		return []string{string(re.Rune)}
	case syntax.OpBeginText, syntax.OpBeginLine:
		return []string{startMark}
	case syntax.OpAnyChar, syntax.OpAnyCharNotNL:
		return []string{"x"}
	case syntax.OpCharClass:
		return classExamples(re.Rune)
	case syntax.OpCapture:
		return examplesOf(re.Sub[0])
	case syntax.OpQuest:
		return append([]string{""}, examplesOf(re.Sub[0])...)
	case syntax.OpStar, syntax.OpPlus:
		return repeatExamples(re)
	case syntax.OpAlternate:
		var all []string
		for _, choice := range re.Sub {
			all = append(all, examplesOf(choice)...)
		}
		return all
	case syntax.OpConcat:
		all := []string{""}
		for _, part := range re.Sub {
			all = joinEach(all, examplesOf(part))
		}
		return all
	}
	return []string{""}
}

// repeatExamples gives a * for a run of anything that a made-up key fits into.
func repeatExamples(re *syntax.Regexp) []string {
	inner := re.Sub[0]
	takesAnyKey := inner.Op == syntax.OpAnyChar || inner.Op == syntax.OpAnyCharNotNL ||
		inner.Op == syntax.OpCharClass && every([]rune(anyKey), func(c rune) bool { return inClass(inner.Rune, c) })
	switch {
	case takesAnyKey:
		return []string{"*"}
	case re.Op == syntax.OpStar:
		return append([]string{""}, examplesOf(inner)...)
	}
	return examplesOf(inner)
}

// classExamples returns all of a short class, which is what "a|b" is parsed into, and one
// character of a long one.
func classExamples(ranges []rune) (examples []string) {
	for _, c := range "abcdefghijklmnopqrstuvwxyz0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ_-./" {
		hasLowerForm := unicode.IsUpper(c) && inClass(ranges, unicode.ToLower(c))
		if inClass(ranges, c) && !hasLowerForm {
			examples = append(examples, string(c))
		}
	}
	if len(examples) > 4 {
		return examples[:1]
	}
	return examples
}

func inClass(ranges []rune, c rune) bool {
	for pair := range slices.Chunk(ranges, 2) {
		if pair[0] <= c && c <= pair[1] {
			return true
		}
	}
	return false
}

func joinEach(starts, ends []string) (joined []string) {
	for _, start := range starts {
		for _, end := range ends {
			if len(joined) < maxPatterns {
				joined = append(joined, start+end)
			}
		}
	}
	return joined
}
