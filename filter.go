package usher

import (
	"strings"

	"github.com/usher-authz/usher/internal/eval"
	"github.com/usher-authz/usher/internal/printable"
)

// Filter tells which resources of one type a request is allowed on: all, none, or those for which a [Clause]
// holds. It is a snapshot, so make one for each request. Package sqlfilter turns it into SQL. The zero Filter
// matches nothing.
type Filter struct {
	resourceType string
	clause       *Clause // nil or never for none, always for all
}

// Clause is a condition on a resource: a group, with All or Any set, or else a leaf. A leaf holds when its
// operator is true for Left and Right, or, if it is Negated, when that is false. It never holds when that is
// unknown, and no group negates, so a translation may take "unknown" for false.
type Clause struct {
	All []*Clause `json:"all,omitempty"`
	Any []*Clause `json:"any,omitempty"`

	Negated  bool     `json:"negated,omitempty"`
	Left     Operand  `json:"left,omitzero"`
	Operator Operator `json:"operator,omitempty"` // never neq, nin, not_contains or not_exists: those are Negated
	Right    Operand  `json:"right,omitzero"`     // zero for exists
	Policy   string   `json:"policy,omitempty"`   // where the leaf comes from, as in a Decision
	Rule     string   `json:"rule,omitempty"`

	open *eval.Open
	want eval.Truth // of open
}

// Operand is a side of a leaf. At least one side is a field. It is the left one wherever the operator can be
// turned round, which in, contains, starts_with and ends_with cannot.
type Operand struct {
	Field string `json:"field,omitempty"` // resource.id or resource.attributes.KEY; empty for a value
	// Value is a string, bool, int64, uint64 or float64, or a []any of those in which nil stands for an item that
	// compares as unknown. It is never a reference.
	Value any `json:"value,omitempty"`
}

// Always reports whether every resource matches.
func (f Filter) Always() bool { return f.clause == always }

// Never reports whether the rules leave no way for a resource to match.
func (f Filter) Never() bool { return f.clause == never || f.clause == nil }

// Clause returns the condition, to be read and not changed. It is nil if the filter is Always or Never.
func (f Filter) Clause() *Clause {
	if f.Always() || f.Never() {
		return nil
	}
	return f.clause
}

// Match reports whether [Engine.Check] allowed the request on this resource when the filter was made. The resource's
// Type may be left empty; another type than the filter's never matches.
func (f Filter) Match(resource Resource) bool {
	if f.Never() || resource.Type != "" && resource.Type != f.resourceType {
		return false
	}
	return f.Always() || f.clause.holds(&eval.Input{ID: resource.ID, Resource: resource.Attributes})
}

func (c *Clause) holds(in *eval.Input) bool {
	if c.open != nil {
		return c.open.Eval(in) == c.want
	}
	for _, member := range c.All {
		if !member.holds(in) {
			return false
		}
	}
	for _, member := range c.Any {
		if member.holds(in) {
			return true
		}
	}
	return len(c.All) > 0
}

// String returns "always", "never" or the clause.
func (f Filter) String() string {
	switch {
	case f.Always():
		return "always"
	case f.Never():
		return "never"
	}
	return f.clause.String()
}

// String returns the clause as one line, such as: resource.id eq "42" or not (resource.attributes.hold exists).
func (c *Clause) String() string {
	var b strings.Builder
	c.print(&b)
	return b.String()
}

func (c *Clause) print(b *strings.Builder) {
	members, word := c.All, " and "
	if members == nil {
		members, word = c.Any, " or "
	}
	for i, member := range members {
		if i > 0 {
			b.WriteString(word)
		}
		if member.Operator != "" {
			member.print(b)
			continue
		}
		b.WriteByte('(')
		member.print(b)
		b.WriteByte(')')
	}
	if members != nil {
		return
	}
	text := c.Left.text() + " " + string(c.Operator)
	if c.Operator != OpExists {
		text += " " + c.Right.text()
	}
	if c.Negated {
		text = "not (" + text + ")"
	}
	b.WriteString(text)
}

func (o Operand) text() string {
	if o.Field != "" {
		return printable.Name(o.Field)
	}
	return show(o.Value)
}
