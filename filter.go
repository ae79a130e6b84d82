package usher

import (
	"strings"

	"github.com/usher-authz/usher/internal/decide"
	"github.com/usher-authz/usher/internal/eval"
	"github.com/usher-authz/usher/internal/printable"
)

// Filter tells which resources of one type a request is allowed on: all, none, or those for which a [Clause]
// holds. It is a snapshot, so make one for each request. Package sqlfilter turns it into SQL. The zero Filter
// matches nothing.
type Filter struct {
	resourceType string
	acrossScopes bool
	left         *decide.Clause // of the rules
	clause       *Clause        // the same for users to read; nil for a constant
}

// Clause is a condition on a resource: a group, with All or Any set, or else a leaf. A leaf holds when its
// operator is true for Left and Right, or, if it is Negated, when that is false. It never holds when that is
// unknown, and no group negates, so a translation may take "unknown" for false.
//
// A filter across scopes may also have leaves with the field resource.scopes, [OpWithin], and a list of scopes as the
// value. Such a leaf is true when one of those covers one of the resource's, and is never unknown.
type Clause struct {
	All []*Clause `json:"all,omitempty"`
	Any []*Clause `json:"any,omitempty"`

	Negated  bool     `json:"negated,omitempty"`
	Left     Operand  `json:"left,omitzero"`
	Operator Operator `json:"operator,omitempty"` // never neq, nin, not_contains or not_exists: those are Negated
	Right    Operand  `json:"right,omitzero"`     // zero for exists
	Policy   string   `json:"policy,omitempty"`   // where the leaf comes from, as in a Decision
	Rule     string   `json:"rule,omitempty"`
	// Separator is for OpWithin: a scope also covers those that go on from it with this. See [WithScopeSeparator].
	Separator string `json:"separator,omitempty"`
}

// Operand is a side of a leaf. At least one side is a field. It is the left one wherever the operator can be
// turned round, which in, contains, starts_with and ends_with cannot.
type Operand struct {
	Field string `json:"field,omitempty"` // resource.id, resource.scopes or resource.attributes.KEY; empty for a value
	// Value is a string, bool, int64, uint64 or float64, or a []any of those in which nil stands for an item that
	// compares as unknown. It is never a reference.
	Value any `json:"value,omitempty"`
}

// clauseOf shares what c shares, since a clause may stand in many places.
func clauseOf(c *decide.Clause, done map[*decide.Clause]*Clause) *Clause {
	if done[c] != nil {
		return done[c]
	}
	clause := new(Clause)
	if l := c.Leaf; l != nil {
		*clause = Clause{
			Left: Operand{l.Left.Field.String(), l.Left.Value}, Right: Operand{l.Right.Field.String(), l.Right.Value},
			Operator: Operator(l.Op.String()), Negated: l.Negated, Policy: l.Policy, Rule: l.Rule,
		}
	}
	if w := c.Within; w != nil {
		scopes := make([]any, len(w.Scopes))
		for i, scope := range w.Scopes {
			scopes[i] = scope
		}
		*clause = Clause{
			Left: Operand{Field: "resource.scopes"}, Operator: OpWithin, Right: Operand{Value: scopes},
			Separator: w.Separator, Negated: w.Negated, Policy: w.Policy, Rule: w.Rule,
		}
	}
	for _, member := range c.All {
		clause.All = append(clause.All, clauseOf(member, done))
	}
	for _, member := range c.Any {
		clause.Any = append(clause.Any, clauseOf(member, done))
	}
	done[c] = clause
	return clause
}

// AcrossScopes reports whether the filter is from [Engine.FilterAcrossScopes]. Any other says nothing of a resource that
// has scopes, since one of them could switch a deny on.
func (f Filter) AcrossScopes() bool { return f.acrossScopes }

// Always reports whether every resource matches.
func (f Filter) Always() bool { return f.left == decide.Always }

// Never reports whether the rules leave no way for a resource to match.
func (f Filter) Never() bool { return f.left == decide.Never || f.left == nil }

// Clause returns the condition, to be read and not changed. It is nil if the filter is Always or Never.
func (f Filter) Clause() *Clause { return f.clause }

// Match reports whether [Engine.Check] allowed the request on this resource when the filter was made. The resource's
// Type may be left empty; another type than the filter's never matches. Nor does a resource with scopes, unless the
// filter is across scopes.
func (f Filter) Match(resource Resource) bool {
	if f.Never() || resource.Type != "" && resource.Type != f.resourceType {
		return false
	}
	if len(resource.Scopes) > 0 && !f.acrossScopes || !resource.validScopes() {
		return false
	}
	return f.left.Holds(&eval.Input{ID: resource.ID, Resource: resource.Attributes, Wide: &eval.Wide{Scopes: resource.Scopes}})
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
