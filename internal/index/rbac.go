package index

import (
	"math"

	"github.com/usher-authz/usher/internal/eval"
)

// RBAC is the synthetic policy: every role's permissions, as allow rules for those who hold the role.
type RBAC struct {
	Separator string // of scopes
	UsesNow   bool
	grants    grid[[]grant] // each list sorted by role
	guards    []Guard
}

type grant struct {
	role  int32
	guard int32 // the place in guards, plus one; 0 for none
}

// Guard limits a permission to a scope, a condition, both or neither.
type Guard struct {
	Scope     string
	Condition *eval.Node
}

// Grant adds a permission. Add roles in the order of their numbers, and then call Finish.
func (r *RBAC) Grant(role int32, action, resource string, guard Guard) {
	g := grant{role: role}
	if guard != (Guard{}) {
		r.guards = append(r.guards, guard)
		r.UsesNow = r.UsesNow || guard.Condition != nil && guard.Condition.UsesNow
		g.guard = int32(len(r.guards))
	}
	list := r.grants.at(resource, action)
	*list = append(*list, g)
}

// Finish makes the policy ready for use.
func (r *RBAC) Finish() { r.grants.link(nil) }

// Decide returns the lowest active role that allows the request.
func (r *RBAC) Decide(in *eval.Input) (role int32, allowed bool) {
	role = math.MaxInt32
	for t := r.grants.types.find(in.Type); t != nil; t = t.wider {
		for a := t.value.find(in.Action); a != nil; a = a.wider {
			role = r.lowest(in, a.value, in.Held[0], role)
			if len(in.Held[1]) > 0 {
				role = r.lowest(in, a.value, in.Held[1], role)
			}
		}
	}
	return role, role != math.MaxInt32
}

// lowest returns the lowest held role below limit that one of the grants allows, or else limit.
func (r *RBAC) lowest(in *eval.Input, grants []grant, held []eval.Held, limit int32) int32 {
	for len(held) > 0 && held[0].Role < limit {
		if grants = skipGrants(grants, held[0].Role); len(grants) == 0 {
			break
		}
		g := grants[0]
		if g.role != held[0].Role {
			held = skipHeld(held[1:], g.role)
			continue
		}
		if in.Now < held[0].Until && (g.guard == 0 || r.Passes(in, r.guards[g.guard-1])) {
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

// Passes reports whether a permission with that guard holds for the request.
func (r *RBAC) Passes(in *eval.Input, guard Guard) bool {
	if !eval.Covers(guard.Scope, in.Scope, r.Separator) {
		return false
	}
	t, _ := guard.Condition.Eval(in)
	return t == eval.True
}

// Matching calls visit for each permission of an active role that matches the action and resource type.
func (r *RBAC) Matching(in *eval.Input, visit func(role string, guard Guard)) {
	for t := r.grants.types.find(in.Type); t != nil; t = t.wider {
		for a := t.value.find(in.Action); a != nil; a = a.wider {
			for _, g := range a.value {
				var guard Guard
				if g.guard != 0 {
					guard = r.guards[g.guard-1]
				}
				if id := in.Roles.IDs[g.role]; in.HasRole(id) {
					visit(id, guard)
				}
			}
		}
	}
}
