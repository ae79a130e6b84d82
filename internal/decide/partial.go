package decide

import (
	"slices"

	"github.com/usher-authz/usher/internal/eval"
)

// Partial returns the clause that holds for just those resources on which Decide allows the request. It reads neither
// the resource's ID nor its attributes.
func (r *Rules) Partial(in *eval.Input) *Clause {
	p := partial{in: in, done: map[reduction]*Clause{}}
	return p.allowed(r.matching(in, view{in: in, open: true}))
}

// partial turns rules into clauses. Equal conditions are one node and become one clause, so that a group can drop
// repeats by their address.
type partial struct {
	in   *eval.Input
	done map[reduction]*Clause

	// The rest is for a resource whose scopes are open too.
	open      bool
	places    map[string][]place // of the roles that are active on some resources only
	separator string
	actives   map[activeKey]*Clause
	err       error
}

type reduction struct {
	node *eval.Node
	want eval.Truth
}

// origin is the rule that a clause comes from.
type origin struct{ policy, rule string }

func (p *partial) allowed(policies []Applied) *Clause {
	// A request is allowed when no policy picks a deny and some allow fires: whichever rule that allow's policy
	// then picks is an allow. So each rule appears at most twice, whatever the algorithm.
	var allows, noDeny []*Clause
	for _, rule := range policies[0].Rules { // the RBAC policy
		from, inScope := origin{RBACID, rule.ID}, Always
		if rule.outOfScope {
			inScope = p.within([]string{rule.Scope}, true, from)
		}
		if inScope != Never {
			allows = append(allows, allOf(p.active(rule.ID, true, from), inScope, p.reduce(rule.Condition, eval.True, from)))
		}
	}
	for _, policy := range policies[1:] {
		passes, own := make([]*Clause, len(policy.Rules)), len(allows)
		for i, rule := range policy.Rules {
			if passes[i] = p.reduce(rule.Condition, rule.passesAt(), origin{policy.ID, rule.ID}); !rule.Deny {
				allows = append(allows, passes[i])
			}
		}
		spares := picksNoDeny(policy.Rules, passes)
		if from := (origin{policy.ID, policy.Rules[0].ID}); p.open && len(policy.roles) > 0 {
			allows = append(allows[:own], allOf(p.anyActive(policy.roles, true, from), anyOf(allows[own:]...)))
			spares = anyOf(p.anyActive(policy.roles, false, from), spares)
		}
		noDeny = append(noDeny, spares)
	}
	allowed := some(true, allows...)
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

// reduce returns the clause that holds when the condition is want: true or false.
func (p *partial) reduce(n *eval.Node, want eval.Truth, from origin) *Clause {
	if n == nil {
		return constant(want == eval.True)
	}
	key := reduction{n, want}
	if p.done[key] != nil {
		return p.done[key]
	}
	if n.Children == nil {
		p.done[key] = p.leaf(n, want, from)
		return p.done[key]
	}
	if n.Op == eval.None {
		want = eval.True - want
	}
	children := make([]*Clause, len(n.Children))
	for i, child := range n.Children {
		children[i] = p.reduce(child, want, from)
	}
	if (n.Op == eval.All) == (want == eval.True) {
		p.done[key] = allOf(children...)
	} else {
		p.done[key] = anyOf(children...)
	}
	return p.done[key]
}

var (
	negations = map[eval.Op]eval.Op{eval.Neq: eval.Eq, eval.Nin: eval.In, eval.NotContains: eval.Contains, eval.NotExists: eval.Exists}
	mirrors   = map[eval.Op]eval.Op{
		eval.Eq: eval.Eq, eval.Gt: eval.Lt, eval.Gte: eval.Lte, eval.Lt: eval.Gt, eval.Lte: eval.Gte, eval.Before: eval.After,
		eval.After: eval.Before, eval.SubsetOf: eval.SupersetOf, eval.SupersetOf: eval.SubsetOf,
	}
)

func (p *partial) leaf(n *eval.Node, want eval.Truth, from origin) *Clause {
	if len(p.places) > 0 && n.VariesWithRoles() {
		return p.rolesLeaf(n, want, from)
	}
	open, t := n.Partial(p.in)
	if open == nil {
		return constant(t == want)
	}
	l := &Leaf{
		Left: &open.Sides[0], Op: n.Op, Right: &open.Sides[1], Negated: want == eval.False,
		Policy: from.policy, Rule: from.rule, open: open, want: want,
	}
	if plain, ok := negations[l.Op]; ok {
		l.Op, l.Negated = plain, !l.Negated
	}
	if mirror, ok := mirrors[l.Op]; ok && l.Left.Field == nil {
		l.Left, l.Op, l.Right = l.Right, mirror, l.Left
	}
	return &Clause{Leaf: l}
}
