package decide

import "github.com/usher-authz/usher/internal/eval"

// Clause is a condition on a resource: Always, Never, or one with exactly one of its fields set. No group has a
// constant in it.
type Clause struct {
	All, Any []*Clause
	Leaf     *Leaf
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

// Holds reports whether the clause holds for the resource in in, of which it reads nothing else.
func (c *Clause) Holds(in *eval.Input) bool {
	if c.Leaf != nil {
		return c.Leaf.open.Eval(in) == c.Leaf.want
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
