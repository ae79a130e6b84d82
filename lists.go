package usher

import (
	"context"
	"iter"
	"strings"

	"github.com/usher-authz/usher/internal/decide"
	"github.com/usher-authz/usher/internal/errs"
	"github.com/usher-authz/usher/internal/eval"
	"github.com/usher-authz/usher/internal/printable"
)

// This file asks a request the other way round: which resources, which actions, which subjects.

// Filter returns what is left of the rules for a request whose resource is known only by its type. The resource's
// ID and attributes are ignored.
func (e *Engine) Filter(ctx context.Context, request Request) (Filter, error) {
	var in eval.Input
	rules, err := e.prepare(ctx, &request, &in, e.options.strong)
	if err != nil {
		return Filter{}, err
	}
	filter := Filter{resourceType: request.Resource.Type, left: rules.Partial(&in)}
	if !filter.Always() && !filter.Never() {
		filter.clause = clauseOf(filter.left, map[*decide.Clause]*Clause{})
	}
	return filter, nil
}

// AllowedActions returns, sorted, those of the actions that roles and policies name for the resource's type that
// [Engine.Check] allows. request.Action is ignored.
//
// A wildcard names no action, though it allows those that are named elsewhere. To ask about a list of your own,
// use [Engine.CheckAll].
func (e *Engine) AllowedActions(ctx context.Context, request Request) ([]string, error) {
	var in eval.Input
	request.Action = "*" // any will do
	rules, err := e.prepare(ctx, &request, &in, e.options.strong)
	if err != nil {
		return nil, err
	}
	allowed := []string{}
	for _, in.Action = range rules.Actions(in.Type) {
		if rules.readyDecision(rules.Decide(&in)).Allowed {
			allowed = append(allowed, in.Action)
		}
	}
	return allowed, nil
}

// WhoCan yields the ID of each stored subject that [Engine.Check] allows, and stops after an error. request.Subject
// is ignored. It needs a [SubjectLister], whose order it keeps, and leaves the subject cache alone.
//
// It is for reviews, not for enforcement: it decides by the roles and policies of when the loop began, and by each
// subject as it is listed. A rule can also allow subjects that are not stored at all.
func (e *Engine) WhoCan(ctx context.Context, request Request) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		if err := e.whoCan(ctx, request, func(id string) bool { return yield(id, nil) }); err != nil {
			yield("", err)
		}
	}
}

func (e *Engine) whoCan(ctx context.Context, request Request, yield func(id string) bool) error {
	lister, ok := e.adapter.(SubjectLister)
	if !ok {
		return unsupported("WhoCan", "SubjectLister", e.adapter)
	}
	if request.Subject = "anyone"; !request.valid() {
		return request.fault()
	}
	rules, err := e.rulesAlone(ctx)
	if err != nil {
		return err
	}
	for stored, err := range lister.ListSubjects(ctx) {
		var subject decide.Subject
		if err == nil {
			subject, err = compileStored(stored.ID, stored)
		}
		switch request.Subject = stored.ID; {
		case e.caches.closed():
			return errClosed
		case err != nil:
			return errs.Wrap(err, "reading the subjects")
		case !validSubjectID(stored.ID): // no check could name it
			continue
		}
		if rules.decideAs(subject, &request).Allowed && !yield(stored.ID) {
			break
		}
	}
	return nil
}

// Filter tells which resources of one type a request is allowed on: all, none, or those for which a [Clause]
// holds. It is a snapshot, so make one for each request. Package sqlfilter turns it into SQL. The zero Filter
// matches nothing.
type Filter struct {
	resourceType string
	left         *decide.Clause // of the rules
	clause       *Clause        // the same for users to read; nil for a constant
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
}

// Operand is a side of a leaf. At least one side is a field. It is the left one wherever the operator can be
// turned round, which in, contains, starts_with and ends_with cannot.
type Operand struct {
	Field string `json:"field,omitempty"` // resource.id or resource.attributes.KEY; empty for a value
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
	for _, member := range c.All {
		clause.All = append(clause.All, clauseOf(member, done))
	}
	for _, member := range c.Any {
		clause.Any = append(clause.Any, clauseOf(member, done))
	}
	done[c] = clause
	return clause
}

// Always reports whether every resource matches.
func (f Filter) Always() bool { return f.left == decide.Always }

// Never reports whether the rules leave no way for a resource to match.
func (f Filter) Never() bool { return f.left == decide.Never || f.left == nil }

// Clause returns the condition, to be read and not changed. It is nil if the filter is Always or Never.
func (f Filter) Clause() *Clause { return f.clause }

// Match reports whether [Engine.Check] allowed the request on this resource when the filter was made. The resource's
// Type may be left empty; another type than the filter's never matches.
func (f Filter) Match(resource Resource) bool {
	if f.Never() || resource.Type != "" && resource.Type != f.resourceType {
		return false
	}
	return f.left.Holds(&eval.Input{ID: resource.ID, Resource: resource.Attributes})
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
