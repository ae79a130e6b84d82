// Package yamltext reads the YAML that policy files are written in, and knows where in the text each value is.
//
// It gives text no type, and takes time and memory in proportion to the text. Its tests compare it with
// go.yaml.in/yaml, whose tree alone takes over 35 times a file's size, and which refuses or changes some text that
// policy files hold, such as "\ud83d\ude00" and U+2028.
package yamltext

import (
	"fmt"
	"iter"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// MaxDepth is how many lists and mappings may nest.
const MaxDepth = 200

// Kind is the form of a node.
type Kind uint8

// The kinds.
const (
	Plain  Kind = iota // a scalar without quotes, whose type depends on where it is used
	Quoted             // a string wherever it is used
	List
	Mapping
)

// Node is a value. An alias is a copy of its anchor's node at another offset, and shares its children.
type Node struct {
	Kind     Kind
	Offset   int32
	Text     string
	Children []Node // the items of a List; the keys and values of a Mapping, in turn
}

// Documents yields each document of a text that is under 2 GiB and has "\n" for line ends. It passes over those that
// are empty, and those whose faults it has reported, since what they mean would be a guess.
func Documents(text string, report func(offset int, message string)) iter.Seq[Node] {
	return func(yield func(Node) bool) {
		if i := strings.IndexFunc(text, unprintable); i >= 0 {
			r, _ := utf8.DecodeRuneInString(text[i:])
			report(i, fmt.Sprintf("remove the invisible character %U, or escape it in double quotes", r))
			return
		}
		for line, start := 0, 0; start < len(text); {
			end := nextMarker(text, start)
			p := parser{text: text[:end], at: start, line: line, first: -1, report: report}
			if root, ok := p.document(); ok && !yield(root) {
				return
			}
			line, start = end, end+len("---")
		}
	}
}

func unprintable(r rune) bool {
	return r == '\uFEFF' || unicode.IsControl(r) && r != '\n' && r != '\t'
}

// nextMarker finds the next line that begins with "---" or "...". Not even a scalar can go on past one.
func nextMarker(text string, at int) int {
	for ; at < len(text); at = lineEnd(text, at) + 1 {
		marker := strings.HasPrefix(text[at:], "---") || strings.HasPrefix(text[at:], "...")
		if marker && (at == 0 || text[at-1] == '\n') && blankAt(text, at+len("---")) {
			return at
		}
	}
	return len(text)
}

// parser reads one document by recursive descent. Each step either takes the text before it or reports it, so
// nothing but blanks and comments is ever passed over.
type parser struct {
	text   string // the file, up to the end of the document
	at     int
	line   int // where the line that skip last came to begins
	first  int // where that line's first word is
	indent int // the spaces that it begins with

	pending         []Node // the children of the collections that are open
	depth           int
	lists, mappings int // in brackets, that are open
	anchors         map[string]Node

	report          func(offset int, message string)
	faulty, stopped bool
}

func (p *parser) document() (root Node, ok bool) {
	for p.skip(); p.at == p.line && strings.HasPrefix(p.text[p.at:], "%YAML") && blankAt(p.text, p.at+len("%YAML")); p.skip() {
		p.at = lineEnd(p.text, p.at)
	}
	if p.done() {
		return Node{}, false
	}
	root = p.block(-1, List)
	if p.endOfValue(); !p.done() {
		p.misplaced()
	}
	return root, !p.faulty
}

// fault reports something after which the rest can still be checked.
func (p *parser) fault(offset int, format string, args ...any) {
	if p.faulty = true; !p.stopped {
		p.report(offset, fmt.Sprintf(format, args...))
	}
}

// stop reports a fault and goes to the end of the document, where every loop ends.
func (p *parser) stop(offset int, format string, args ...any) {
	p.fault(offset, format, args...)
	p.at, p.stopped = len(p.text), true
}

func (p *parser) done() bool { return p.at >= len(p.text) }

func (p *parser) peek() byte { return byteAt(p.text, p.at) }

// sees reports whether the next character is c, with a blank after it.
func (p *parser) sees(c byte) bool { return p.peek() == c && blankAt(p.text, p.at+1) }

// skip passes over blanks, line ends and comments.
func (p *parser) skip() {
	newLine := p.at == 0
	for ; !p.done(); p.at++ {
		switch p.text[p.at] {
		case ' ', '\t':
		case '#':
			p.at = lineEnd(p.text, p.at) - 1
		case '\n':
			p.line, newLine = p.at+1, true
		default:
			if newLine {
				p.first, p.indent = p.at, spacesAt(p.text, p.line)
			}
			return
		}
	}
}

// open begins a collection, and returns what close needs.
func (p *parser) open() (mark int) {
	if p.depth++; p.depth > MaxDepth {
		p.stop(p.at, "the document is nested more than %d deep", MaxDepth)
	}
	return len(p.pending)
}

func (p *parser) add(children ...Node) { p.pending = append(p.pending, children...) }

func (p *parser) close(kind Kind, offset, mark int) Node {
	n := Node{Kind: kind, Offset: int32(offset), Children: slices.Clone(p.pending[mark:])}
	p.pending = p.pending[:mark]
	p.depth--
	return n
}

// byteAt takes the end of the text for a line end.
func byteAt(text string, at int) byte {
	if at >= len(text) {
		return '\n'
	}
	return text[at]
}

func blankAt(text string, at int) bool {
	c := byteAt(text, at)
	return c == ' ' || c == '\t' || c == '\n'
}

func lineEnd(text string, at int) int {
	if i := strings.IndexByte(text[at:], '\n'); i >= 0 {
		return at + i
	}
	return len(text)
}

func spacesAt(text string, at int) (count int) {
	for byteAt(text, at+count) == ' ' {
		count++
	}
	return count
}

// pastBlanks passes over spaces and tabs.
func pastBlanks(text string, at int) int {
	for at < len(text) && (text[at] == ' ' || text[at] == '\t') {
		at++
	}
	return at
}
