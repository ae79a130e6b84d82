package decide

import (
	"slices"

	"github.com/usher-authz/usher/internal/eval"
)

// Clause is a condition on a resource: Always, Never, or one with exactly one of its fields set. No group has a
// constant in it.
type Clause struct {
	All, Any []*Clause
	Leaf     *Leaf
	Within   *Within
}

// The constants, told by their addresses.
var (
	Always = new(Clause)
	Never  = new(Clause)
)

// Leaf holds when its operator is true for its sides or, if it is Negated, when that is false; never when that is
// unknown. Op is no negation itself, and Left is a field wherever Op can be turned round.
type Leaf struct {
	Left, Right  *eval.Side
	Op           eval.Op
	Negated      bool
	Policy, Rule string // the first that it comes from

	open *eval.Open
	want eval.Truth // of open
}

// Within holds when one of its scopes covers one of the resource's or, if it is Negated, when none does.
type Within struct {
	Scopes       []string // sorted
	Separator    string
	Negated      bool
	Policy, Rule string // the first that it comes from
}

func (w *Within) covers(scope string) bool {
	_, found := slices.BinarySearch(w.Scopes, scope)
	for above := range eval.Above(scope, w.Separator) {
		if !found {
			_, found = slices.BinarySearch(w.Scopes, above)
		}
	}
	return found
}

// Holds reports whether the clause holds for the resource in in, of which it reads nothing else.
func (c *Clause) Holds(in *eval.Input) bool {
	if c.Leaf != nil {
		return c.Leaf.open.Eval(in) == c.Leaf.want
	}
	if w := c.Within; w != nil {
		return (in.Wide != nil && slices.ContainsFunc(in.Wide.Scopes, w.covers)) != w.Negated
	}
	for _, member := range c.All {
		if !member.Holds(in) {
			return false
		}
	}
	for _, member := range c.Any {
		if member.Holds(in) {
			return true
		}
	}
	return len(c.All) > 0 || c == Always
}

func constant(holds bool) *Clause {
	if holds {
		return Always
	}
	return Never
}

func allOf(clauses ...*Clause) *Clause {
	return combine(clauses, Always, Never, func(c *Clause) *[]*Clause { return &c.All })
}

func anyOf(clauses ...*Clause) *Clause {
	return combine(clauses, Never, Always, func(c *Clause) *[]*Clause { return &c.Any })
}

// some is anyOf or, if want is false and the clauses are negations, the negation of that. Those of its members that
// are about scopes become one, so that a database can answer them with one search.
func some(want bool, clauses ...*Clause) *Clause {
	joined := every(!want, clauses...)
	members := joined.Any
	if !want {
		members = joined.All
	}
	joins := func(c *Clause) bool { return c.Within != nil && c.Within.Negated != want }
	first := slices.IndexFunc(members, joins)
	if first < 0 || !slices.ContainsFunc(members[first+1:], joins) {
		return joined
	}
	one := *members[first].Within
	one.Scopes = nil
	for _, member := range members {
		if joins(member) {
			one.Scopes = append(one.Scopes, member.Within.Scopes...)
		}
	}
	slices.Sort(one.Scopes)
	one.Scopes = slices.Compact(one.Scopes)
	return every(!want, slices.Insert(slices.DeleteFunc(slices.Clone(members), joins), first, &Clause{Within: &one})...)
}

// every is allOf or, if want is false and the clauses are negations, the negation of that.
func every(want bool, clauses ...*Clause) *Clause {
	if want {
		return allOf(clauses...)
	}
	return anyOf(clauses...)
}

// combine returns a group without constants, repeats, or groups of its own sort in it.
func combine(clauses []*Clause, neutral, decisive *Clause, members func(*Clause) *[]*Clause) *Clause {
	group, seen := new(Clause), map[*Clause]bool{neutral: true}
	list := members(group)
	for _, c := range clauses {
		if c == decisive {
			return decisive
		}
		inner := *members(c)
		if inner == nil {
			inner = []*Clause{c}
		}
		for _, member := range inner {
			if !seen[member] {
				seen[member], *list = true, append(*list, member)
			}
		}
	}
	switch len(*list) {
	case 0:
		return neutral
	case 1:
		return (*list)[0]
	}
	return group
}

// implies reports whether other is an Any that has every alternative of c.
func (c *Clause) implies(other *Clause) bool {
	if len(other.Any) < max(1, len(c.Any)) {
		return false
	}
	return len(anyOf(other, c).Any) == len(other.Any)
}
