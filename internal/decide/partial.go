package decide

import (
	"slices"

	"github.com/usher-authz/usher/internal/eval"
)

// Partial returns the clause that holds for just those resources on which Decide allows the request. It reads neither
// the resource's ID nor its attributes.
func (r *Rules) Partial(in *eval.Input) *Clause {
	conditions := reducer{in: in, done: map[reduction]*Clause{}}

	// A request is allowed when no policy picks a deny and some allow fires: whichever rule that allow's policy
	// then picks is an allow. So each rule appears at most twice, whatever the algorithm.
	var allows, noDeny []*Clause
	for _, policy := range r.matching(in) {
		passes := make([]*Clause, len(policy.Rules))
		for i, rule := range policy.Rules {
			if passes[i] = Never; !rule.outOfScope {
				passes[i] = conditions.reduce(rule.Condition, rule.passesAt(), policy.ID, rule.ID)
			}
			if !rule.Deny {
				allows = append(allows, passes[i])
			}
		}
		noDeny = append(noDeny, picksNoDeny(policy.Rules, passes))
	}
	allowed := anyOf(allows...)
	noDeny = slices.DeleteFunc(noDeny, allowed.implies)
	return allOf(append([]*Clause{allowed}, noDeny...)...)
}

// picksNoDeny holds when the first of the rules to fire, if any, is an allow.
func picksNoDeny(rules []Matched, passes []*Clause) *Clause {
	if !slices.ContainsFunc(rules, func(rule Matched) bool { return rule.Deny }) {
		return Always
	}
	// From the last rule back, each run of one effect is joined once. A rule that cannot fire does not end a run,
	// or the group would be copied again for each such rule.
	run, deny := []*Clause{Always}, true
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
	negations = map[eval.Op]eval.Op{eval.Neq: eval.Eq, eval.Nin: eval.In, eval.NotContains: eval.Contains, eval.NotExists: eval.Exists}
	mirrors   = map[eval.Op]eval.Op{
		eval.Eq: eval.Eq, eval.Gt: eval.Lt, eval.Gte: eval.Lte, eval.Lt: eval.Gt, eval.Lte: eval.Gte, eval.Before: eval.After,
		eval.After: eval.Before, eval.SubsetOf: eval.SupersetOf, eval.SupersetOf: eval.SubsetOf,
	}
)

func (r *reducer) leaf(n *eval.Node, want eval.Truth, policy, rule string) *Clause {
	open, t := n.Partial(r.in)
	if open == nil {
		return constant(t == want)
	}
	l := &Leaf{
		Left: &open.Sides[0], Op: n.Op, Right: &open.Sides[1], Negated: want == eval.False,
		Policy: policy, Rule: rule, open: open, want: want,
	}
	if plain, ok := negations[l.Op]; ok {
		l.Op, l.Negated = plain, !l.Negated
	}
	if mirror, ok := mirrors[l.Op]; ok && l.Left.Field == nil {
		l.Left, l.Op, l.Right = l.Right, mirror, l.Left
	}
	return &Clause{Leaf: l}
}
