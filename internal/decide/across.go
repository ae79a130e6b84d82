package decide

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/usher-authz/usher/internal/eval"
	"github.com/usher-authz/usher/internal/graph"
)

// PartialAcrossScopes is [Rules.Partial] with the resource's scopes left open too. reach has filled the input, with no
// such scopes. An error matches [errors.ErrUnsupported].
func (r *Rules) PartialAcrossScopes(in *eval.Input, reach *Reach) (*Clause, error) {
	places, err := r.placesOfRoles(in, reach)
	if err != nil {
		return nil, err
	}
	// Rules are matched as if each role that may be active were. The clause then says where it is.
	anywhere := *in
	anywhere.Held = [2][]eval.Held{slices.Concat(in.Held[0], in.Held[1])}
	for id := range places {
		anywhere.Held[0] = append(anywhere.Held[0], eval.Held{Role: r.Roles.Numbers[id], Until: eval.Forever})
	}
	anywhere.Held[0] = sortHeld(anywhere.Held[0])

	p := partial{in: in, done: map[reduction]*Clause{}, open: true, places: places, actives: map[activeKey]*Clause{}, separator: r.RBAC.separator}
	clause := p.allowed(r.matching(&anywhere, view{in: in, open: true}))
	return clause, p.err
}

// place is one way for a role to be active on a resource.
type place struct {
	limits     []string // the scopes of roles on the way: each must cover one of the resource's
	scopes     []string // of assignments: one must cover one of the resource's,
	everywhere bool     // unless one covers the request
}

// maxSteps bounds the ways through roles that have scopes of their own, which can be exponentially many.
const maxSteps = 100_000

// placesOfRoles returns the places of each role that is not active in the input, but is on a resource in some scopes.
func (r *Rules) placesOfRoles(in *eval.Input, reach *Reach) (map[string][]place, error) {
	roles := r.Roles
	covers := func(scope string) bool { return in.CoveredBy(scope, r.RBAC.separator) }
	assigned := map[int32]place{}
	for _, member := range reach.Members {
		for _, a := range member.assigned {
			if role, exists := roles.Numbers[a.role]; exists && in.Now < a.until {
				p := assigned[role]
				if p.everywhere = p.everywhere || covers(a.scope); !p.everywhere {
					p.scopes = append(p.scopes, a.scope)
				}
				assigned[role] = p
			}
		}
	}

	type step struct {
		role   int32
		limits string // sorted and joined by a byte that no scope has
	}
	places, limited := map[string][]place{}, 0
	for _, start := range slices.Sorted(maps.Keys(assigned)) {
		var walk graph.Walk[step]
		enter := func(role int32, limits []string) {
			if scope := roles.scopes[role]; !covers(scope) && !slices.Contains(limits, scope) {
				limits = slices.Sorted(slices.Values(append(slices.Clone(limits), scope)))
			}
			walk.Add(step{role, strings.Join(limits, "\x00")})
		}
		enter(start, nil)
		for at, ok := walk.Next(); ok; at, ok = walk.Next() {
			p := assigned[start]
			if at.limits != "" {
				if p.limits, limited = strings.Split(at.limits, "\x00"), limited+1; limited > maxSteps {
					return nil, fmt.Errorf("role %q inherits through too many roles that have scopes: %w", roles.IDs[start], errors.ErrUnsupported)
				}
			}
			if id := roles.IDs[at.role]; !in.HasRole(id) {
				places[id] = append(places[id], p)
			}
			for _, parent := range roles.parents[at.role] {
				enter(parent, p.limits)
			}
		}
	}
	return places, nil
}

// active returns the clause that holds where a role is active or, if want is false, where it is not.
func (p *partial) active(role string, want bool, from origin) *Clause {
	if p.places[role] == nil {
		return constant(p.in.HasRole(role) == want)
	}
	return p.anyActive([]string{role}, want, from)
}

func (p *partial) anyPlace(role string, want bool, from origin) *Clause {
	var ways []*Clause
	for _, place := range p.places[role] {
		var needs []*Clause
		if !place.everywhere {
			needs = append(needs, p.within(place.scopes, want, from))
		}
		for _, limit := range place.limits {
			needs = append(needs, p.within([]string{limit}, want, from))
		}
		ways = append(ways, every(want, needs...))
	}
	return some(want, ways...)
}

// anyActive is active for one of several roles. Many rules may ask about the same thousands of shares, so they get the
// same clause.
func (p *partial) anyActive(roles []string, want bool, from origin) *Clause {
	key := activeKey{fmt.Sprintf("%q", roles), want}
	if p.actives[key] == nil {
		each := make([]*Clause, len(roles))
		for i, role := range roles {
			if each[i] = constant(p.in.HasRole(role) == want); p.places[role] != nil {
				each[i] = p.anyPlace(role, want, from)
			}
		}
		p.actives[key] = some(want, each...)
	}
	return p.actives[key]
}

type activeKey struct {
	roles string
	want  bool
}

// within returns the clause that holds where one of the scopes covers one of the resource's or, if want is false, where
// none does.
func (p *partial) within(scopes []string, want bool, from origin) *Clause {
	if !p.open {
		return constant(!want)
	}
	sorted := slices.Compact(slices.Sorted(slices.Values(scopes)))
	return &Clause{Within: &Within{sorted, p.separator, !want, from.policy, from.rule}}
}

// rolesLeaf reduces a leaf on subject.roles whose truth may differ from one resource to the next.
func (p *partial) rolesLeaf(n *eval.Node, want eval.Truth, from origin) *Clause {
	given, ok := n.GivenRoles(p.in)
	switch holds := want == eval.True; {
	case !ok:
	case n.Op == eval.In, n.Op == eval.Contains:
		return p.anyActive(given, holds, from)
	case n.Op == eval.Nin, n.Op == eval.NotContains:
		return p.anyActive(given, !holds, from)
	case n.Op == eval.SubsetOf:
		allowed := make(map[string]bool, len(given))
		for _, role := range given {
			allowed[role] = true
		}
		others := slices.Concat(p.in.ActiveRoles(), slices.Sorted(maps.Keys(p.places)))
		return p.anyActive(slices.DeleteFunc(others, func(role string) bool { return allowed[role] }), !holds, from)
	case n.Op == eval.SupersetOf:
		each := make([]*Clause, len(given))
		for i, role := range given {
			each[i] = p.active(role, holds, from)
		}
		return every(holds, each...)
	}
	if p.err == nil {
		p.err = fmt.Errorf("policy %q, rule %q: the subject's roles differ from one resource to the next, so "+
			"subject.roles can be tested only for roles that the rule names: %w", from.policy, from.rule, errors.ErrUnsupported)
	}
	return Never
}
