package reply

import "strings"

// A coding is a Content-Encoding.
type coding uint8

// The codings, from the one that makes a body largest to the smallest.
const (
	identity coding = iota
	gzipCoding
	zstdCoding
	brotliCoding
	codings

	// anyCoding is the "*" of Accept-Encoding.
	anyCoding = codings
)

var codingNames = [codings][1]string{{"identity"}, {"gzip"}, {"zstd"}, {"br"}}

// A weight is a q-value in thousandths.
type weight int16

const (
	unlisted   weight = -1
	fullWeight weight = 1000
)

// weightsByCoding also has a place for [anyCoding].
type weightsByCoding [codings + 1]weight

func (w *weightsByCoding) of(c coding) weight {
	if w[c] == unlisted {
		return w[anyCoding]
	}
	return w[c]
}

type parsedLine struct {
	line    string
	weights weightsByCoding
}

func parsed(line string) parsedLine { return parsedLine{line, parseLines([]string{line})} }

// commonLines are what browsers, CDNs and SDKs send, parsed in advance.
var commonLines = [...]parsedLine{
	parsed("gzip, deflate, br, zstd"), parsed("gzip, deflate, br"), parsed("gzip, br"), parsed("gzip, deflate"), parsed("gzip"),
}

func weigh(lines []string) weightsByCoding {
	if len(lines) == 1 {
		for i := range commonLines {
			if commonLines[i].line == lines[0] {
				return commonLines[i].weights
			}
		}
	}
	return parseLines(lines)
}

func parseLines(lines []string) weightsByCoding {
	weights := weightsByCoding{unlisted, unlisted, unlisted, unlisted, unlisted}
	for _, line := range lines {
		for line != "" {
			var item string
			item, line, _ = strings.Cut(line, ",")
			name, parameters, _ := strings.Cut(item, ";")
			c, known := codingOf(strings.TrimSpace(name))
			if !known {
				continue
			}
			// Of two weights for one coding the lower counts: a refusal stands.
			if q := weightOf(parameters); weights[c] == unlisted || q < weights[c] {
				weights[c] = q
			}
		}
	}
	return weights
}

func codingOf(name string) (coding, bool) {
	is := func(known string) bool { return len(name) == len(known) && strings.EqualFold(name, known) }
	switch {
	case is("gzip"):
		return gzipCoding, true
	case is("br"):
		return brotliCoding, true
	case is("zstd"):
		return zstdCoding, true
	case is("identity"):
		return identity, true
	default:
		return anyCoding, name == "*"
	}
}

// weightOf returns the q among an item's parameters. One that cannot be read
// is zero, since every client can read identity.
func weightOf(parameters string) weight {
	for parameters != "" {
		var parameter string
		parameter, parameters, _ = strings.Cut(parameters, ";")
		name, value, _ := strings.Cut(parameter, "=")
		if name = strings.TrimSpace(name); name == "q" || name == "Q" {
			return parseWeight(strings.TrimSpace(value))
		}
	}
	return fullWeight
}

func parseWeight(value string) weight {
	whole, fraction, _ := strings.Cut(value, ".")
	var q weight
	switch whole {
	case "1":
		q = fullWeight
	case "0", "":
	default:
		return 0
	}
	place := fullWeight
	for _, digit := range []byte(fraction) {
		if digit < '0' || digit > '9' {
			return 0
		}
		place /= 10
		q += weight(digit-'0') * place
	}
	return min(q, fullWeight)
}
