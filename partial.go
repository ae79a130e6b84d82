package usher

import (
	"context"
	"slices"

	"github.com/usher-authz/usher/internal/eval"
	"github.com/usher-authz/usher/internal/index"
)

// This file evaluates the rules without the resource, and makes a Filter of what is left.

var always, never = new(Clause), new(Clause)

// Filter returns what is left of the rules for a request whose resource is known only by its type. The resource's
// ID and attributes are ignored.
func (e *Engine) Filter(ctx context.Context, request Request) (Filter, error) {
	var in eval.Input
	v, err := e.gather(ctx, &request, &in)
	if err != nil {
		return Filter{}, err
	}
	r := reducer{in: &in, done: map[reduction]*Clause{}}

	// A request is allowed when no policy picks a deny and some allow fires: whichever rule that allow's policy
	// then picks is an allow. So each rule appears at most twice, whatever the algorithm.
	var allows, noDeny []*Clause
	v.rbac.Matching(&in, func(role string, guard index.Guard) {
		if eval.Covers(guard.Scope, in.Scope, v.rbac.Separator) {
			allows = append(allows, r.reduce(guard.Condition, eval.True, rbacID, role))
		}
	})
	v.policies.Matching(&in, func(policy *index.Policy, rules []*index.Rule) {
		passes := make([]*Clause, len(rules)) // an allow fires, or a deny does not
		for i, rule := range rules {
			if rule.Deny {
				passes[i] = r.reduce(rule.Condition, eval.False, policy.ID, rule.ID)
			} else {
				passes[i] = r.reduce(rule.Condition, eval.True, policy.ID, rule.ID)
				allows = append(allows, passes[i])
			}
		}
		noDeny = append(noDeny, picksNoDeny(rules, passes))
	})
	allowed := anyOf(allows...)
	noDeny = slices.DeleteFunc(noDeny, allowed.implies)
	return Filter{request.Resource.Type, allOf(append([]*Clause{allowed}, noDeny...)...)}, nil
}

// picksNoDeny holds when the first of the rules to fire, if any, is an allow.
func picksNoDeny(rules []*index.Rule, passes []*Clause) *Clause {
	// From the last rule back, each run of one effect is joined once. A rule that cannot fire does not end a run,
	// or the group would be copied again for each such rule.
	run, deny := []*Clause{always}, true
	joined := func() *Clause {
		if slices.Reverse(run); deny {
			return allOf(run...)
		}
		return anyOf(run...)
	}
	for i, rule := range slices.Backward(rules) {
		if passes[i] == constant(rule.Deny) {
			continue
		}
		if rule.Deny != deny {
			run, deny = []*Clause{joined()}, rule.Deny
		}
		run = append(run, passes[i])
	}
	return joined()
}

// reducer turns conditions into clauses. Equal conditions are one node and become one clause, so that a group can
// drop repeats by their address.
type reducer struct {
	in   *eval.Input
	done map[reduction]*Clause
}

type reduction struct {
	node *eval.Node
	want eval.Truth
}

// reduce returns the clause that holds when the condition is want: true or false.
func (r *reducer) reduce(n *eval.Node, want eval.Truth, policy, rule string) *Clause {
	if n == nil {
		return constant(want == eval.True)
	}
	key := reduction{n, want}
	if r.done[key] != nil {
		return r.done[key]
	}
	if n.Children == nil {
		r.done[key] = r.leaf(n, want, policy, rule)
		return r.done[key]
	}
	if n.Op == eval.None {
		want = eval.True - want
	}
	children := make([]*Clause, len(n.Children))
	for i, child := range n.Children {
		children[i] = r.reduce(child, want, policy, rule)
	}
	if (n.Op == eval.All) == (want == eval.True) {
		r.done[key] = allOf(children...)
	} else {
		r.done[key] = anyOf(children...)
	}
	return r.done[key]
}

var (
	negations = map[Operator]Operator{OpNeq: OpEq, OpNin: OpIn, OpNotContains: OpContains, OpNotExists: OpExists}
	mirrors   = map[Operator]Operator{
		OpEq: OpEq, OpGt: OpLt, OpGte: OpLte, OpLt: OpGt, OpLte: OpGte,
		OpBefore: OpAfter, OpAfter: OpBefore, OpSubsetOf: OpSupersetOf, OpSupersetOf: OpSubsetOf,
	}
)

func (r *reducer) leaf(n *eval.Node, want eval.Truth, policy, rule string) *Clause {
	open, t := n.Partial(r.in)
	if open == nil {
		return constant(t == want)
	}
	c := &Clause{
		Left: Operand{open.Sides[0].Field.String(), open.Sides[0].Value}, Operator: Operator(n.Op.String()),
		Right: Operand{open.Sides[1].Field.String(), open.Sides[1].Value}, Negated: want == eval.False,
		Policy: policy, Rule: rule, open: open, want: want,
	}
	if plain, ok := negations[c.Operator]; ok {
		c.Operator, c.Negated = plain, !c.Negated
	}
	if mirror, ok := mirrors[c.Operator]; ok && c.Left.Field == "" {
		c.Left, c.Operator, c.Right = c.Right, mirror, c.Left
	}
	return c
}

func constant(holds bool) *Clause {
	if holds {
		return always
	}
	return never
}

func allOf(clauses ...*Clause) *Clause {
	return combine(clauses, always, never, func(c *Clause) *[]*Clause { return &c.All })
}

func anyOf(clauses ...*Clause) *Clause {
	return combine(clauses, never, always, func(c *Clause) *[]*Clause { return &c.Any })
}

// combine returns a group without constants, repeats, or groups of its own sort in it.
func combine(clauses []*Clause, neutral, decisive *Clause, members func(*Clause) *[]*Clause) *Clause {
	group, seen := new(Clause), set[*Clause]{neutral: {}}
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
			if !seen.add(member) {
				*list = append(*list, member)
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
