package policyfile

import (
	"regexp"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/goccy/go-yaml/lexer"
	"github.com/goccy/go-yaml/token"
)

// This file stands between the YAML library's lexer and its parser, where they would misread without an error.

// documents returns the tokens of each document that has any, without comments. The library's own division
// drops all that follows an empty document.
func (f *yamlFile) documents(text string) (documents []token.Tokens) {
	if i := strings.IndexFunc(text, unprintable); i >= 0 {
		r, _ := utf8.DecodeRuneInString(text[i:])
		f.fail(placeAfter(f.name, text[:i]), "remove the invisible character %U, or escape it in double quotes", r)
		return nil
	}
	if !strings.HasSuffix(text, "\n") { // the lexer loses a tag that ends the text
		text += "\n"
	}
	tokens := lexer.Tokenize(text)
	if bad := firstInvalid(text, tokens); bad != nil {
		f.fail(f.place(bad), "not valid YAML: %s", bad.Error)
		return nil
	}
	var current token.Tokens
	directive := 0 // its line
	for _, t := range append(tokens, token.DocumentEnd("", &token.Position{})) {
		switch {
		case t.Type == token.DocumentHeaderType, t.Type == token.DocumentEndType:
			if current != nil {
				documents, current = append(documents, current), nil
			}
		case t.Type == token.DirectiveType && current == nil && t.Next != nil && t.Next.Value == "YAML":
			directive = t.Position.Line
		case t.Type != token.CommentType && t.Position.Line != directive:
			current = append(current, t)
		}
	}
	return documents
}

func unprintable(r rune) bool {
	return r == '\uFEFF' || unicode.IsControl(r) && r != '\n' && r != '\t'
}

var escapes = regexp.MustCompile(
	`\\(?:u[dD][89abAB][[:xdigit:]]{2}\\u[dD][c-fC-F][[:xdigit:]]{2}|x[[:xdigit:]]{2}|u[[:xdigit:]]{4}|U[[:xdigit:]]{8}|.)`)

// firstInvalid also finds escapes such as that in "C:\users", of which the lexer makes an arbitrary character.
// Only the lexer knows what is in double quotes, so it is shown the text with those escapes made unknown ones.
func firstInvalid(text string, tokens token.Tokens) *token.Token {
	bad := tokens.InvalidToken()
	marked := escapes.ReplaceAllStringFunc(text, func(escape string) string {
		_, err := strconv.Unquote(`"` + escape + `"`)
		if pair := strings.Count(escape, `\u`) == 2; err == nil || pair || !strings.Contains("xuU", escape[1:2]) {
			return escape
		}
		return `\q` + escape[2:]
	})
	if marked != text {
		bad = lexer.Tokenize(marked).InvalidToken()
	}
	if bad != nil && strings.Contains(bad.Error, "unknown escape") {
		bad.Error = "the escape is not a Unicode character: to keep a backslash, use single quotes"
	}
	return bad
}

// screen checks and mends the tokens of a document. It bounds nesting here, as the parser recurses without limit.
func (f *yamlFile) screen(tokens token.Tokens) (kept token.Tokens) {
	var brackets []token.Type // that are open
	var indents []int         // of the open blocks
	for i := 0; i < len(tokens); i++ {
		t := tokens[i]
		f.checkToken(t)
		switch {
		case t.Type == token.SequenceStartType, t.Type == token.MappingStartType:
			brackets = append(brackets, t.Type)
		case len(brackets) == 0:
			if t.Type == token.SequenceEntryType || t.NextType() == token.MappingValueType {
				for len(indents) > 0 && indents[len(indents)-1] >= t.Position.Column {
					indents = indents[:len(indents)-1]
				}
				indents = append(indents, t.Position.Column)
			}
		case t.Type == token.SequenceEndType, t.Type == token.MappingEndType:
			brackets = brackets[:len(brackets)-1]
		case t.Type == token.SequenceEntryType:
			f.fail(f.place(t), `a "-" cannot begin an item inside brackets`)
		case brackets[len(brackets)-1] == token.SequenceStartType && splitAtColon(tokens[i:]):
			f.checkToken(tokens[i+2])
			word := t.Value + ":" + tokens[i+2].Value
			t, i = token.String(word, word, t.Position), i+2
		}
		if len(brackets)+len(indents) > maxDepth {
			f.fail(f.place(t), "the document is nested more than %d deep", maxDepth)
			return nil
		}
		kept = append(kept, t)
	}
	return kept
}

// splitAtColon reports whether the tokens begin with one word that the lexer took for a key and a value, as it
// does in {actions: [post:read]}.
func splitAtColon(tokens token.Tokens) bool {
	return len(tokens) > 2 && unquoted(tokens[0]) && tokens[1].Type == token.MappingValueType && unquoted(tokens[2]) &&
		strings.HasPrefix(tokens[2].Origin, tokens[2].Value)
}

// unquoted is true of a scalar that has no quotes and is not the text below a "|" or ">".
func unquoted(t *token.Token) bool {
	if t.PreviousType() == token.CommentType && t.Prev.Prev != nil && t.Prev.Prev.Indicator == token.BlockScalarIndicator {
		return false
	}
	return t.Indicator == token.NotIndicator && (t.Prev == nil || t.Prev.Indicator != token.BlockScalarIndicator)
}

func (f *yamlFile) checkToken(t *token.Token) {
	switch {
	case t.Type == token.TagType && t.Value != "!!str":
		f.fail(f.place(t), "unknown tag %.80q: the only tag is !!str; put text that begins with ! in quotes", t.Value)
	case t.Type == token.TagType && t.NextType() == token.TagType:
		f.fail(f.place(t), "a value can have only one tag")
	case t.Type == token.AliasType && !named(t):
		f.fail(f.place(t), `a star begins an alias in YAML: put it in quotes, as in "*" or "post:*"`)
	case t.Type == token.AnchorType && !named(t):
		f.fail(f.place(t), "the anchor has no name: put text that begins with & in quotes")
	case t.Type == token.MappingKeyType, t.Type == token.DirectiveType:
		f.fail(f.place(t), "%q is not supported here: put text that begins with it in quotes", t.Value)
	case unquoted(t) && strayNoBreakSpace.MatchString(t.Value): // from a web page; YAML takes it for a letter
		f.fail(f.place(t), "the text has a no-break space (U+00A0): type a plain space, or put the text in quotes")
	case unquoted(t) && tabInWord.MatchString(t.Origin): // the lexer drops the tab
		f.fail(f.place(t), "the text has a tab in it: use a space, or put the text in quotes")
	}
}

var (
	strayNoBreakSpace = regexp.MustCompile(`(^-?|:)\xA0|\xA0($|#)`)
	tabInWord         = regexp.MustCompile(`\S *\t[ \t]*\S`)
)

// named reports whether a name follows a star or an ampersand at once. The parser takes any token for the name.
func named(t *token.Token) bool {
	name := t.Next
	return name != nil && unquoted(name) && name.Position.Line == t.Position.Line &&
		name.Position.Column == t.Position.Column+1
}
