package index

import (
	"math"
	"slices"
	"sync"

	"github.com/usher-authz/usher/internal/eval"
)

// None is above the number of every role and rule.
const None int32 = math.MaxInt32

// RBAC is the synthetic policy: every role's permissions, as allow rules for those who hold the role.
type RBAC struct {
	Separator string // of scopes
	UsesNow   bool
	grants    grid[holders]
	guards    []Guard
	actions   func() map[string][]string // without a star, by type; made when it is first needed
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
	h := r.grants.at(resource, action)
	h.list = append(h.list, g)
}

// Finish makes the policy ready for use.
func (r *RBAC) Finish() {
	r.grants.link((*holders).compress)
	r.actions = sync.OnceValue(func() map[string][]string {
		actions := map[string][]string{}
		for key := range r.grants.exact.All {
			actions[key[0]] = append(actions[key[0]], key[1])
		}
		return actions
	})
}

// Actions returns the actions, wildcards aside, that any role's permissions name for a resource type.
func (r *RBAC) Actions(resource string) []string {
	actions := slices.Clone(r.actions()[resource])
	if r.grants.wild != nil {
		for t := r.grants.wild.find(resource); t != nil; t = t.wider {
			for action := range t.value.exact.All {
				actions = append(actions, action)
			}
		}
	}
	return actions
}

// Decide returns the lowest active role that allows the request, or None.
func (r *RBAC) Decide(in *eval.Input) int32 {
	role := None
	exact, wild := r.grants.find(in.Type, in.Action, make([]*holders, 0, maxWild))
	for h := exact; ; h, wild = wild[0], wild[1:] {
		if h != nil {
			if role = r.lowest(in, h, in.Held[0], role); len(in.Held[1]) > 0 {
				role = r.lowest(in, h, in.Held[1], role)
			}
		}
		if len(wild) == 0 {
			return role
		}
	}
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
	active := in.ActiveRoles()
	for _, h := range r.grants.all(in.Type, in.Action) {
		for _, id := range active {
			role := in.Roles.Numbers[id]
			if h.hasBit(role) {
				visit(id, Guard{})
			}
			for list := skipGrants(h.list, role); len(list) > 0 && list[0].role == role; list = list[1:] {
				var guard Guard
				if list[0].guard != 0 {
					guard = r.guards[list[0].guard-1]
				}
				visit(id, guard)
			}
		}
	}
}
