package guards

import (
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// An expression is taken apart at its &&, || and !, so that
//
//	path('/admin/*') && !client_ip('10.0.0.0/8')
//
// is known not to apply to other paths. Each term is a test of its own.

const stringLiteral = `'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"`

var (
	literals = regexp.MustCompile(stringLiteral)
	// punctuation matches strings too, so that what is inside them is passed over.
	punctuation = regexp.MustCompile(stringLiteral + `|&&|\|\||[?()\[\]{}]`)
	// calls matches a function by its name, but no method, and the request itself.
	calls       = regexp.MustCompile(`(?:^|[^.\w])(?:(\w+)\s*\(|(req)\b)`)
	headerNames = regexp.MustCompile(`[{,]\s*['"]([^'"]+)['"]\s*:`)
	// wholeURI matches a use of the path and the query together, and notes if it looks only for a folder or a type of file.
	wholeURI = regexp.MustCompile(`\{http\.request\.(orig_)?uri\}(\.\w+\(['"][/.][^?=]*?['"]\))?`)
	fileCall = regexp.MustCompile(`^file\([^()]*\)$`)

	urlFunctions = []string{"path", "path_regexp", "host", "method", "protocol", "size", "string", "int"}
)

func (s *server) readExpression(m *caddyhttp.MatchExpression) *condition {
	if strings.Contains(m.Expr, "_regexp") {
		s.noteCapture(m.Name, false)
	}
	return s.parseExpression(m.Expr)
}

func (s *server) parseExpression(text string) *condition {
	text = strings.TrimSpace(text)
	if len(splitAt(text, "?")) > 1 {
		return s.readTerm(text)
	}
	for _, operator := range []operator{anyOf, allOf} {
		symbol := [...]string{allOf: "&&", anyOf: "||"}[operator]
		if terms := splitAt(text, symbol); len(terms) > 1 {
			c := &condition{operator: operator}
			for i, term := range terms {
				c.parts = append(c.parts, s.parseExpression(term))
				terms[i] = c.parts[i].expression
			}
			c.expression = strings.Join(terms, " "+symbol+" ")
			return c
		}
	}
	switch rest, negated := strings.CutPrefix(text, "!"); {
	case negated && endsWithFirstBracket(rest):
		inner := s.parseExpression(rest)
		return &condition{operator: noneOf, parts: []*condition{inner}, expression: "!" + inner.expression}
	case strings.HasPrefix(text, "(") && endsWithFirstBracket(text):
		inner := s.parseExpression(text[1 : len(text)-1])
		return &condition{parts: []*condition{inner}, expression: "(" + inner.expression + ")"}
	}
	return s.readTerm(text)
}

// outsideBrackets calls visit for each piece of punctuation after which no bracket is open.
func outsideBrackets(text string, visit func(start, end int)) {
	depth := 0
	for _, at := range punctuation.FindAllStringIndex(text, -1) {
		switch text[at[0]] {
		case '(', '[', '{':
			depth++
		case ')', ']', '}':
			depth--
		}
		if depth == 0 {
			visit(at[0], at[1])
		}
	}
}

func splitAt(text, symbol string) (terms []string) {
	from := 0
	outsideBrackets(text, func(start, end int) {
		if text[start:end] == symbol {
			terms, from = append(terms, text[from:start]), end
		}
	})
	return append(terms, text[from:])
}

// endsWithFirstBracket is true of "(a)" and "f(a)", and false of "(a) == (b)".
func endsWithFirstBracket(text string) bool {
	var ends []int
	outsideBrackets(text, func(_, end int) { ends = append(ends, end) })
	return slices.Equal(ends, []int{len(text)}) && strings.HasSuffix(text, ")")
}

func (s *server) readTerm(text string) *condition {
	bare := literals.ReplaceAllString(text, "''")
	t := &test{id: "expression " + text, reads: placeholdersIn(bare)}
	s.noteRead(t.reads)
	var texts, headers []string
	for _, quoted := range literals.FindAllString(text, -1) {
		texts = append(texts, strings.ReplaceAll(quoted[1:len(quoted)-1], `\\`, `\`))
	}
	for _, found := range headerNames.FindAllStringSubmatch(text, -1) {
		headers = append(headers, found[1])
	}
	asked := slices.Concat(t.reads, headers)
	t.onlyCORS = len(asked) > 0 && every(asked, corsHeader.MatchString)

	term := &caddyhttp.MatchExpression{Expr: text}
	switch {
	case fileCall.MatchString(bare):
		s.readFiles(t, placeholdersIn(text), len(texts) > 0)
	case !isAboutURL(text, bare, headers) || term.Provision(s.ctx) != nil:
	case strings.Contains(bare, "_regexp") || strings.Contains(bare, ".matches"):
		t.subject, t.matcher, t.patterns = aboutURL, term, s.readCompared(t.reads, nil, texts)
	default:
		t.subject, t.matcher, t.patterns = aboutURL, term, s.readCompared(t.reads, texts, nil)
	}
	isPlain := t.subject != aboutCaller && every(t.reads, inURL.MatchString) && !slices.ContainsFunc(t.reads, isSentByCaller)
	if !isPlain {
		text = withoutSecrets(text)
	}
	return &condition{test: t, expression: strings.Join(strings.Fields(text), " ")}
}

// isAboutURL takes a term, the same without its strings, and the headers that it names. The
// placeholders in it are judged later.
func isAboutURL(text, bare string, headers []string) bool {
	for _, found := range calls.FindAllStringSubmatch(bare, -1) {
		isTransport := found[1] == "header" && headers != nil && every(headers, transportHeader.MatchString)
		if !isTransport && !slices.Contains(urlFunctions, found[1]) {
			return false
		}
	}
	return every(wholeURI.FindAllStringSubmatch(text, -1), func(found []string) bool { return found[2] != "" })
}

// withoutSecrets leaves only the addresses and the names of headers among a term's strings.
func withoutSecrets(term string) string {
	return literals.ReplaceAllStringFunc(term, func(quoted string) string {
		text := quoted[1 : len(quoted)-1]
		isName := strings.Contains(term, quoted+":") || strings.Count(term, ",") == 1 && strings.HasPrefix(term, "header_regexp("+quoted+",")
		if isName || text == "" || text == "private_ranges" || parseRanges([]string{text}) != nil {
			return quoted
		}
		return "'" + secretValue + "'"
	})
}
