package decide

import (
	"slices"

	"github.com/usher-authz/usher/internal/eval"
	"github.com/usher-authz/usher/internal/index"
)

// RBAC is the synthetic policy: every role's permissions, as allow rules for those who hold the role.
type RBAC struct {
	separator string // of scopes
	UsesNow   bool
	grants    index.Grid[holders]
	guards    []guard
	actions   func(resource string) []string
	parts     []*Role // with roles on demand, each has the grants of the role of that number, and there are no others
}

// holders is the roles that have one permission.
type holders struct {
	list []grant // sorted by role
	// bits takes the place of the grants without a guard when it is at most twice their size. It spares a search
	// through the hundreds of roles that have a popular permission.
	bits []uint64
}

func (h *holders) compress() {
	words := int(h.list[len(h.list)-1].role)/64 + 1
	if words > 2*len(h.list) {
		return
	}
	h.bits = make([]uint64, words)
	var guarded []grant
	for _, g := range h.list {
		if g.guard == 0 {
			h.bits[g.role/64] |= 1 << (g.role % 64)
		} else {
			guarded = append(guarded, g)
		}
	}
	h.list = guarded
}

func (h *holders) hasBit(role int32) bool {
	word := uint(role) / 64
	return word < uint(len(h.bits)) && h.bits[word]&(1<<(uint(role)%64)) != 0
}

type grant struct {
	role  int32
	guard int32 // the place in guards, plus one; 0 for none
}

// guard limits a permission to a scope, a condition, both or neither.
type guard struct {
	scope string
	Trigger
}

// grant adds a permission. Add roles in the order of their numbers, and then call finish.
func (r *RBAC) grant(role int32, action, resource string, limit guard) {
	g := grant{role: role}
	if limit != (guard{}) {
		r.guards = append(r.guards, limit)
		r.UsesNow = r.UsesNow || limit.Condition != nil && limit.Condition.UsesNow
		g.guard = int32(len(r.guards))
	}
	h := r.grants.At(resource, action)
	h.list = append(h.list, g)
}

func (r *RBAC) finish() {
	r.grants.Link((*holders).compress)
	r.actions = r.grants.Actions()
}

// actionsOn returns the actions, wildcards aside, that the roles name for a resource type.
func (r *RBAC) actionsOn(resource string) (actions []string) {
	if r.actions != nil {
		return r.actions(resource)
	}
	for _, part := range r.parts {
		actions = append(actions, part.grants.grants.Actions()(resource)...)
	}
	return actions
}

// decide returns the lowest of the held roles that allows the request, or None.
func (r *RBAC) decide(in *eval.Input, held *[2][]eval.Held) int32 {
	exact, wider := r.grants.FindExact(in.Type, in.Action)
	switch {
	case exact != nil:
		role := r.lowest(in, exact, held[0], None)
		if len(held[1]) > 0 {
			role = r.lowest(in, exact, held[1], role)
		}
		if len(wider) == 0 {
			return role
		}
		return r.lowestOfAny(in, wider, held, role)
	case r.grants.HasWild():
		return r.lowestOfAny(in, r.grants.AppendWild(make([]*holders, 0, index.MaxWild), in.Type, in.Action), held, None)
	case len(r.parts) > 0:
		return r.lowestPart(in)
	}
	return None
}

func (r *RBAC) lowestOfAny(in *eval.Input, wild []*holders, held *[2][]eval.Held, role int32) int32 {
	for _, h := range wild {
		if role = r.lowest(in, h, held[0], role); len(held[1]) > 0 {
			role = r.lowest(in, h, held[1], role)
		}
	}
	return role
}

// lowest returns the lowest held role below limit that one of the grants allows, or else limit.
func (r *RBAC) lowest(in *eval.Input, h *holders, held []eval.Held, limit int32) int32 {
	for i := 0; h.bits != nil && i < len(held); i++ {
		if h.hasBit(held[i].Role) && in.Now < held[i].Until {
			limit = min(limit, held[i].Role)
			break
		}
	}
	for grants := h.list; len(grants) > 0 && len(held) > 0 && held[0].Role < limit; {
		if grants = skipGrants(grants, held[0].Role); len(grants) == 0 {
			break
		}
		g := grants[0]
		if g.role != held[0].Role {
			held = skipHeld(held[1:], g.role)
			continue
		}
		if in.Now < held[0].Until && (g.guard == 0 || r.passes(in, &r.guards[g.guard-1])) {
			return g.role
		}
		grants = grants[1:]
	}
	return limit
}

// skipGrants drops the grants of roles below role.
func skipGrants(grants []grant, role int32) []grant {
	low := 0
	for n := len(grants); n > 0; n /= 2 {
		// All ones if the middle is below role. A branch here would be mispredicted every other time.
		below := int((grants[low+n/2].role - role) >> 31)
		low += (n - n/2) & below
	}
	return grants[low:]
}

// skipHeld drops the roles below role.
func skipHeld(held []eval.Held, role int32) []eval.Held {
	for len(held) > 0 && held[0].Role < role {
		step := 1
		for 2*step < len(held) && held[2*step].Role < role {
			step *= 2
		}
		held = held[step:]
	}
	return held
}

// passes reports whether a permission with that guard holds for the request.
func (r *RBAC) passes(in *eval.Input, g *guard) bool {
	if !r.inScope(in, g) {
		return false
	}
	fires, _ := g.Fires(in)
	return fires
}

func (r *RBAC) inScope(in *eval.Input, g *guard) bool {
	return in.CoveredBy(g.scope, r.separator)
}

// matching returns the policy with each permission of an active role that matches the action and resource type.
func (r *RBAC) matching(in *eval.Input) Applied {
	policy := Applied{ID: RBACID, Algorithm: "allow-overrides"}
	matches := r.grants.All(in.Type, in.Action)
	for _, id := range in.ActiveRoles() {
		if role, _ := in.Roles.Number(id); r.parts == nil {
			policy.Rules = r.appendMatching(policy.Rules, in, matches, role, id)
		} else {
			part := &r.parts[role].grants
			policy.Rules = part.appendMatching(policy.Rules, in, part.grants.All(in.Type, in.Action), 0, id)
		}
	}
	return policy
}

// appendMatching appends one role's permissions. Of those with one pattern, any that is not limited comes first and once.
func (r *RBAC) appendMatching(rules []Matched, in *eval.Input, matches []*holders, role int32, id string) []Matched {
	for _, h := range matches {
		first, unlimited := len(rules), h.hasBit(role)
		for list := skipGrants(h.list, role); len(list) > 0 && list[0].role == role; list = list[1:] {
			if list[0].guard == 0 {
				unlimited = true
			} else {
				g := &r.guards[list[0].guard-1]
				rules = append(rules, Matched{g.Trigger, id, g.scope, !r.inScope(in, g)})
			}
		}
		if unlimited {
			rules = slices.Insert(rules, first, Matched{ID: id})
		}
	}
	return rules
}
