// Package matcher reads the matcher of a Casbin model as an expression.
package matcher

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// Op is what an expression does.
type Op int

// The operations. Only the first three have expressions as their parts; the others have operands.
const (
	Or Op = iota
	And
	Not
	Equal
	Call
)

// Expr is a matcher or a part of one. "!=" and "in" are spelt out with the other operations.
type Expr struct {
	Op       Op
	Parts    []*Expr
	Function string
	Operands []Operand
	Text     string // of a test, for messages
}

// Source is where an operand's value comes from.
type Source int

// The sources.
const (
	Literal Source = iota
	Request
	Row
)

// Operand is a literal text, or the name of a field of the request or the row.
type Operand struct {
	Source Source
	Text   string
}

// Walk calls visit with each part of the expression, and last with the expression.
func (e *Expr) Walk(visit func(*Expr)) {
	for _, part := range e.Parts {
		part.Walk(visit)
	}
	visit(e)
}

var (
	token = regexp.MustCompile(`"[^"]*"|'[^']*'|[\pL\pN_.]+|&&|\|\||[=!<>]=|[=!]~|\S`)
	field = regexp.MustCompile(`^[rp]_[\pL\pN_]+$`)
	// Casbin ends a literal at either quote, garbles what is not ASCII, and turns a time into a number.
	misread = regexp.MustCompile(`["'[:^ascii:]]|^(\d{4}-\d\d-\d\d($|[ T])|\d\d?:\d\d[AP]M$|(?i:mon|tue|wed|thu|fri|sat|sun) \w{3} )`)
	escaped = regexp.MustCompile(`\b([rp])_`)
)

// Parse reads a matcher as Casbin's loader leaves it: with r_sub for r.sub, and with backslashes doubled.
func Parse(text string) (*Expr, error) {
	p := &parser{text: text, tokens: token.FindAllStringIndex(text, -1)}
	e := p.or()
	if p.peek() != "" {
		p.unexpected(0)
	}
	return e, p.err
}

// parser sees no more tokens after its first error.
type parser struct {
	text   string
	tokens [][]int
	next   int
	err    error
}

func (p *parser) peek() string {
	if p.err != nil || p.next >= len(p.tokens) {
		return ""
	}
	return p.text[p.tokens[p.next][0]:p.tokens[p.next][1]]
}

func (p *parser) take(tokens ...string) bool {
	found := slices.Contains(tokens, p.peek())
	if found {
		p.next++
	}
	return found
}

// from returns the text from one token to another, as the user wrote it.
func (p *parser) from(first, last int) string {
	if first >= len(p.tokens) {
		return "the end"
	}
	return escaped.ReplaceAllString(p.text[p.tokens[first][0]:p.tokens[min(max(first, last), len(p.tokens)-1)][1]], "$1.")
}

func (p *parser) fail(first int, format string, args ...any) {
	last := p.next
	for last+1 < len(p.tokens) && !strings.ContainsAny(p.from(last+1, last+1), "&|") {
		last++
	}
	if p.err == nil {
		p.err = fmt.Errorf("the matcher, at `%s`: %s", p.from(first, last), fmt.Sprintf(format, args...))
	}
}

func (p *parser) unexpected(first int) {
	if p.peek() == "" {
		p.fail(first, "it ends too early; is a bracket or an operand missing?")
	}
	p.fail(first, "%s cannot be translated there; take that test out, and write it by hand as a condition", p.from(p.next, p.next))
}

func (p *parser) or() *Expr  { return p.chain(Or, "||", p.and) }
func (p *parser) and() *Expr { return p.chain(And, "&&", p.unary) }

func (p *parser) chain(op Op, sign string, part func() *Expr) *Expr {
	parts := []*Expr{part()}
	for p.take(sign) {
		parts = append(parts, part())
	}
	if len(parts) == 1 {
		return parts[0]
	}
	return &Expr{Op: op, Parts: parts}
}

func (p *parser) unary() *Expr {
	first := p.next
	negated := p.take("!")
	var e *Expr
	if p.take("(") {
		if e = p.or(); !p.take(")") {
			p.unexpected(first)
		}
	} else if e = p.test(); negated && e.Op != Call {
		p.fail(first, "put brackets round what ! negates")
	}
	if negated {
		return &Expr{Op: Not, Parts: []*Expr{e}, Text: p.from(first, p.next-1)}
	}
	return e
}

func (p *parser) test() *Expr {
	first, name := p.next, p.peek()
	if p.from(first+1, first+1) == "(" && p.take(name) {
		operands := p.list(first)
		return &Expr{Op: Call, Function: name, Operands: operands, Text: p.from(first, p.next-1)}
	}
	left := p.operand(first)
	equal := func(right Operand) *Expr {
		return &Expr{Op: Equal, Operands: []Operand{left, right}, Text: p.from(first, p.next-1)}
	}
	switch {
	case p.take("=="):
		return equal(p.operand(first))
	case p.take("!="):
		e := equal(p.operand(first))
		return &Expr{Op: Not, Parts: []*Expr{e}, Text: e.Text}
	case p.take("in", "IN"):
		e := &Expr{Op: Or}
		for _, item := range p.list(first) {
			e.Parts = append(e.Parts, equal(item))
		}
		return e
	}
	p.unexpected(first)
	return new(Expr)
}

func (p *parser) list(first int) (operands []Operand) {
	for more := p.take("("); more; more = p.take(",") {
		operands = append(operands, p.operand(first))
	}
	if operands == nil || !p.take(")") {
		p.unexpected(first)
	}
	return operands
}

func (p *parser) operand(first int) (o Operand) {
	switch word := p.peek(); {
	case field.MatchString(word):
		o = Operand{map[byte]Source{'r': Request, 'p': Row}[word[0]], word[2:]}
	case len(word) > 1 && (word[0] == '"' || word[0] == '\''):
		o.Text = strings.ReplaceAll(word[1:len(word)-1], `\\`, `\`)
		if misread.MatchString(o.Text) {
			p.fail(first, "Casbin does not read %s as plain text; move it into a row", word)
		}
	case strings.HasPrefix(word, "r_") && strings.Contains(word, "."):
		p.fail(first, "%s reads a Go value, which the files do not show; take that test out, and write it by hand as a "+
			"condition on subject.attributes or resource.attributes", p.from(p.next, p.next))
	default:
		p.unexpected(first)
	}
	p.next++
	return o
}
