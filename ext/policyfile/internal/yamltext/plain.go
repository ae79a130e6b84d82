package yamltext

import (
	"regexp"
	"strings"
)

// This file reads scalars without quotes.

func (p *parser) plain(parent int) Node {
	n := p.plainLine(p.plainEnd(p.at))
	var text []byte
	for !p.done() && byteAt(p.text, pastBlanks(p.text, p.at)) == '\n' {
		line, next, breaks := nextWord(p.text, p.at)
		end := p.plainEnd(next)
		if end == next || spacesAt(p.text, line) <= parent {
			break
		}
		if p.inFlow() && p.text[next] == '-' && blankAt(p.text, next+1) {
			p.stop(next, dashInFlow)
			break
		}
		if word, _, colon := strings.Cut(p.text[next:end], ":"); colon && p.mappings > 0 && formKey.MatchString(strings.Trim(word, `"'`)) {
			break // a comma is missing
		}
		if text == nil {
			text = []byte(n.Text)
		}
		p.checkPlain(next, end)
		text, p.at = append(fold(text, breaks), p.text[next:end]...), end
	}
	if text != nil {
		n.Text = string(text)
	}
	return n
}

// plainKey also takes {a:1} and {a:"b"} for a key and a value. To YAML each is a key alone, which would be refused.
func (p *parser) plainKey() Node {
	end := p.plainEnd(p.at)
	if !p.inFlow() {
		return p.plainLine(end)
	}
	if colon := p.at + strings.IndexByte(p.text[p.at:end], ':'); colon > p.at {
		next, keyAlone := byteAt(p.text, colon+1), byteAt(p.text, pastBlanks(p.text, end)) != ':'
		if next == '"' || next == '\'' || next != '/' && keyAlone {
			return p.plainLine(p.at + len(strings.TrimRight(p.text[p.at:colon], " \t")))
		}
	}
	return p.plain(-1)
}

const dashInFlow = `a "-" cannot begin an item inside brackets`

// plainLine reads the first line of a scalar.
func (p *parser) plainLine(end int) Node {
	n := Node{Offset: int32(p.at), Text: p.text[p.at:end]}
	switch c := p.peek(); {
	case p.sees('-') && p.inFlow():
		p.stop(p.at, dashInFlow)
	case p.sees('-'):
		p.stop(p.at, `not valid YAML: a list cannot begin on this line: move it to the next, or put the "-" in quotes`)
	case c == '%' && p.at == p.line,
		p.sees('?') && (n.Text != "?" || !strings.HasSuffix(strings.TrimRight(p.text[:p.at], " \t"), ":")):
		p.stop(p.at, `"%c" is not supported here: put text that begins with it in quotes`, c)
	case strings.IndexByte("@`|>]", c) >= 0:
		p.stop(p.at, `not valid YAML: put text that begins with "%c" in quotes`, c)
	case n.Text == "":
		p.stop(p.at, "not valid YAML: a key or a value is missing here")
	default:
		p.checkPlain(p.at, end)
		p.at = end
	}
	return n
}

// plainEnd returns where the text that begins at an offset ends on its line, without the blanks after it.
func (p *parser) plainEnd(at int) (end int) {
	for end = at; at < len(p.text); at++ {
		switch c := p.text[at]; {
		case c == ' ' || c == '\t':
		case c == '\n', c == ':' && blankAt(p.text, at+1), c == '#' && (at == 0 || blankAt(p.text, at-1)), p.punctuates(c):
			return end
		default:
			end = at + 1
		}
	}
	return end
}

const (
	noBreakSpace    = "\u00A0" // from a web page; YAML takes it for a letter
	hasNoBreakSpace = "the text has a no-break space (U+00A0): type a plain space, or put the text in quotes"
)

var strayNoBreakSpace = regexp.MustCompile(`(^-?|:)\xA0|\xA0($|#)`)

func (p *parser) checkPlain(start, end int) {
	switch text := p.text[start:end]; {
	case strings.Contains(text, noBreakSpace) && strayNoBreakSpace.MatchString(text):
		p.fault(start, hasNoBreakSpace)
	case strings.Contains(text, "\t"):
		p.fault(start, "the text has a tab in it: use a space, or put the text in quotes")
	}
}

// nextWord passes over blanks and line ends. It returns where the last line and its first word begin.
func nextWord(text string, at int) (line, word, breaks int) {
	for at = pastBlanks(text, at); at < len(text) && text[at] == '\n'; at = pastBlanks(text, line) {
		line, breaks = at+1, breaks+1
	}
	return line, at, breaks
}

// fold joins two lines: one line end is a space, and of several, all but the first are kept.
func fold(text []byte, breaks int) []byte {
	if breaks == 1 {
		return append(text, ' ')
	}
	return appendBreaks(text, breaks-1)
}

func appendBreaks(text []byte, count int) []byte {
	for range count {
		text = append(text, '\n')
	}
	return text
}
